"""DIR/NAME: one agent's folder, which one process holds at a time."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Literal

from p2pagent.agent import Snapshot
from p2pagent.agent.interface import Event
from p2pagent.errors import InputError
from p2pagent.runtime.checkpoint import (
    FILE_NAME,
    Checkpoint,
    UnusableCheckpointError,
    read_checkpoint,
    set_aside,
    write_checkpoint,
)

Resume = Literal["always", "unfinished", "never"]


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create and lock the folder. The lock dies with the process, and an unused folder goes."""
    with contextlib.ExitStack() as cleanup:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{folder}: cannot create it: {error.strerror}; choose another --out"
            ) from None
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(
                f"{folder}: cannot write there; change its owner, or choose another --out"
            )
        if sys.platform != "win32":
            descriptor = os.open(folder, os.O_RDONLY)
            cleanup.callback(os.close, descriptor)
            _lock(descriptor, folder)
        cleanup.callback(remove_if_empty, folder)
        yield


def remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _lock(descriptor: int, folder: Path) -> None:
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"{folder}: another process is running {folder.name} in this folder; stop it, "
            "or choose another --out"
        ) from None
    except OSError:  # Some network file systems have no locks.
        pass


class Checkpoints:
    """What to resume from, and when to save. Nothing on disk changes before `begin`."""

    def __init__(
        self, folder: Path, problem: Mapping[str, str], interval: float, resume: Resume
    ) -> None:
        self.snapshot: Snapshot | None = None
        self._path = folder / FILE_NAME
        self._problem = problem
        self._interval = interval
        self._due = 0.0
        self._failing = False
        self._objection: str | None = None  # Why the file there may be neither used nor replaced.
        try:
            found = read_checkpoint(self._path, problem)
        except UnusableCheckpointError as error:
            self._objection = str(error)
            return
        if found is None or (found.finished and resume != "always"):
            return
        if resume == "never":
            self._objection = "is not wanted for a fresh start"
        else:
            self.snapshot = found.snapshot

    def begin(self) -> Iterator[Event]:
        if self.snapshot is not None:
            yield Event("resumed", f"resuming from {self._path}; --fresh starts anew")
        if self._objection is not None:
            problem = f"the checkpoint {self._path} {self._objection}"
            try:
                text = f"{problem}; set aside as {set_aside(self._path).name}"
                self._objection = None
            except OSError as error:
                text = f"{problem}, and cannot be moved ({error.strerror}); saving no new one"
            yield Event("set_aside", text, warning=True)

    def save_if_due(self, now: float, take: Callable[[], Snapshot | None]) -> Iterator[Event]:
        if now >= self._due and (snapshot := take()) is not None:
            self._due = now + self._interval
            yield from self.save(Checkpoint(snapshot, finished=False))

    def save(self, checkpoint: Checkpoint) -> Iterator[Event]:
        if self._objection is not None:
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
