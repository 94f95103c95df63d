import hashlib
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from p2pagent.config import parse_network
from p2pagent.data import Table
from p2pagent.errors import InputError
from p2pagent.jobs.snapshot import Snapshot
from p2pagent.runtime.agent_files import AgentFiles
from p2pagent.runtime.checkpoint import (
    Checkpoint,
    CheckpointFile,
    UnusableCheckpointError,
    fingerprint,
    read_checkpoint,
    write_checkpoint,
)
from p2pagent.runtime.folder_lock import locked
from tests.data.samples import SQUARED, network_for, sparse_rows

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint-v1.npz"
TABLE = Table(("x", "y"), np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([0.5, 1.5]))
SNAPSHOT = Snapshot(np.array([1.0, -2.0]), {"b": np.array([[1.0, -2.0], [0.25, 0.5]])}, 7)


def problem(table=TABLE, name="a", address="127.0.0.1:7100", **keys):
    agents = {"a": {"address": address}, "b": {}}
    return fingerprint(
        parse_network({"edges": [["a", "b"]], "agents": agents, **keys}), name, table
    )


@pytest.fixture
def path(tmp_path):
    write_checkpoint(tmp_path / "checkpoint.npz", Checkpoint(SNAPSHOT, finished=False), problem())
    return tmp_path / "checkpoint.npz"


def assert_same(snapshot):
    np.testing.assert_equal(snapshot.to_arrays(), SNAPSHOT.to_arrays())


def test_a_checkpoint_of_version_1_is_still_resumed():
    assert_same(read_checkpoint(FIXTURE, problem()).snapshot)


@pytest.mark.parametrize(
    ("version", "factor", "resumes"), [(1, 1, True), (1, 2, False), (2, 1, False)]
)
def test_only_version_1_knows_sparse_rows_by_their_dense_digest(tmp_path, version, factor, resumes):
    rows, targets = sparse_rows(width=4000)
    table = Table(tuple(f"x{at}" for at in range(4000)), rows, targets.astype(float))
    network = network_for("t.svm", SQUARED)
    digest = hashlib.sha256((factor * rows.toarray()).tobytes() + table.targets.tobytes())
    data = hashlib.sha256(json.dumps([table.features, digest.hexdigest()]).encode()).hexdigest()
    stored = fingerprint(network, "a0", table) | {"data": data}
    header = json.dumps({"version": version, "finished": False, "problem": stored})
    (tmp_path / "a0").mkdir()
    np.savez(tmp_path / "a0" / "checkpoint.npz", header=header, **SNAPSHOT.to_arrays())
    assert (AgentFiles(tmp_path, network, "a0", table, "always").snapshot is not None) == resumes


def test_a_checkpoint_of_version_2_keeps_the_agents_place_in_its_run():
    found = read_checkpoint(FIXTURE.with_name("checkpoint-v2.npz"), problem())
    assert_same(found.snapshot)
    assert (found.run_record.run, found.run_record.member_id, found.tolerance) == (
        b"8 bytes.",
        5,
        1e-6,
    )


def test_a_checkpoint_of_version_3_keeps_the_common_model_and_its_counts():
    found = read_checkpoint(FIXTURE.with_name("checkpoint-v3.npz"), problem()).snapshot
    assert (found.weights.tolist(), found.average.tolist()) == ([1, -2], [0.5, -1])
    assert (found.iteration, found.counts) == (7, (20, 18, 6, 12, 0, 1))


def test_a_checkpoint_is_written_with_the_header_of_version_3(path):
    fixture = FIXTURE.with_name("checkpoint-v3.npz")
    write_checkpoint(path, read_checkpoint(fixture, problem()), problem())
    with np.load(path) as written, np.load(fixture) as stored:
        assert json.loads(str(written["header"])) == json.loads(str(stored["header"]))


