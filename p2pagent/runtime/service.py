"""A state machine on real sockets: its transport, its event loop and its status."""

import contextlib
import time
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import numpy as np

from p2pagent.comm.interface import Event, Output
from p2pagent.comm.transport.addresses import with_addresses
from p2pagent.comm.transport.loop import drive
from p2pagent.comm.transport.transport import Transport
from p2pagent.config import Address, Network
from p2pagent.jobs.agent import Agent
from p2pagent.monitoring.forecast import Forecaster
from p2pagent.monitoring.status import AgentStatus, current_status, writing_status
from p2pagent.process.control import peak_memory_bytes
from p2pagent.process.forks import kept_from_forks
from p2pagent.results import Result
from p2pagent.runtime.time_limit import TimeLimit

if TYPE_CHECKING:
    from p2pagent.study.agent import StudyAgent

_STATUS_SECONDS = 0.4

_A = TypeVar("_A", Agent, "StudyAgent")


class Service(contextlib.AbstractContextManager["Service[_A]"], Generic[_A]):
    """Construction checks the input and binds; `run` does the work.

    It installs no signal handler, so several can run in threads. `training.max_seconds` counts
    from `started`, a `time.monotonic`, or else from construction. `folder` is for the status.
    """

    _agent: _A

    def __init__(
        self,
        network: Network,
        folder: Path | None,
        started: float | None,
        on_event: Callable[[Event], None],
        on_status: Callable[[AgentStatus], None],
    ) -> None:
        self._network, self._folder = network, folder
        self._on_event, self._on_status = on_event, on_status
        self._launched = time.monotonic() if started is None else started
        self._limit, self._forecaster = TimeLimit(network, 0.0), Forecaster()
        self._status_file = contextlib.ExitStack()
        self._started = self._status_due = 0.0
        self._is_running = False

    def _bind(self, resources: contextlib.ExitStack, secret_key: str | None) -> None:
        """The last step of construction. It takes over `resources`."""
        agent = self._agent
        transport = Transport(self._network, agent.name, agent.frame_limit, secret_key)
        self._transport = resources.enter_context(transport)
        resources.enter_context(kept_from_forks(transport.descriptors))
        self._measure(0.0)
        resources.push(self._status_file)
        self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    @property
    def port(self) -> int | None:
        """The port it listens on, if it has an address."""
        return self._transport.port

    def status(self) -> AgentStatus:
        """The latest status. Safe from any thread, also during a step."""
        return self._status.advanced()

    def wake(self) -> None:
        """Have the agent polled soon. Safe in any thread."""
        self._transport.wake()

    def stop(self) -> None:
        """End as `stopped` after the current step. Safe in a signal handler and in any thread."""
        self._transport.request_stop()

    def run(self, addresses: Mapping[str, Address] | None = None) -> Result:
        """Work to the end, once. `addresses` take the place of the network file's.

        An exception from the agent ends it as `failed`. KeyboardInterrupt ends it as `stopped`, and
        is raised again once the result is stored.
        """
        self._started = time.monotonic()
        self._limit = TimeLimit(self._network, self._started - self._launched)
        self._agent.cutoff = self._agent.work_until = self._limit.cutoff
        self._transport.start(addresses)
        self._network = with_addresses(self._network, addresses or {})
        events: list[Event] = list(self._begin())
        if self._folder is not None:
            self._status_file.enter_context(writing_status(self._folder, self.status))
        self._is_running = True
        _keep_freed_memory()
        try:
            self._emit([self._start_event(), *events])
            drive(self._agent, self._transport, self._observe, self._started)
        except Exception as error:
            return self._finish(failure=f"{type(error).__name__}: {error}")
        except BaseException:
            self._finish()
            raise
        return self._finish()

    @abstractmethod
    def cut_short(self) -> Result | None:
        """Store the latest model from another thread, while `run` is stuck. None if it is not on.

        `run` then blocks before its next write, so the caller must end the process.
        """

    @abstractmethod
    def _begin(self) -> Iterable[Event]:
        """Nothing on disk changes before this."""

    @abstractmethod
    def _polled(self, now: float, output: Output) -> Iterable[Event]:
        """Returns those of the poll's events that are to be reported."""

    @abstractmethod
    def _finish(self, failure: str | None = None) -> Result: ...

    @property
    def _whereabouts(self) -> str:
        return f"its result will be in {self._folder}"

    def _start_event(self) -> Event:
        address = self._network.agents[self._agent.name].address
        text = "it has no address, and only dials"
        if address is not None:
            text = f"listening on port {self.port} for {address}"
        if self._folder is not None:
            text += f"; {self._whereabouts}"
        return Event("started", f"started; {text}")

    def _observe(self, now: float, output: Output) -> None:
        events = list(self._polled(now, output))
        if now >= self._status_due or any(event.neighbor for event in events):
            self._refresh_status()
        self._emit(events)
        self._limit.polled(time.monotonic() - self._started - now, stepped=output.stepped)
        self._agent.work_until = self._limit.work_until

    def _refresh_status(self) -> None:
        seconds = time.monotonic() - self._started
        self._status_due = seconds + _STATUS_SECONDS
        self._measure(seconds)
        self._on_status(self._status)

    def _measure(self, seconds: float) -> None:
        self._wire = self._transport.wire()
        self._status = current_status(
            self._network, self._agent, self._transport, self._forecaster, seconds
        )

    def _with_process_facts(self, result: Result) -> Result:
        bad_frames = result.bad_frames + self._transport.refusals
        return result.model_copy(
            update={"bad_frames": bad_frames, "peak_memory_bytes": peak_memory_bytes()}
        )

    def _emit(self, events: Iterable[Event]) -> None:
        for event in events:
            self._on_event(event)


def _keep_freed_memory() -> None:
    """Spare each step's temporary arrays their page faults, which can take a fifth of a run.

    glibc hands freed memory back to the kernel, unless it has seen a larger block freed before.
    """
    np.empty(2**22, np.uint8)
