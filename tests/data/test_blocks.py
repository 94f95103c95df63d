"""Blocks that a library parses give what their rows give: the same bits, refusals and warnings."""

import math
import random
from dataclasses import fields
from decimal import Decimal, localcontext

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from p2pagent.data import Columns, Source, blocks, line_block, lines, read_frame
from p2pagent.data.builder import FrameBuilder
from p2pagent.data.column_block import ColumnBlock
from p2pagent.data.frame import TextColumn
from p2pagent.data.gaps import GapSpellings
from p2pagent.data.line_block import Dialect
from p2pagent.errors import InputError

ODD_CELLS = [
    *("", " ", "NA", "NaN", "-nan", "?", ".", "inf", "1e999", "1e-999", "0e12345", "-0", "-99"),
    *("TRUE", "1_0", "0x1p3", "1d3", "1.5", "1,5", "1.234", "1,234", "1 234", "1'234", "+.5", "5."),
    *(" 7", "7 ", "\t7", "\xa07", "７", "−7", "7\x1c", "7\f8", "a\u2028b", "7\0", "1\x015", "#7"),
    *("9007199254740993", "9007199254740992", "<5", "'7'", " '=A1", "it's", "é", "label", "Total"),
    *('"7"', '" 7"', "\" 'a'\"", ' "7"', '"7" ', '7"', '"', '""', '"a""b"', '"a,b;c"', '"a\nb"'),
]
KINDS = {
    "full": lambda draw: repr(draw.gauss(0, 1) * 10 ** draw.randint(-20, 9)),
    "short": lambda draw: f"{draw.uniform(-9, 9):.2f}",
    "ambiguous": lambda draw: f"{draw.uniform(1, 9):.3f}",
    "whole": lambda draw: str(draw.randint(-99, 99)),
    "long": lambda draw: str(2**53 + draw.randint(-40, 3)),
    "gaps": lambda draw: draw.choice(["", "NA", "-99", "1", "2.5", "-0.0", "30"]),
    "truth": lambda draw: draw.choice(["TRUE", "false"]),
    "text": lambda draw: draw.choice(["north", "St. Ann", " south", "größe", "'x'", ""]),
}


def draw_columns(draw, kinds):
    texts = [name for name, kind in kinds.items() if kind == "text" and name != "label"]
    finds_text = draw.random() < 0.2
    return Columns(
        "label",
        numeric_label=kinds["label"] != "text" and draw.random() < 0.5,
        optional_label=draw.random() < 0.2,
        ignore=(*texts[:1], *draw.choice([(), ("",)])),
        categories=() if finds_text else tuple(texts[1:]),
        gaps=draw.choice([GapSpellings(), GapSpellings([-99]), GapSpellings([], {"c0": [1, 2.5]})]),
        keeps_gaps=draw.random() < 0.8,
        finds_text=finds_text,
    )


def damage(draw, rows):
    """One odd cell or row, anywhere below the header."""
    at = draw.randrange(1, len(rows))
    if draw.random() < 0.7 and rows[at]:
        rows[at][draw.randrange(len(rows[at]))] = draw.choice(ODD_CELLS)
    else:
        odd = [[], [""] * len(rows[0]), rows[0], rows[at][1:], [*rows[at], ""], [*rows[at], "1"]]
        rows.insert(at, list(draw.choice(odd)))


