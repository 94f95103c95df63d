"""A process that queues whatever is written to some descriptors of this one.

A thread would not do: none runs while native code holds the GIL, or after it has aborted.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterable

from p2pagent.process import output_queue


class Copier:
    """It ends once every writer has closed its pipe, and `target` has taken the rest or stalled."""

    def __init__(self, descriptors: Iterable[int], target: int) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", output_queue.__file__],
            stdin=subprocess.PIPE,
            stdout=target,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # The terminal's signals are for the agent.
        )
        assert self._process.stdin is not None
        with self._process.stdin as pipe:
            for descriptor in descriptors:
                os.dup2(pipe.fileno(), descriptor)

    def wait(self, seconds: float) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)
