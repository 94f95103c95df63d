"""What several commands put out: a summary, and files at paths that have to be checked."""

import contextlib
import errno
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from p2pagent.errors import InputError

if TYPE_CHECKING:
    from p2pagent.config import Network
    from p2pagent.reports.study_summary import StudySummary
    from p2pagent.reports.summary import Summary
    from p2pagent.results import Result

_WRONG_PLACE = {
    *(errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.ENOTDIR),
    *(errno.EEXIST, errno.EISDIR, errno.ENAMETOOLONG, errno.ELOOP),
}
_NOT_CSV = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".npz", ".gz", ".zip")


def summary_of(
    network: "Network", results: Mapping[str, "Result"], seconds: float | None = None
) -> "Summary | StudySummary":
    """Of the agents that have just run."""
    from p2pagent.reports.study_summary import StudySummary, by_analysis
    from p2pagent.reports.summary import summarize

    if network.analyses:
        return StudySummary(network, by_analysis(results))
    return summarize(network, results, seconds)


def check_csv(path: Path, opening: bytes | tuple[bytes, ...], contents: str) -> None:
    """Refuses a path that is named like another format, or that holds something else."""
    if path.suffix.lower() in _NOT_CSV:
        raise InputError(f"{path}: {contents} are CSV; give --out {path.with_suffix('.csv')}")
    with writing(path):
        check_replaceable(path, opening, f"holds no earlier {contents}")


def check_replaceable(path: Path, opening: bytes | tuple[bytes, ...], otherwise: str) -> None:
    """Refuses a file that is not empty or earlier output, so that a typo cannot cost a table."""
    if not path.exists():
        return
    if path.is_file():
        with path.open("rb") as file:
            if not (start := file.read(100)) or start.startswith(opening):
                return
    raise InputError(f"{path}: exists, and {otherwise}; give --out a new file")


@contextlib.contextmanager
def writing(path: Path, argument: str = "--out") -> Iterator[None]:
    """Reports a path that cannot be written as bad input. A full disk, say, stays an OSError."""
    try:
        yield
    except OSError as error:
        if error.errno not in _WRONG_PLACE:
            raise
        cause = "a file stands in the way" if error.errno == errno.EEXIST else error.strerror
        raise InputError(
            f"{path}: cannot write there: {cause}; give {argument} a place that you may write to"
        ) from None
