"""Reading a table of any format. The content tells the format, as names often mislead.

Binary formats' readers are imported on demand, as each module costs an agent memory.
"""

import contextlib
import re
import shutil
import stat
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from p2pagent.data import compression
from p2pagent.data.columns import Columns
from p2pagent.data.delimited import read_delimited
from p2pagent.data.encoding import Encoding, find_code_page, find_encoding, read_lines
from p2pagent.data.frame import Frame
from p2pagent.data.lines import first_words
from p2pagent.data.source import Source
from p2pagent.data.svmlight import is_svmlight, read_svmlight
from p2pagent.limits import MAX_DATA_FILE_BYTES

_START_BYTES = 512
_BINARY_FORMATS = {
    "zip": re.escape(compression.ZIP),
    "workbook": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[^ -~]",
    "dta": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
    "sav": rb"\$FL[23]@",
    "por": rb".{0,200}ASCII SPSS PORT FILE",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_UNREADABLE = {
    rb"\x93NUMPY": "holds one bare array; write it with numpy.savez(path, X=X, y=y)",
    rb"\x1f\x8b|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]": (
        "is an archive, or is compressed with neither gzip, bzip2, xz nor zip alone; unpack it"
    ),
}


def read_frame(source: Source, columns: Columns) -> Frame:
    """The chosen columns of a table file. Any fault in it is an InputError that says the fix."""
    with _refusing_unreadable(source):
        _check_file(source)
        return _read(source, columns)


@contextlib.contextmanager
def _refusing_unreadable(source: Source) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        where = f" under [agents.{source.agent}], relative to the network file"
        fix = f"check the path{where if source.agent else ''}"
        raise source.error(f"cannot read it: {error.strerror or error}; {fix}") from None
    except MemoryError:
        raise source.error("does not fit in memory; use fewer rows or columns") from None


def needs_tables_extra(source: Source) -> bool:
    """Whether the file is Parquet, a workbook, or of Stata, SPSS or SAS."""
    with compression.open_content(source) as content:
        kind = _binary_format(content.read(_START_BYTES))
    is_npz = kind == "zip" and compression.is_npz(compression.zip_members(source.file))
    return kind is not None and not is_npz


def holds_a_matrix(source: Source) -> bool:
    """Whether the file is NPZ or svmlight, whose label is no column. Raises InputError."""
    with _refusing_unreadable(source):
        _check_file(source)
        with compression.open_content(source) as content:
            kind = _binary_format(content.read(_START_BYTES))
        if kind is not None:
            return not needs_tables_extra(source)
        with contextlib.suppress(UnicodeDecodeError):
            return is_svmlight(source, first_words(read_lines(source, find_encoding(source))))
        return False


def _check_file(source: Source) -> None:
    status = source.path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise source.error("is a folder, pipe or device; give a file that holds the table")
    if status.st_size > MAX_DATA_FILE_BYTES:
        raise source.error(
            f"is over the limit of {MAX_DATA_FILE_BYTES >> 30} GiB; split it among more agents"
        )


def _binary_format(start: bytes) -> str | None:
    kinds = (kind for kind, magic in _BINARY_FORMATS.items() if re.match(magic, start, re.DOTALL))
    return next(kinds, None)


def _read(source: Source, columns: Columns) -> Frame:
    with compression.open_content(source) as content:
        start, is_compressed = content.read(_START_BYTES), not content.seekable()
    if kind := _binary_format(start):
        return (_read_unpacked if is_compressed else _read_binary)(source, columns, kind)
    for magic, problem in _UNREADABLE.items():
        if re.match(magic, start, re.DOTALL):
            raise source.error(problem)
    try:
        return _read_text(source, columns, find_encoding(source), start)
    except UnicodeDecodeError:  # A pass to find the encoding first would put off every refusal.
        return _read_text(source, columns, find_code_page(source, columns), start)


def _read_text(source: Source, columns: Columns, encoding: Encoding, start: bytes) -> Frame:
    if "\0" in start.decode(encoding.name, "ignore")[:8]:
        raise source.error(
            "is no table; give CSV, TSV, NPZ, svmlight, Parquet, a workbook, or a file of Stata, "
            "SPSS or SAS"
        )
    first = first_words(read_lines(source, encoding))
    if [words[0].lower() for words in first[:2]] == ["@relation", "@attribute"]:
        raise source.error(
            "is in Weka's format ARFF, which is not read; save it as CSV, such as with "
            "java weka.core.converters.CSVSaver -i IN.arff -o OUT.csv"
        )
    if is_svmlight(source, first):
        return read_svmlight(source, columns, encoding)
    return read_delimited(source, columns, encoding)


def _read_unpacked(source: Source, columns: Columns, kind: str) -> Frame:
    """The readers of binary formats have to seek, so they get a private copy."""
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "table")
        with compression.open_content(source) as content, copy.open("wb") as file:
            shutil.copyfileobj(content, file)
        return _read_binary(replace(source, unpacked=copy), columns, kind)


def _read_binary(source: Source, columns: Columns, kind: str) -> Frame:
    members = compression.zip_members(source.file) if kind == "zip" else []
    if compression.is_npz(members):
        from p2pagent.data.npz import read_npz

        return read_npz(source, columns)
    if kind == "zip" and not compression.is_workbook(members):
        raise source.error("is compressed or cut short; unpack it, or save the table again")
    from p2pagent.data import packed

    if kind in ("zip", "workbook"):
        return packed.read_workbook(source, columns)
    return packed.read_records(source, columns, kind)
