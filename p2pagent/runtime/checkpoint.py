"""DIR/NAME/checkpoint.npz: an agent's snapshot, tied to its data and its problem."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from p2pagent.comm.interface import Event
from p2pagent.config import Network
from p2pagent.data import Table
from p2pagent.data.digest import digest_rows
from p2pagent.files import replacing, set_aside
from p2pagent.jobs.identity import RUN_BYTES, RunRecord
from p2pagent.jobs.snapshot import Snapshot

# Version 1 has no run record and no tolerance. Under local SGD, version 2 has no common model.
FORMAT_VERSION = 3
FILE_NAME = "checkpoint.npz"

_HEADER = "header"
_MOST_TIME_SHARE = 0.02  # A large model's checkpoints come more rarely than was asked.

Resume = Literal["always", "unfinished", "never"]  # which checkpoints a start resumes
# The fingerprint of version 1, which hashed sparse rows as dense. It is slow, so made on demand.
DenseProblem = Callable[[], Mapping[str, str]]


class UnusableCheckpointError(Exception):
    """A checkpoint cannot be resumed. The message continues "the checkpoint ..."."""


@dataclass(frozen=True)
class Checkpoint:
    snapshot: Snapshot
    finished: bool  # The run that wrote it ended with its full result.
    run_record: RunRecord | None = None
    tolerance: float | None = None


def fingerprint(
    network: Network, name: str, table: Table, as_dense: bool = False
) -> dict[str, str]:
    """Hashes of what a checkpoint depends on: not addresses, keys, limits or the tolerance."""
    model, training = network.model, network.training
    parts = {
        "agent": name,
        "edges": [network.graph.names, network.graph.edges],
        "model": [
            *(model.loss, model.classes, network.l2, model.intercept, model.reduction),
            *(model.options, network.data.standardize),
        ],
        "training": [training.schedule, training.step_size, training.penalty],
        "data": [table.keys, digest_rows(table, as_dense=as_dense)],
    }
    return {
        key: hashlib.sha256(json.dumps(part, sort_keys=True, default=str).encode()).hexdigest()
        for key, part in parts.items()
    }


def write_checkpoint(path: Path, checkpoint: Checkpoint, problem: Mapping[str, str]) -> None:
    header = {"version": FORMAT_VERSION, "finished": checkpoint.finished, "problem": dict(problem)}
    if (run_record := checkpoint.run_record) is not None:
        header |= {"run": run_record.run.hex(), "member_id": run_record.member_id}
        header |= {"tolerance": checkpoint.tolerance}
    arrays = {_HEADER: np.array(json.dumps(header)), **checkpoint.snapshot.to_arrays()}
    with replacing(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read_checkpoint(
    path: Path, problem: Mapping[str, str], as_dense: DenseProblem | None = None
) -> Checkpoint | None:
    """The checkpoint, or None if there is no file. It must be of the fingerprint `problem`."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive[_HEADER]))
            if header["version"] == 1 and as_dense is not None:
                problem = as_dense()
            _check_header(header["version"], header.get("problem", {}), problem)
            arrays = {key: archive[key] for key in archive.files if key != _HEADER}
        snapshot, finished = Snapshot.from_arrays(arrays), bool(header["finished"])
        if "run" not in header:
            return Checkpoint(snapshot, finished)
        run_record = RunRecord(
            int(header["run"], 16).to_bytes(RUN_BYTES), header["member_id"] % 2**32
        )
        return Checkpoint(snapshot, finished, run_record, float(header["tolerance"]))
    except FileNotFoundError:
        return None
    except UnusableCheckpointError:
        raise
    except PermissionError as error:
        raise UnusableCheckpointError(f"cannot be read ({error.strerror})") from None
    except Exception:  # zipfile, numpy and json each have several ways to refuse damaged bytes.
        raise UnusableCheckpointError("is torn or damaged") from None


def _check_header(version: int, stored: Mapping[str, str], problem: Mapping[str, str]) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise UnusableCheckpointError(f"has version {version}, which this program cannot read")
    if differing := [key for key in problem if stored.get(key) != problem[key]]:
        raise UnusableCheckpointError(f"belongs to another problem (other {', '.join(differing)})")


class CheckpointFile:
    """Finds the checkpoint to resume from, and saves new ones. No file changes before `begin`."""

    def __init__(
        self,
        folder: Path,
        problem: Mapping[str, str],
        interval: float,
        resume: Resume,
        as_dense: DenseProblem | None = None,
    ) -> None:
        self.found: Checkpoint | None = None  # to resume from
        self._path = folder / FILE_NAME
        self._problem = problem
        self._interval = interval
        self._due = 0.0
        self._failing = False
        self._unusable: str | None = None  # Why the file there may be neither used nor replaced.
        try:
            found = read_checkpoint(self._path, problem, as_dense)
        except UnusableCheckpointError as error:
            self._unusable = str(error)
            return
        if found is None or (found.finished and resume != "always"):
            return
        if resume == "never":
            self._unusable = "is not wanted for a fresh start"
        else:
            self.found = found

    def begin(self) -> Iterator[Event]:
        if self.found is not None:
            yield Event("resumed", f"resuming from {self._path}; --fresh starts anew")
        if self._unusable is not None:
            problem = f"the checkpoint {self._path} {self._unusable}"
            try:
                text = f"{problem}; set aside as {set_aside(self._path).name}"
                self._unusable = None
            except OSError as error:
                text = f"{problem}, and cannot be moved ({error.strerror}); saving no new one"
            yield Event("set_aside", text, warning=True)

    def save_if_due(self, now: float, take: Callable[[], Checkpoint | None]) -> Iterator[Event]:
        if now >= self._due and (checkpoint := take()) is not None:
            started = time.monotonic()
            yield from self.save(checkpoint)
            self._due = now + max(self._interval, (time.monotonic() - started) / _MOST_TIME_SHARE)

    def save(self, checkpoint: Checkpoint) -> Iterator[Event]:
        if self._unusable is not None:
            return
        try:
            write_checkpoint(self._path, checkpoint, self._problem)
            self._failing = False
        except OSError as error:
            if not self._failing:
                text = (
                    f"cannot write {self._path}: {error.strerror}; training goes on, and any "
                    "earlier checkpoint is kept"
                )
                yield Event("disk", text, warning=True)
            self._failing = True
