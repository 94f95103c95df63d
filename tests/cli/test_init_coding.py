"""What `init` makes of text columns, gaps and a missing header, and what it doubts."""

import gzip
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from p2pagent.cli import main
from p2pagent.config import load_network
from p2pagent.data import load_shard

COUNT = 40
LABELS = [n % 2 for n in range(COUNT)]
PLAIN = [n * 7 % 11 + 0.5 for n in range(COUNT)]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(file="t.csv", header=True, **columns):
    columns = {"plain": PLAIN, **columns, "label": columns.get("label", LABELS)}
    rows = [list(columns)] * header + list(zip(*columns.values(), strict=False))
    Path(file).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


@pytest.fixture
def init(capsys):
    def run(flags="", code=0, data="t.csv"):
        assert main(["init", "net", *shlex.split(f"--data {data} {flags}")]) == code
        said = capsys.readouterr()
        assert Path("net").exists() == (code == 0)
        return said.err if code else said.out

    return run


def network():
    return load_network("net/network.toml")


def offered(message):
    return message.splitlines()[-1].partition("add: ")[2]


def test_text_columns_become_categories_with_the_levels_of_all_sites(init):
    write("a.csv", ward=["West", "east", "west ", "West"] * 10, stage=[1, 2] * 20)
    write("b.csv", stage=["3.0", "1.0"] * 20, Ward=["NORTH", "EAST"] * 20)
    said = init("--categorical stage", data="a.csv b.csv")
    assert network().data.categories == {"ward": ("east", "NORTH", "West"), "stage": (1, 2, 3)}
    assert "category  'ward', 3 levels: 'east', 'NORTH', 'West'" in said
    assert load_shard(network(), "b").train.rows[0].tolist() == [0.5, 1, 0, 0, 1]


@pytest.mark.parametrize(
    "column",
    [
        {"ticket": [f"secret{n}" for n in range(COUNT)]},
        {"ticket": [f"secret{n}" if n % 3 else n for n in range(COUNT)]},
        {"patient_id": [f"secret{n % 4}" for n in range(COUNT)]},
        {"Surname": [f"secret{n % 4}" for n in range(COUNT)]},
        {"story": ["fine"] * 26 + [f"secret {n}" for n in range(14)]},
        {"story": ["fine", "secret " * 20] * 20},
        {"story": ["fine"] * 39 + ["the secret is out"]},
        {"story": ["fine"] * 37 + ["secret", "secrets", "secretive"]},
        {"patient_id": [*range(39), "secret"]},
        {"who": [f"secret{n % 21}" for n in range(44)], "plain": PLAIN * 2, "label": LABELS * 2},
        {"seen": ["2024-01-31", "2024-02-01"] * 20},
        {"contact": ["secret@example.org", "secret@example.com"] * 20},
    ],
)
def test_identifiers_and_free_text_are_never_categories_unasked_and_are_not_shown(init, column):
    write(sex=["f", "m", "m", "f"] * 11, **column)
    message = init(code=2)
    assert offered(message) == f"--ignore {next(iter(column))}" and "sex" not in message
    init(offered(message))
    assert "secret" not in message + "".join(path.read_text() for path in Path("net").iterdir())
    assert list(network().data.categories) == ["sex"]


@pytest.mark.parametrize(
    ("cells", "flags"),
    [
        ([*range(39), "lost"], "--missing-values lost"),
        ([0, 1, 2, "more"] * 10, "--categorical k"),
        ([0, 1, 2, "-"] * 10, "--missing-values -"),
    ],
)
def test_a_word_among_numbers_is_neither_a_level_nor_a_gap_unasked(init, cells, flags):
    write(k=cells)
    assert offered(init(code=2)) == flags
    init(flags)


def test_a_site_that_codes_a_category_as_numbers_is_refused(init):
    write("a.csv", sex=["f", "m"] * 20)
    write("b.csv", sex=[1, 2] * 20)
    assert "code the column alike" in init(code=2, data="a.csv b.csv")


