"""The thread that ends a process whose agent is still busy well after `training.max_seconds`.

Nothing can interrupt a step, so the way out is to exit. Only a process that exists to run one agent
may have a watchdog: the functions that run an agent in their caller's process have none.
"""

import contextlib
import os
import threading
import time
from collections.abc import Callable
from typing import Any, NoReturn, Self

from p2pagent.config import Network
from p2pagent.errors import OutOfTimeError
from p2pagent.process import streams
from p2pagent.results import Result
from p2pagent.runtime.service import Service

_GRACE_SECONDS = 2.0

Report = Callable[[Result | OutOfTimeError], int]  # tells the user, and returns the exit code


class Watchdog(contextlib.AbstractContextManager["Watchdog"]):
    """Enter it before the data are read. `started` is the command's start, by `time.monotonic`."""

    def __init__(self, network: Network, name: str, started: float, report: Report) -> None:
        self._limit, self._name, self._report = network.training.max_seconds, name, report
        self._started = started
        self._daemon: Service[Any] | None = None
        self._left = threading.Event()
        self._lock = threading.Lock()  # Held through the exit, so that the main thread waits.

    def __enter__(self) -> Self:
        if self._limit is not None:
            deadline = self._started + self._limit + _GRACE_SECONDS
            threading.Thread(target=self._run, args=(deadline,), daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._left.set()

    def watch(self, daemon: Service[Any]) -> None:
        """From now on there is a model to store."""
        with self._lock:
            self._daemon = daemon

    def _run(self, deadline: float) -> None:
        self._left.wait(min(deadline - time.monotonic(), threading.TIMEOUT_MAX))
        with self._lock:
            if self._left.is_set():
                return
            if self._daemon is None:
                self._exit(self._too_late())
            if (result := self._daemon.cut_short()) is not None:
                self._exit(result)

    def _too_late(self) -> OutOfTimeError:
        return OutOfTimeError(
            f"training.max_seconds ({self._limit:g}) ran out while {self._name} was reading its "
            "data or taking its first gradient, so there is no model; raise it"
        )

    def _exit(self, ending: Result | OutOfTimeError) -> NoReturn:
        code = self._report(ending)
        streams.drain_from_thread()
        os._exit(code)
