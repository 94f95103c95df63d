"""Standard output and error of a process that runs agents, made so that no write blocks or fails.

`guard` puts a queue behind `sys.stdout` and `sys.stderr` for the rest of the process's life, which
covers `print`, `logging`, `warnings` and tracebacks. A stream that the calling program has replaced
is that program's, and is left alone.
"""

import atexit
import contextlib
import io
import os
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from p2pagent.process.control import seconds_since_stop, stopping_on_signals
from p2pagent.process.output_queue import OutputQueue

if TYPE_CHECKING:
    from p2pagent.process.copier import Copier

_STOP_SECONDS = 1.0  # How long output may hold up the exit after a stop.

_queues: dict[int, OutputQueue] = {}  # by descriptor
_captures: dict[int, "Copier"] = {}  # by descriptor
_captured_by_parent: set[int] = set()


class _Queued(io.RawIOBase):
    """The binary layer of a guarded stream."""

    def __init__(self, descriptor: int) -> None:
        self.name = self._descriptor = descriptor

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return _queues[self._descriptor].target.isatty()

    def write(self, content: Any) -> int:
        copy = bytes(content)
        if self._descriptor in _captured_by_parent:  # A loss's worker exits without a drain.
            with os.fdopen(self._descriptor, "wb", closefd=False) as pipe:
                return pipe.write(copy)
        _queues[self._descriptor].put(copy)
        return len(copy)


def guard() -> None:
    """Queue standard output and error, once. Call it on the main thread, before opening a file."""
    if _queues:
        return
    fill_closed_descriptors()
    if sys.stdout is sys.__stdout__ or sys.stdout is None:
        sys.stdout = _guarded(1, sys.stdout)
    if sys.stderr is sys.__stderr__ or sys.stderr is None:
        sys.stderr = _guarded(2, sys.stderr)
    if _queues:
        atexit.register(drain)
        if sys.platform != "win32":
            os.register_at_fork(after_in_child=_reset)
            signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # `stty tostop` would suspend a writer.


def fill_closed_descriptors() -> None:
    """Open the null device on 0, 1 and 2 if closed, or a later file would get the output."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)


def capture_descriptors() -> None:
    """Also queue what native code and child processes write to descriptors 1 and 2.

    Only for a user's own loss, as it takes a process for each place that the two go to.
    """
    from p2pagent.process.copier import Copier

    for queue in dict.fromkeys(_queues.values()):
        descriptors = [each for each in _queues if _queues[each] is queue]
        with contextlib.suppress(OSError):  # Without a copier, they stay as they are.
            _captures.update(dict.fromkeys(descriptors, Copier(descriptors, queue.target.fileno())))


def set_dropped_notice(notice: Callable[[int], str]) -> None:
    """Set the line that counts what standard output has dropped."""
    if 1 in _queues:
        _queues[1].notice = notice


def is_behind(stream: TextIO) -> bool:
    """Whether earlier output is still waiting for the stream's reader."""
    binary = getattr(stream, "buffer", None)
    return isinstance(binary, _Queued) and not _queues[binary.fileno()].is_empty


def print_whole(text: str) -> None:
    """Print a command's result. It waits for the reader, and only a stop signal ends the wait."""
    if not isinstance(getattr(sys.stdout, "buffer", None), _Queued):
        print(text)
        return
    drain()
    queue, line = _queues[1], f"{text}\n".replace("\n", os.linesep)
    with stopping_on_signals(_ignore, _ignore):
        queue.put(line.encode(sys.stdout.encoding, "backslashreplace"), droppable=False)
        queue.wait(_stop_timeout())
    if queue.error is not None and not isinstance(queue.error, BrokenPipeError):
        print(f"p2pagent: cannot print the summary: {queue.error.strerror}", file=sys.stderr)


def drain() -> None:
    """Wait for queued output while its reader takes it. A signal meanwhile only cuts that short."""
    with stopping_on_signals(_ignore, _ignore):
        drain_from_thread()


def drain_from_thread() -> None:
    """`drain` without its signal handlers, which only the main thread may set."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
    stopped = _stop_timeout()
    _end_captures(stopped)
    for queue in _queues.values():
        _drain(queue, stopped)


def _drain(queue: OutputQueue, stopped: Callable[[], bool]) -> None:
    queue.wait(lambda: queue.is_stalled or stopped())


def _stop_timeout() -> Callable[[], bool]:
    """A predicate: has the wait that begins now delayed a requested stop for too long?"""
    began = time.monotonic()
    return lambda: min(seconds_since_stop(), time.monotonic() - began) > _STOP_SECONDS


def _guarded(descriptor: int, original: TextIO | None) -> TextIO:
    """A queued stream. Two that go to one place share a queue, which keeps their order."""
    same = [each for other, each in _queues.items() if _same_file(descriptor, other)]
    _queues[descriptor] = same[0] if same else OutputQueue(_duplicate(descriptor))
    binary: Any = _Queued(descriptor)
    encoding = "utf-8" if original is None else original.encoding
    return io.TextIOWrapper(binary, encoding, "backslashreplace", line_buffering=True)


def _duplicate(descriptor: int) -> io.RawIOBase:
    return os.fdopen(os.dup(descriptor), "wb", buffering=0, closefd=False)


def _same_file(one: int, other: int) -> bool:
    has_identity = os.fstat(one).st_ino != 0  # Windows gives 0 to every pipe and console.
    return has_identity and os.path.sameopenfile(one, other)


def _end_captures(stopped: Callable[[], bool]) -> None:
    if _captures and sys.platform != "win32":
        import ctypes

        ctypes.CDLL(None).fflush(None)  # The C library would flush its own buffers only at exit.
    copiers = set(_captures.values())
    while _captures:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), _captures.popitem()[0])
    for copier in copiers:
        copier.end(stopped)


def _reset() -> None:
    """Reset the queues in the child of a fork, which has none of their threads."""
    _captured_by_parent.update(_captures)
    _captures.clear()
    for queue in _queues.values():
        queue.reset()


def _ignore() -> None:
    """A stop handler that does nothing: `stopping_on_signals` has noted the stop."""
