"""The lock on an agent's folder, DIR/NAME, which one process holds at a time."""

import contextlib
import importlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from p2pagent.errors import InputError
from p2pagent.process.forks import kept_from_forks

_LOCK_FILE = ".lock"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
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
        if sys.platform == "win32":
            cleanup.callback(remove_if_empty, folder)  # Last, as the lock is a file in it.
            cleanup.enter_context(_lock_file(folder))
        else:
            cleanup.enter_context(_lock_folder(folder))
            cleanup.callback(remove_if_empty, folder)
        yield


def remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


@contextlib.contextmanager
def _lock_folder(folder: Path) -> Iterator[None]:
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with _refusing_if_held(folder, BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with kept_from_forks(lambda: [descriptor]):
            yield
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _lock_file(folder: Path) -> Iterator[None]:
    """Lock a file in the folder, as Windows cannot lock the folder itself."""
    msvcrt = importlib.import_module("msvcrt")
    path = folder / _LOCK_FILE
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT)
    try:
        with _refusing_if_held(folder, PermissionError):
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        yield
    finally:
        os.close(descriptor)
        with contextlib.suppress(OSError):  # Another process has it open, and so keeps it.
            path.unlink()


@contextlib.contextmanager
def _refusing_if_held(folder: Path, held: type[OSError]) -> Iterator[None]:
    """`held` is the error by which the system says that another process has the lock."""
    try:
        yield
    except held:
        raise InputError(
            f"{folder}: another process is running {folder.name} in this folder; stop it, "
            "or choose another --out"
        ) from None
    except OSError:  # Some network file systems have no locks.
        pass
