"""Writing files so that a crash or a full disk leaves nothing half written."""

import contextlib
import itertools
import os
import shutil
import sys
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

Content = bytes | Iterable[bytes] | Path  # the bytes, their chunks, or a file to copy

_RETRY_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)  # seconds


def write_atomically(path: Path, content: "bytes | memoryview") -> None:
    """Replace `path` with `content`, or raise OSError and leave it as it was."""
    with replacing(path) as file:
        file.write(content)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole."""
    with drafting(path) as draft, draft.open("wb") as file:
        yield file


@contextlib.contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """The same, for a library that writes a file by its name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.draft")
    try:
        draft.touch()
        mode = draft.stat().st_mode
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if draft.stat().st_mode != mode:
            draft.chmod(mode)
        _replace(draft, path)
    except OSError as error:
        error.filename = str(path)  # The user never heard of the draft.
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_new_files(
    folder: Path,
    files: Mapping[str, Content],
    private: Collection[str] = (),
    mode: int | None = None,
) -> None:
    """Write `files`, keyed by relative path: all or none, and never into or over what exists.

    Only their owner may enter the `private` subfolders. Without a `mode`, the umask sets it.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as undo:
        for top in {name.partition("/")[0] for name in files if "/" in name}:
            (folder / top).mkdir(0o700 if top in private else 0o777)
            undo.callback(shutil.rmtree, folder / top, ignore_errors=True)
        for name, content in files.items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                undo.callback(path.unlink)
                if isinstance(content, Path):
                    with content.open("rb") as original:
                        shutil.copyfileobj(original, file)
                else:
                    file.writelines([content] if isinstance(content, bytes) else content)
            if mode is not None:
                path.chmod(mode)
        undo.pop_all()


def _replace(draft: Path, path: Path) -> None:
    """Windows refuses to replace a file while a reader has it open, so there it retries."""
    for pause in _RETRY_PAUSES if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(pause)
    draft.replace(path)


def set_aside(path: Path) -> Path:
    """Rename a file to a name that nothing has, and return that."""
    names = (path.with_stem(f"{path.stem}.aside-{number}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))
