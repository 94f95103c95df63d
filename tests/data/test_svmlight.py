import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from p2pagent.data import load_shard
from p2pagent.errors import InputError
from tests.data.samples import ROWS, SQUARED, load, network_for, save

SIGNS = {"loss": "logistic", "classes": [-1, 1]}


@pytest.mark.parametrize(("zero_based", "first"), [(True, "x0"), (False, "x1")])
def test_a_file_from_scikit_learn_reads_back(tmp_path, zero_based, first):
    path = str(tmp_path / "t.txt")
    dump_svmlight_file(ROWS, [1, -1, 1], path, zero_based=zero_based, comment="a", query_id=[1] * 3)
    table = load(path, SIGNS)
    np.testing.assert_array_equal(table.rows, ROWS)
    assert (table.features[0], table.targets.tolist()) == (first, [1, 0, 1])


def test_the_keys_supply_the_columns_that_a_sparse_site_never_uses(tmp_path):
    path = save(tmp_path, "+1 2:5 # note\r\n\r\n-1\r\n".encode("utf-8-sig"), "t.svm")
    assert load(path, SIGNS, feature_count=3).rows.tolist() == [[0, 5, 0], [0, 0, 0]]
    assert load(path, SIGNS, feature_count=4, first_index=0).rows[0].tolist() == [0, 0, 5, 0]


def test_a_test_file_gets_the_columns_of_the_training_file(tmp_path):
    test = save(tmp_path, "1 2:7\n", "test.svm")
    network = network_for(save(tmp_path, "1 0:1 3:2\n", "t.svm"), SIGNS, agent={"test": test})
    assert load_shard(network, "a0").test.rows.tolist() == [[0, 0, 7, 0]]


@pytest.mark.parametrize(
    ("line", "keys", "message"),
    [
        ("1 2:x", {}, "row 3: '2:x' is not INDEX:VALUE"),
        ("1 2:nan", {}, "row 3, column 'x2'"),
        ("1 2:1 2:3", {}, "row 3: holds an index twice"),
        ("2:1", {}, "row 3: has no label"),
        ("1 9:1", {"feature_count": 3}, "row 3: index 9 .*feature_count = 9"),
        ("1 0:1", {"first_index": 1}, "row 3: index 0 .*first_index = 0"),
        ("1 99999999999:1", {}, "over the limit"),
    ],
)
def test_a_faulty_line_is_refused(tmp_path, line, keys, message):
    with pytest.raises(InputError, match=message):
        load(save(tmp_path, f"1 1:1\n\n{line}\n", "t.svm"), SQUARED, **keys)
