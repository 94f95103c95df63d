"""A place that cannot be written is bad input, and is named as the user gave it."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

from p2pagent.errors import InputError

_WRONG_PLACE = {
    *(errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.ENOTDIR),
    *(errno.EEXIST, errno.EISDIR, errno.ENAMETOOLONG, errno.ELOOP),
}


@contextlib.contextmanager
def writing(path: Path, argument: str = "--out") -> Iterator[None]:
    """Any other fault, such as a full disk, stays an OSError."""
    try:
        yield
    except OSError as error:
        if error.errno not in _WRONG_PLACE:
            raise
        cause = "a file stands in the way" if error.errno == errno.EEXIST else error.strerror
        raise InputError(
            f"{path}: cannot write there: {cause}; give {argument} a place that you may write to"
        ) from None
