"""A program that writes out the rows of a binary table, in marshaled blocks.

It runs as a short-lived child, and imports nothing of p2pagent. Arrow alone would take an agent
past its memory target, and a damaged file can make any of these libraries abort the process.
A number with a value label comes as a pair.
"""

import functools
import itertools
import marshal
import posixpath
import re
import sys
import zipfile
from collections.abc import Iterable, Iterator
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

_BATCH_CELLS = 100_000
_BLOCK_ROWS = 16
_STATISTICAL_BATCH_CELLS = 4_000_000  # Each batch parses the file from its start.
_PLAIN = {str, float, int, bool, tuple}


def parquet_rows(path: str) -> Iterator[Iterable[object]]:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(path)
    names = file.schema_arrow.names
    kept = [at for at, name in enumerate(names) if not name.startswith("__index_level_")]
    yield [names[at] for at in kept]
    for batch in file.iter_batches(1 + _BATCH_CELLS // len(names), use_threads=False):
        columns = (batch.column(at) for at in kept)
        # Nanoseconds do not fit Python's datetime, and a time is only ever text to us.
        timeless = (c.cast("string") if "[ns" in str(c.type) else c for c in columns)
        yield from zip(*(column.to_pylist() for column in timeless), strict=True)


def sheet_names(path: str) -> Iterator[Iterable[object]]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with Path(path).open("rb") as file:
        sheets = CalamineWorkbook.from_filelike(file).sheets_metadata
    yield [sheet.name for sheet in sheets if sheet.typ == SheetTypeEnum.WorkSheet]


def sheet_rows(path: str, name: str) -> Iterator[Iterable[object]]:
    from python_calamine import CalamineWorkbook

    with Path(path).open("rb") as file:
        sheet = CalamineWorkbook.from_filelike(file).get_sheet_by_name(name)
    if sheet.start is None:
        return
    margin = [""] * sheet.start[1]  # The library keeps empty rows above, but no columns.
    errors = functools.cache(lambda: _error_cells(path, name))
    for number, row in enumerate(sheet.iter_rows(), start=1):
        cells: list[object] = [*margin, *row]
        if number > sheet.start[0] and all(cell == "" for cell in cells):
            cells = ["#N/A" if (number, at) in errors() else "" for at in range(len(cells))]
        yield cells


def _error_cells(path: str, name: str) -> set[tuple[int, int]]:
    """The rows, from 1, and the columns of a sheet's errors. The library takes them for empty."""
    if not zipfile.is_zipfile(path):
        return set()
    with zipfile.ZipFile(path) as book:
        if "xl/workbook.xml" not in book.namelist():
            return set()
        sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        sheet = next(each for each in sheets if each.get("name") == name)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        errors = set()
        with book.open(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")) as part:
            for _, cell in ElementTree.iterparse(part):
                place = re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))
                if place and cell.get("t") == "e":
                    letters = enumerate(reversed(place[1]))
                    errors.add((int(place[2]), sum((ord(c) - 64) * 26**k for k, c in letters) - 1))
                cell.clear()
        return errors


def statistical_rows(
    path: str, kind: str, catalog: str, encoding: str
) -> Iterator[Iterable[object]]:
    """The library turns the file's own missing codes into empty cells."""
    import pyreadstat

    options = {"output_format": "dict", **({"encoding": encoding} if encoding else {})}
    read = functools.partial(getattr(pyreadstat, f"read_{kind}"), path, **options)
    about = read(metadataonly=True)[1]
    labels = about.variable_value_labels
    if catalog:
        formats = pyreadstat.read_sas7bcat(catalog, output_format="dict")[1].value_labels
        labels = {name: formats.get(each, {}) for name, each in about.variable_to_label.items()}
    yield about.column_names
    count = 1 + _STATISTICAL_BATCH_CELLS // len(about.column_names)
    for start in itertools.count(0, count):
        batch = read(row_offset=start, row_limit=count)[0]
        columns = [_labeled(cells, labels.get(name, {})) for name, cells in batch.items()]
        yield from zip(*columns, strict=True)
        if len(columns[0]) < count or start + count == about.number_rows:
            return


def _labeled(cells: Iterable[Any], labels: dict[Any, str]) -> list[object]:
    named = {
        code: label if isinstance(code, str) else (float(code), label)
        for code, label in labels.items()
    }
    return [None if cell != cell else named.get(cell, cell) for cell in cells]


def _cells(row: Iterable[object]) -> list[object]:
    return [each if type(each) in _PLAIN else _plain(each) for each in row]


def _plain(cell: object) -> object:
    """A number stays a number, as text would be read under the table's decimal mark."""
    if isinstance(cell, Decimal) and cell == cell.to_integral_value():
        return int(cell)  # A long code keeps every digit.
    if isinstance(cell, Decimal | Real):
        return float(cell)
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    return "" if cell is None else str(cell)


if __name__ == "__main__":
    rows = map(_cells, globals()[sys.argv[1]](*sys.argv[2:]))
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        packed = marshal.dumps(block)
        sys.stdout.buffer.write(len(packed).to_bytes(8) + packed)