def test_addresses_limits_and_the_tolerance_may_change(path):
    changed = problem(
        address="127.0.0.1:7200",
        insecure=True,
        training={"tolerance": 1e-3, "max_seconds": 5.0},
        links={"timeout_seconds": 1.0},
    )
    assert_same(read_checkpoint(path, changed).snapshot)


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"model": {"loss": "squared", "l2": 3.0}}, "model"),
        ({"data": {"standardize": True}}, "model"),
        ({"training": {"step_size": 0.1}}, "training"),
        ({"name": "b"}, "agent"),
        ({"table": Table(TABLE.features, TABLE.rows + 1e-9, TABLE.targets)}, "data"),
        ({"table": Table(TABLE.features, TABLE.rows, TABLE.targets[::-1])}, "data"),
        ({"table": Table(("y", "x"), TABLE.rows, TABLE.targets)}, "data"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_with_the_part_that_differs(path, change, part):
    with pytest.raises(UnusableCheckpointError, match=rf"\(other {part}\)"):
        read_checkpoint(path, problem(**change))


def test_no_cut_or_flipped_byte_gives_a_wrong_snapshot(path):
    whole = path.read_bytes()
    for place in range(0, len(whole), 17):
        path.write_bytes(whole[:place])
        with pytest.raises(UnusableCheckpointError, match="torn"):
            read_checkpoint(path, problem())
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            found = read_checkpoint(path, problem())
        except UnusableCheckpointError:
            continue
        assert_same(found.snapshot)


@pytest.mark.parametrize(
    ("header", "complaint"),
    [(np.array(json.dumps({"version": 4})), "version 4"), (np.array({}, dtype=object), "torn")],
)
def test_a_newer_version_and_a_pickle_are_refused(path, header, complaint):
    np.savez(buffer := io.BytesIO(), header=header)
    path.write_bytes(buffer.getvalue())
    with pytest.raises(UnusableCheckpointError, match=complaint):
        read_checkpoint(path, problem())


def test_an_unusable_checkpoint_is_set_aside_at_the_start_and_never_overwritten(path):
    for content in (b"first", b"second"):
        path.write_bytes(content)
        checkpoints = CheckpointFile(path.parent, problem(), 5.0, "always")
        assert (checkpoints.found, path.read_bytes()) == (None, content)
        (event,) = checkpoints.begin()
        assert "is torn or damaged; set aside as" in event.text
        assert not list(checkpoints.save(Checkpoint(SNAPSHOT, finished=False)))
    kept = [aside.read_bytes() for aside in sorted(path.parent.glob("checkpoint.aside-*"))]
    assert kept == [b"first", b"second"]


@pytest.mark.parametrize(
    ("finished", "resume", "events"),
    [
        (False, "always", ["resumed"]),
        (True, "always", ["resumed"]),
        (False, "unfinished", ["resumed"]),
        (True, "unfinished", []),
        (False, "never", ["set_aside"]),
        (True, "never", []),
    ],
)
def test_only_unfinished_work_is_kept_from_a_fresh_start(path, finished, resume, events):
    write_checkpoint(path, Checkpoint(SNAPSHOT, finished), problem())
    checkpoints = CheckpointFile(path.parent, problem(), 5.0, resume)
    assert [event.kind for event in checkpoints.begin()] == events
    assert (checkpoints.found is not None) == (events == ["resumed"])


def test_the_first_snapshot_is_saved_at_once_and_later_ones_by_the_interval(tmp_path):
    checkpoints = CheckpointFile(tmp_path, problem(), 5.0, "always")
    saved = []
    one = Checkpoint(SNAPSHOT, finished=False)
    for now, checkpoint in [(0.1, None), (0.2, one), (5.1, one), (5.3, one)]:
        assert not list(checkpoints.save_if_due(now, lambda checkpoint=checkpoint: checkpoint))
        saved.append((tmp_path / "checkpoint.npz").exists())
        shutil.rmtree(tmp_path)
        tmp_path.mkdir()
    assert saved == [False, True, False, True]


def test_a_folder_has_one_owner_at_a_time_and_an_unused_one_is_removed(tmp_path):
    folder = tmp_path / "a"
    with locked(folder):
        with pytest.raises(InputError, match="another process is running a"), locked(folder):
            pass
        assert folder.exists()
    assert not folder.exists()