def draw_text_table(draw, path):
    names = [draw.choice([f"c{at}", f"c{at}", str(at)]) for at in range(draw.randint(1, 5))]
    names.insert(draw.randint(0, len(names)), "label")
    kinds = {name: draw.choice(list(KINDS)) for name in names}
    delimiter, mark = draw.choice([",.", ",.", ",,", ";,", ";.", "\t.", "|,", " ."])
    quoted, trailing = draw.random() < 0.3, [""] * (draw.random() < 0.1)

    def cell(kind):
        text = KINDS[kind](draw)
        text = text if kind == "text" else text.replace(".", mark)
        needs_quotes = delimiter in text or (delimiter == " " and not text)
        return f'"{text.strip()}"' if needs_quotes or (quoted and kind == "text") else text

    rows = [names + trailing]
    rows += [[*map(cell, kinds.values()), *trailing] for _ in range(draw.randint(60, 250))]
    if draw.random() < 0.2:  # The decimal mark shows late.
        rows[1:1] = [["1"] * len(names) + trailing for _ in range(80)]
    for _ in range(draw.choice([0, 1, 1, 1, 2])):
        damage(draw, rows)
    if draw.random() < 0.1:
        rows.append([draw.choice(["Source: ward books", "Total"]), *[""] * (len(rows[0]) - 1)])
    end = draw.choice(["\n", "\n", "\r\n", "\r"])
    path.write_bytes((end.join(map(delimiter.join, rows)) + draw.choice([end, ""])).encode())
    skipped = frozenset(draw.sample(range(2, len(rows)), draw.choice([0, 0, 2])))
    source = Source(path, decimal=draw.choice([None, None, mark]), skipped_rows=skipped)
    return source, draw_columns(draw, kinds)


