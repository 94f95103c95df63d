"""Reading gzip, bzip2, xz and a zip of one table as a stream, within the limit on a file's size.

Each library is imported only for a file that needs it.
"""

import importlib
import io
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from p2pagent.config.checks import listed
from p2pagent.data.source import Source, quoted
from p2pagent.limits import MAX_DATA_FILE_BYTES

ZIP = b"PK\x03\x04"

_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_STREAMS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}


def without_compression(path: Path) -> Path:
    """north.csv for north.csv.gz."""
    return path.with_suffix("") if path.suffix.lower() in _SUFFIXES else path


def zip_members(file: Path) -> list[str]:
    """The files in a zip, without those that a desktop adds. None are found in a damaged one."""
    import zipfile

    try:
        with zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/")]
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return []
    return [name for name in names if not PurePosixPath(name).name.startswith(".")]


def is_npz(members: list[str]) -> bool:
    return any(member.endswith(".npy") for member in members)


def is_workbook(members: list[str]) -> bool:
    return not _WORKBOOK_PARTS.isdisjoint(members)


@contextmanager
def open_content(source: Source) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if it is compressed. Only a file that is not can seek."""
    with ExitStack() as stack:
        file = stack.enter_context(source.file.open("rb"))
        start = file.peek(16)
        stream = None if source.unpacked else _stream(source, file, start)
        yield file if stream is None else io.BufferedReader(_Limited(source, stream, stack))


def _stream(source: Source, file: IO[bytes], start: bytes) -> IO[bytes] | None:
    for library, magic in _STREAMS.items():
        if re.match(magic, start):
            stream: IO[bytes] = importlib.import_module(library).open(file)
            return stream
    if not start.startswith(ZIP):
        return None
    import zipfile

    members = zip_members(source.file)
    if not members or is_npz(members) or is_workbook(members):
        return None
    if len(members) > 1:
        raise source.error(
            f"holds {len(members)} files, {listed([quoted(name) for name in members], most=4)}; "
            "unpack it, and give the one table"
        )
    try:
        return zipfile.ZipFile(file).open(members[0])
    except (zipfile.BadZipFile, RuntimeError, ValueError, OSError, OverflowError):
        raise source.error("is damaged, or has a password; unpack it yourself") from None


class _Limited(io.RawIOBase):
    """A decompressor's output, whose faults and excess are InputErrors."""

    def __init__(self, source: Source, stream: IO[bytes], stack: ExitStack) -> None:
        self._source, self._stream, self._count = source, stack.enter_context(stream), 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            chunk = self._stream.read(len(buffer))
        except Exception as error:  # Each library has errors of its own.
            raise self._source.error(
                f"is compressed, and damaged or cut short ({error}); get the file again"
            ) from None
        self._count += len(chunk)
        if self._count > MAX_DATA_FILE_BYTES:
            raise self._source.error(
                f"unpacks to over the limit of {MAX_DATA_FILE_BYTES >> 30} GiB; "
                "split it among more agents"
            )
        buffer[: len(chunk)] = chunk
        return len(chunk)
