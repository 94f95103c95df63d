import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from p2pagent.data import Table, load_shard, shard_from_arrays
from p2pagent.data.digest import digest_rows
from p2pagent.errors import InputError
from tests.data.samples import (
    SQUARED,
    assert_sparse_and_equal,
    load,
    network_for,
    save,
    sparse_rows,
    svmlight_text,
)

ROWS, LABELS = sparse_rows()
TEXT = svmlight_text(ROWS, LABELS)


def shard(rows, labels=LABELS, **data):
    return shard_from_arrays(network_for("unused", SQUARED, **data), "a0", rows, labels)


def npz(folder, matrix, **more):
    sparse.save_npz(folder / "X.npz", matrix)
    with np.load(folder / "X.npz") as arrays:
        np.savez(folder / "t.npz", **{**arrays, "y": LABELS, **more})
    return folder / "t.npz"


@pytest.mark.parametrize(
    ("count", "filled", "stays"),
    [(256, 1, False), (257, 1, True), (257, 64, True), (257, 65, False)],
)
def test_rows_stay_sparse_if_they_are_many_and_mostly_zero(tmp_path, count, filled, stays):
    cells = np.zeros((count, 256))
    cells[:, -filled:] = 2
    rows, labels = sparse.csr_array(cells), np.ones(count)
    from_file = load(save(tmp_path, svmlight_text(rows, labels), "t.svm"), SQUARED)
    for table in (from_file, shard(rows, labels).train):
        assert sparse.issparse(table.rows) == stays
        np.testing.assert_array_equal(sparse.csr_array(table.rows).toarray(), cells)
    assert isinstance(shard(cells, labels).train.rows, np.ndarray)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.parametrize("family", [sparse.csr_array, sparse.csr_matrix])
def test_every_scipy_format_gives_the_same_rows(kind, family):
    single = ROWS.astype(np.float32)
    assert_sparse_and_equal(shard(family(single).asformat(kind)).train.rows, single)


def test_duplicates_and_stored_zeros_go_and_the_callers_matrix_is_left_alone():
    parts = ([1.0, 2.0, 0.0, 3.0], [9, 4, 1, 9], [0, 4, 4])
    given = sparse.csr_array(tuple(map(np.array, parts)), shape=(2, 40_000))
    rows = shard(given, [0, 1]).train.rows
    assert (rows.indices.tolist(), rows.data.tolist()) == ([4, 9], [2, 4])
    assert (given.data.tolist(), given.indices.tolist(), given.indptr.tolist()) == parts


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_value_that_is_not_finite_is_refused_with_its_place_unless_ignored(value):
    rows = ROWS.tolil()
    rows[7, 12] = value
    with pytest.raises(
        InputError, match=r"row 8, column 'x12': ('nan' is a gap|'-inf' is not a finite)"
    ):
        shard(rows, ignore=["x3"])
    kept = np.delete(ROWS.toarray(), 12, axis=1)
    assert_sparse_and_equal(shard(rows, ignore=["x12"]).train.rows, kept)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS * 1j, "real numbers"),
        (sparse.coo_array(np.ones(3)), "shape"),
        (ROWS[:0], "one or more"),
    ],
)
def test_an_odd_matrix_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        shard(rows)


def test_the_same_rows_are_held_out_as_of_a_dense_table():
    ours, dense = shard(ROWS, holdout=0.3), shard(ROWS.toarray(), holdout=0.3)
    assert_sparse_and_equal(ours.train.rows, dense.train.rows)
    assert_sparse_and_equal(ours.test.rows, dense.test.rows)


def test_a_test_file_is_cut_to_the_training_columns(tmp_path, caplog):
    test = save(tmp_path, TEXT.replace("\n", " 1000000000000:1\n"), "test.svm")
    path = save(tmp_path, TEXT, "t.svm")
    found = load_shard(network_for(path, SQUARED, {"test": test}, ignore=["X2"]), "a0")
    for table in (found.train, found.test):
        assert_sparse_and_equal(table.rows, np.delete(ROWS.toarray(), 1, axis=1))
    assert "outside the model's 1 to 400" in caplog.text


@pytest.mark.parametrize("kind", ["csr", "csc", "coo"])
def test_a_matrix_that_scipy_saved_is_read_with_names_and_further_columns(tmp_path, kind):
    names = [f"word {at}" for at in range(400)]
    path = npz(tmp_path, ROWS.asformat(kind), feature_names=names, age=np.arange(300))
    table = load(path, SQUARED)
    assert (table.features, table.targets.tolist()) == ((*names, "age"), LABELS.tolist())
    assert_sparse_and_equal(table.rows, np.column_stack([ROWS.toarray(), np.arange(300)]))


@pytest.mark.parametrize(
    "damage",
    [
        {"indices": ROWS.indices + 1},
        {"indptr": np.r_[0, 5, np.zeros(299, int)]},
        {"shape": 3},
        {"format": "dia"},
        {"data": ROWS.data.astype(str)},
    ],
)
def test_a_damaged_saved_matrix_is_refused(tmp_path, damage):
    with pytest.raises(InputError, match=r"no whole CSR|real numbers"):
        load(npz(tmp_path, ROWS, **damage), SQUARED)


def test_memory_and_the_cell_limit_follow_the_non_zeros(tmp_path):
    path = save(tmp_path, "1 1:1 100000:2\n" * 25_000, "t.svm")
    tracemalloc.start()
    table = load(path, SQUARED)
    digest_rows(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (table.rows.shape, table.rows.nnz) == ((25_000, 100_000), 50_000)
    assert peak < 20e6


def test_the_digest_tells_values_places_and_shapes_apart_but_not_index_types():
    def digest(values=(1, 2), columns=(0, 1), starts=(0, 1, 2), width=3, index=np.int32):
        rows = sparse.csr_array((np.array(values, float), columns, starts), shape=(2, width))
        rows.indices, rows.indptr = rows.indices.astype(index), rows.indptr.astype(index)
        return digest_rows(Table((), rows, np.zeros(2)))

    others = [digest((1, 3)), digest(columns=(0, 2)), digest(starts=(0, 2, 2)), digest(width=4)]
    assert len({digest(), *others}) == 5
    assert digest() == digest(index=np.int64)


def test_small_and_dense_tables_train_without_scipy(tmp_path):
    save(tmp_path, "1 1:1 3:2\n2 2:1\n", "small.svm")
    save(tmp_path, "1 1:1 2:2 3:3\n" * 22_000, "full.svm")
    save(tmp_path, "x1,x2,x3,label\n1,2,0,4\n", "t.csv")
    program = """
import sys, p2pagent
agents = {"a": {"data": "small.svm"}, "b": {"data": "full.svm"}, "c": {"data": "t.csv"}}
for at, agent in enumerate(agents.values()):
    agent["address"] = f"127.0.0.1:{7100 + at}"
edges = [["a", "b"], ["b", "c"]]
p2pagent.simulate({"agents": agents, "edges": edges, "model": {"loss": "squared"}})
assert "scipy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
