"""Keeps a forked child, such as a data loader's worker, from holding an agent's files and sockets.

Otherwise a child that outlives a killed agent would keep its folder locked and its port bound.
"""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator

_Descriptors = Callable[[], Iterable[int]]
_registered: list[_Descriptors] = []


@contextlib.contextmanager
def kept_from_forks(descriptors: _Descriptors) -> Iterator[None]:
    """Meanwhile, a child drops these descriptors and their duplicates."""
    _registered.append(descriptors)
    try:
        yield
    finally:
        _registered.remove(descriptors)


def _identity(descriptor: int) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        return (status := os.fstat(descriptor)).st_dev, status.st_ino
    return None


def _drop() -> None:
    """Each then names the null device, so that its number is not used again."""
    if held := {_identity(each) for listing in _registered for each in listing()} - {None}:
        null = os.open(os.devnull, os.O_RDWR)
        for descriptor in map(int, os.listdir("/dev/fd")):  # noqa: PTH208
            if _identity(descriptor) in held:
                os.dup2(null, descriptor, inheritable=False)
        os.close(null)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop)