def test_gaps_are_counted_by_column_and_site_and_dropped_if_most_rows_stay(init):
    write("a.csv", bmi=["NA", 1, 2, 3] * 10, ward=["x", "y"] * 20)
    write("b.csv", bmi=[1, 2] * 20, ward=["?", "x", *"xy" * 19], label=[0, "", *LABELS[2:]])
    said = init(data="a.csv b.csv")
    assert "10 of 80 rows lack 'bmi' (10 at a)" in said and "uses 68 of 80 rows" in said
    assert "1 of 80 rows lack 'label' (1 at b)" in said
    assert (network().data.missing, network().data.categories) == ("drop", {"ward": ("x", "y")})
    assert [load_shard(network(), name).dropped for name in "ab"] == [10, 2]


@pytest.mark.parametrize("flags", ["--missing mean", "--ignore bmi", "--missing drop"])
def test_a_site_that_would_lose_most_rows_stops_it_with_both_ways_out(init, flags):
    write(site=["a"] * 30 + ["b"] * 10, bmi=[*PLAIN[:35], *["."] * 5], age=["", *PLAIN[1:]])
    message = init("--split-by site", code=2)
    assert "5 of 10 at b" in message and "--missing mean" in message and "--ignore bmi\n" in message
    init(f"--split-by site {flags}")


def test_a_table_without_gaps_gets_no_policy(init):
    write()
    init()
    assert "missing" not in network().data.model_fields_set


def test_every_part_of_a_split_gets_complete_rows_and_no_row_is_lost(init):
    write(bmi=["", "", 1, 2, 3], ward=["n/a", "x", "x", "y", "y"], label=[0, 1, 0, 1, 1])
    init()
    shards = [load_shard(network(), name) for name in network().sites]
    assert [len(each.train.rows) for each in shards] == [1, 1, 1]
    assert sum(each.dropped for each in shards) == 2


def test_a_columns_number_serves_a_table_without_a_header(init):
    write(header=False, stage=[1, 2] * 20, note=range(COUNT), ward=["x", "y"] * 20)
    assert "header    none" in init("--label 5 --ignore 3 --categorical 2 --agents 1")
    table = load_shard(network(), "a0").train
    assert (table.features, len(table.rows)) == (("column1", "column4=y", "column2=2"), COUNT)


def test_a_number_that_also_stands_in_the_first_row_is_not_guessed(init):
    write(header=False, x=PLAIN[::-1], label=LABELS[::-1])
    assert "has no header" in init("--label 1", code=2)
    init("--columns a,b,ill --label ill --agents 1")
    assert len(load_shard(network(), "a0").train.rows) == COUNT


def test_one_message_has_all_faults_and_flags_that_get_past_them(init):
    columns = {"name": [f"p{n}" for n in range(COUNT)], "dose": [*PLAIN[1:], "lost"]}
    write(header=False, **columns, void=[""] * COUNT, bmi=[1, "?", "?", "?"] * 10)
    message = init(code=2)
    assert message.startswith("p2pagent: found 5 faults")
    flags = "--label 6 --ignore column2 column4 --missing-values lost --missing mean"
    assert offered(message) == flags
    init(flags)


def test_faults_that_need_an_edit_stand_beside_the_others(init):
    write(name=[f"p{n}" for n in range(COUNT)], x=["inf", *PLAIN[1:]])
    Path("t.csv").write_text(Path("t.csv").read_text() + "1,p\n")
    message = init(code=2)
    assert "row 2, column 'x'" in message and "row 42" in message
    assert message.endswith("To go on, mend the rest, and add: --ignore name\n")