def draw_parquet(draw, path):
    count, numbers = 24_000, np.random.default_rng(draw.randrange(2**32))

    def column(kind):
        values = numbers.integers(-99, 99, count)
        if kind in ("text", "decimal"):
            cells = ["a", " b", "NA", "1,5"] if kind == "text" else [Decimal("1.5"), Decimal(2)]
            return pa.array(cells).take(values % len(cells))
        values = values * -0.1 if "float" in kind else values
        values = (values + 2**53 if kind == "int64" else values).astype(kind)
        if "float" in kind and draw.random() < 0.3:
            values[draw.randrange(count)] = draw.choice([np.nan, np.inf])
        return pa.array(values, mask=numbers.random(count) < draw.choice([0, 0, 2 / count, 0.05]))

    types = ["float64", "float64", "float32", "int8", "uint16", "int64", "bool", "text", "decimal"]
    kinds = {name: draw.choice(types) for name in ("c0", "c1", "label", "c2", "c3")}
    table = pa.table({name: column(kind) for name, kind in kinds.items()})
    pq.write_table(table, path, row_group_size=draw.choice([count, count // 3]))
    return Source(path), draw_columns(draw, kinds)


def exactly(value):
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, TextColumn):
        return value.name, [(type(text), text) for text in value.values], exactly(value.codes)
    return list(map(exactly, value)) if isinstance(value, tuple) else value


def outcome(source, columns, caplog):
    caplog.clear()
    try:
        frame = read_frame(source, columns)
        result = {each.name: exactly(getattr(frame, each.name)) for each in fields(frame)}
    except InputError as error:
        result = str(error), vars(error)
    return result, caplog.messages


def outcome_by_rows(source, columns, caplog):
    """No reader makes a block, so rows are gathered differently too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Dialect, "is_plain", lambda *_: False)
        patch.setattr(ColumnBlock, "may_have_empty_rows", True)
        return outcome(source, columns, caplog)


def outcome_of_rejected_blocks(source, columns, caplog):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            FrameBuilder, "add_block", lambda self, block, reader: self.add_rows(block.rows, reader)
        )
        return outcome(source, columns, caplog)


def assert_paths_agree(source, columns, caplog, seed):
    """Returns whether the table was read. Of several faults, single rows may show another first."""
    result, warnings = by_blocks = outcome(source, columns, caplog)
    assert by_blocks == outcome_of_rejected_blocks(source, columns, caplog), seed
    by_rows = outcome_by_rows(source, columns, caplog)
    if isinstance(result, dict) or isinstance(by_rows[0], dict):
        assert (result, warnings) == by_rows, seed
    return isinstance(result, dict)


@pytest.fixture
def single_rows(monkeypatch):
    """The numbers of the rows that were not read as part of a block."""
    numbers, add_rows = [], FrameBuilder.add_rows

    def noting(self, rows, reader):
        numbers.extend(number for number, _ in rows)
        add_rows(self, rows, reader)

    monkeypatch.setattr(FrameBuilder, "add_rows", noting)
    return numbers


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "HEAD_CELLS", 60)
    monkeypatch.setattr(lines, "_PIECE_CHARACTERS", 1000)


@pytest.fixture(params=[0, 1000], ids=["pydantic", "numpy"])
def either_parser(request, monkeypatch):
    monkeypatch.setattr(line_block, "_LONG_CELL", request.param)


@pytest.mark.usefixtures("small_blocks", "either_parser")
@pytest.mark.parametrize(
    "seeds", [range(100), pytest.param(range(100, 2000), marks=pytest.mark.slow)]
)
def test_messy_text_reads_alike_by_blocks_and_by_rows(tmp_path, caplog, seeds):
    read = sum(
        assert_paths_agree(*draw_text_table(random.Random(seed), tmp_path / "t"), caplog, seed)
        for seed in seeds
    )
    assert 0.3 < read / len(seeds) < 0.8


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 40), marks=pytest.mark.slow)])
def test_messy_parquet_reads_alike_by_blocks_and_by_rows(tmp_path, caplog, seeds):
    for seed in seeds:
        assert_paths_agree(*draw_parquet(random.Random(seed), tmp_path / "t"), caplog, seed)


@pytest.mark.usefixtures("small_blocks", "either_parser")
@pytest.mark.parametrize("delimiter", ",;")
@pytest.mark.parametrize("cell", ODD_CELLS)
def test_each_odd_cell_reads_alike_in_each_kind_of_column(tmp_path, caplog, cell, delimiter):
    columns = Columns("label", ignore=("id",), keeps_gaps=True)
    for at in range(4):
        rows = [["id", "x", "gaps", "label"]]
        rows += [[f"p{row}", f"{row}", "NA" if row % 3 else "2", "yes"] for row in range(120)]
        rows[90][at] = cell
        (tmp_path / "t").write_bytes("\n".join(map(delimiter.join, rows)).encode())
        source = Source(tmp_path / "t")
        assert outcome(source, columns, caplog) == outcome_by_rows(source, columns, caplog)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    "row",
    [
        "0.5,-1e-3,1\n",
        "5,6,no\r\n",
        "0,5;7;St. Ann\n",
        '0.5,,"yes, twice"\n',
        "TRUE\tNaN\tit's\n",
        "0.5 7 1\n",
    ],
)
def test_a_usual_table_is_read_by_blocks_below_its_top(tmp_path, single_rows, row):
    delimiter = next(each for each in ";\t, " if each in row)
    (tmp_path / "t").write_bytes((delimiter.join(["a", "b", "label\n"]) + row * 500).encode())
    assert len(read_frame(Source(tmp_path / "t"), Columns("label", keeps_gaps=True)).rows) == 500
    assert max(single_rows) < 100


@pytest.mark.usefixtures("either_parser")
def test_numbers_are_rounded_as_python_rounds_them_even_between_two_floats(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "HEAD_CELLS", 60)
    floats = np.frombuffer(np.random.default_rng(0).bytes(16_000))
    floats = floats[np.abs(floats) < 2**53].tolist()
    with localcontext(prec=2000):
        halfway = [str(Decimal(each) + Decimal(math.ulp(each)) / 2) for each in floats]
    cells = [*map(repr, floats), *halfway]
    (tmp_path / "t").write_text("x,label\n" + "".join(f"{cell},0\n" for cell in cells))
    rows = read_frame(Source(tmp_path / "t"), Columns("label")).rows
    assert rows.tobytes() == np.array([float(cell) for cell in cells]).tobytes()


def test_parquet_is_read_by_blocks_below_its_top(tmp_path, single_rows):
    table = pa.table({"x": [1.5, None] * 50_000, "y": range(100_000), "label": ["a"] * 100_000})
    pq.write_table(table, tmp_path / "t")
    frame = read_frame(Source(tmp_path / "t"), Columns("label", keeps_gaps=True))
    assert frame.rows[:, 1].tolist() == list(range(100_000))
    assert max(single_rows) < 10_000
