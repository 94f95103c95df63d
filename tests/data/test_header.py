import pytest

from p2pagent.errors import InputError
from tests.data.samples import SQUARED, load, save

NAMES = ["age", "ward", "dose", "label"]
WARDS = {"categories": {"ward": ["east", "west"]}}
BODY = "54,east,1.5,1\n61,west,2.5,0\n47,east,0.5,1\n"
ROWS = [[54, 1.5, 0], [61, 2.5, 1], [47, 0.5, 0]]

WITHOUT_HEADER = {
    "numbers": ("5,121,70.5,1\n2,88,61.2,0\n", ["1", "label", "121"]),
    "levels": (BODY, ["east", "1", "label", "west"]),
    "a text label": ("5.1,3.5,no\n4.9,3.0,yes\n4.7,3.2,no\n", ["no", "yes", "label"]),
    "a label that comes once": ("5.1,3.5,1.4,y\n4.9,3.0,1.3,no\n4.7,3.2,1,no\n", ["y"]),
    "only text": ("red,round,yes\nred,long,no\ngreen,round,yes\n", ["yes", "label"]),
    "gaps": ("28,?,,0\n29,1,2,1\n30,1,3,0\n", ["0", "?", "label"]),
    "identifiers": ("p1,54,1\np2,61,0\n", ["label", "1"]),
    "a word among the numbers": ("1.5,unknown,yes\n2.5,3,no\n1,4,yes\n", ["yes", "3"]),
    "one row": ("54,1.5,1\n", ["label"]),
}


@pytest.mark.parametrize("kind", WITHOUT_HEADER)
def test_a_table_without_a_header_is_recognized_whatever_the_label_is_called(tmp_path, kind):
    text, labels = WITHOUT_HEADER[kind]
    for label in labels:
        with pytest.raises(InputError, match=r"row 1: holds data, not a header.*columns = "):
            load(save(tmp_path, text), SQUARED, label=label)


@pytest.mark.parametrize(
    "header", ["0,1,2", "0,1,3", "2019,2020,2023", "400,410.5,y", "1007,53,y", "a,7,y", "a,b,y"]
)
def test_names_may_be_numbers(tmp_path, header):
    *features, label = header.split(",")
    table = load(save(tmp_path, f"{header}\n4,9,1\n8,3,0\n"), SQUARED, label=label)
    assert (list(table.features), table.rows.tolist()) == (features, [[4, 9], [8, 3]])


def test_names_that_are_numbers_may_stand_beside_the_name_of_a_text_label(tmp_path):
    path = save(tmp_path, "1007,53,884,kind\n1,2,3,a\n4,5,6,b\n7,8,9,a\n")
    assert len(load(path, {"classes": ["a", "b"]}, label="kind").rows) == 3


@pytest.mark.parametrize(
    "above", ["", "Ward round\n", "age,ward,dose,label\n", "AGE, Ward,dose,Label\n"]
)
def test_given_names_read_every_row_and_pass_over_a_header(tmp_path, above):
    table = load(save(tmp_path, above + BODY), SQUARED, columns=NAMES, **WARDS)
    assert (table.rows.tolist(), table.targets.tolist()) == (ROWS, [1, 0, 1])


def test_a_tables_own_header_comes_before_the_given_names(tmp_path):
    path = save(tmp_path, "label,dose,ward,age,more\n1,1.5,east,54,0\n0,2.5,west,61,0\n")
    table = load(path, SQUARED, columns=NAMES, ignore=["more"], **WARDS)
    assert table.rows.tolist() == [[1.5, 54, 0], [2.5, 61, 1]]


def test_a_first_row_with_gaps_is_data_too(tmp_path):
    path = save(tmp_path, "54,,,1\n" + BODY)
    assert len(load(path, SQUARED, columns=NAMES, missing="mean", **WARDS).rows) == 4


@pytest.mark.parametrize("names", [NAMES[1:], [*NAMES, "more"]])
def test_too_few_or_too_many_names_are_refused(tmp_path, names):
    with pytest.raises(InputError, match=f"4 columns for the {len(names)} names"):
        load(save(tmp_path, BODY), SQUARED, columns=names, **WARDS)


@pytest.mark.parametrize("label", ["label", "'label'"])
def test_single_quotes_are_no_part_of_a_name_or_a_cell(tmp_path, label):
    path = save(tmp_path, "'age','ward','label'\n'-5','west',1\n6,'east',0\n")
    table = load(path, SQUARED, label=label, **WARDS)
    assert (table.features, table.rows.tolist()) == (("age", "ward=west"), [[-5, 1], [6, 0]])


@pytest.mark.parametrize(
    "text",
    [
        "smoker,age,ill\nsmoker,50,ill\nnever,60,well\n",
        "1,2,ill\n1,1,ill\n2,3,well\n",
        "400.5,410.2,405.1,ill\n0.1,0.2,0.3,ill\n0.2,0.2,0.1,well\n",
    ],
)
def test_a_name_may_also_be_a_level_of_its_column(tmp_path, text):
    keys = {"categories": {"smoker": ["never", "smoker"]}} if "never" in text else {}
    table = load(save(tmp_path, text), {"classes": ["well", "ill"]}, label="ill", **keys)
    assert table.targets.tolist() == [1, 0]


def test_a_header_of_other_names_than_the_given_ones_is_refused(tmp_path):
    with pytest.raises(InputError, match="row 1: is a header, but has none of the given names"):
        load(save(tmp_path, "a,b,c,d\n" + BODY * 2), SQUARED, columns=NAMES, **WARDS)


def test_the_row_names_of_r_do_not_shift_the_header(tmp_path):
    path = save(tmp_path, '"x" "label"\n"1" 5 0\n"2" 7 1\n')
    assert load(path, SQUARED, ignore=[""]).rows.tolist() == [[5], [7]]


def test_aligned_numbers_may_end_with_a_tab_and_a_quoted_text(tmp_path):
    path = save(
        tmp_path, '18.0   8   307.0\t"big one"\n15.0   6   ?\t"small"\n16.0   4   97.0\t"a b"\n'
    )
    keys = {"columns": ["label", "a", "b", "name"], "ignore": ["name"], "missing": "drop"}
    assert load(path, SQUARED, **keys).rows.tolist() == [[8, 307], [4, 97]]