def test_labels_are_grouped_by_a_flag(init):
    write(label=[0, 1, 2, 3, 4] * 8)
    said = init("--label-groups well=0 ill=1,2,3,4 --agents 1")
    assert "'ill' (32 rows), 'well' (8 rows)" in said
    assert load_shard(network(), "a0").train.targets[:3].tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("columns", "doubt"),
    [
        ({"k": range(7, 47)}, "'k' counts the rows; --ignore k"),
        ({"k": [n * 37 % 101 for n in range(COUNT)]}, "'k' is unique in each row"),
        ({"pid": PLAIN}, "'pid' looks like an identifier"),
        ({"k": [0, 1, 2, 3, -9] * 8}, "-9 in 'k' may stand for a gap"),
        ({"k": [20, 31, 42, 53, 999] * 8}, "--missing-values 999"),
        ({"k": np.add(PLAIN, np.multiply(LABELS, 20))}, "'k' alone gives away the label"),
        ({"k": ["a", "b", "c", "d"] * 10}, "'k' alone gives away the label"),
        ({"label": np.multiply(PLAIN, 2.5)}, "'plain' alone gives away the label"),
        ({"k": [3] * COUNT}, "'k' is constant"),
        ({"k": ["same"] * COUNT}, "'k' is constant"),
        ({"k": ["a", "a", "b", "b."] * 10, "label": [0, 1, 1] * 13}, "'b.' beside 'b'"),
        ({"label": ["y", *["yes", "no", "no"] * 13]}, "--label-groups yes=y joins them"),
        ({"plain": PLAIN * 2, "label": [7, *LABELS * 2]}, "7 is rare, and may be a slip"),
        ({"label": [0, 1, 1, -9] * 10}, "-9 in 'label' may stand for a gap"),
        ({"k": ["5%", "10%", "20%", "50%", "5%"] * 8}, "'k' holds numbers among its text"),
        ({"k": ["?", 1, 2, 1, 2] * 8, "label": list("cabba") * 8}, "every row labeled 'c' has"),
        ({"k": [-1, 0, 1, 1, 0] * 8, "m": [-9, -4, 0, 5, 99] * 4 + [-7, 80] * 10}, None),
    ],
)
def test_a_doubt_gets_one_check_line(init, columns, doubt):
    write(**columns)
    checks = [line for line in init().splitlines() if line.startswith("  check")]
    assert [doubt in line for line in checks] == [True] * bool(doubt)


def test_a_holdout_needs_two_usable_rows_at_each_site(init):
    write(site=["a"] * 39 + ["b"])
    assert "--holdout: b would have one row" in init("--split-by site --holdout 0.2", code=2)


def test_compressed_site_files_keep_their_names_and_stay_compressed(init):
    write()
    for name in ("north", "south"):
        Path(f"{name}.csv.gz").write_bytes(gzip.compress(Path("t.csv").read_bytes()))
    init(data="north.csv.gz south.csv.gz")
    assert network().agents["north"].data == Path("net/north.csv.gz")


def test_a_locale_of_ascii_gets_file_names_without_accents():
    Path("t.csv").write_bytes("site,x,label\nZoë,1,0\nSud,2,1\n".encode())
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [
        sys.executable,
        "-m",
        "p2pagent",
        "init",
        "net",
        "--data",
        "t.csv",
        "--split-by",
        "site",
    ]
    subprocess.run(command, env=os.environ | locale, check=True, capture_output=True)
    assert network().sites == ("Zoe", "Sud")


def test_signs_and_a_columns_own_name_may_be_levels(init):
    write(
        er=["+", "+", "-", "-"] * 10,
        smoker=["smoker", "never", "never"] * 14,
        phone=["no"] * 9 + ["yes"] * 31,
    )
    init()
    assert list(network().data.categories.values()) == [
        ("+", "-"),
        ("never", "smoker"),
        ("no", "yes"),
    ]


def test_a_level_that_only_an_unlabeled_row_has_comes_last_so_that_it_can_be_scored(init):
    write(ward=["a", *"yyx" * 13], label=["", *LABELS[1:]])
    init()
    assert network().data.categories == {"ward": ("x", "y", "a")}


def test_a_missing_code_does_not_take_one_of_two_classes(init):
    write(insulin=[0, 5, 6, 7, 8] * 8)
    assert "uses 32 of 40 rows" in init("--missing-values 0")
    assert network().model.classes == (0, 1)


def test_a_site_without_the_header_that_the_others_have_is_asked_for_the_names(init):
    write("a.csv", header=False, bmi=["?", *PLAIN[1:]])
    write("b.csv", BMI=["?", *PLAIN[1:]])
    assert "has no header, though b.csv has" in init(code=2, data="a.csv b.csv")
    assert "2 of 80 rows lack 'bmi'" in init("--columns plain bmi label", data="a.csv b.csv")
