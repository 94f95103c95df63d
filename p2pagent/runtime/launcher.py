"""Every agent of a network as a local process. The launcher only starts and watches them."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Self

from p2pagent.comm.interface import Event
from p2pagent.comm.transport.addresses import LOOPBACK, check_exposure, check_reachable, is_local
from p2pagent.config import Address, Network
from p2pagent.data import MemoryBudget
from p2pagent.data.compatibility import (
    check_classes,
    check_features,
    check_value_labels,
    warn_of_shared_files,
)
from p2pagent.errors import InputError, OutOfTimeError
from p2pagent.files import set_aside
from p2pagent.jobs.identity import RUN_BYTES
from p2pagent.monitoring.reporter import Report
from p2pagent.process.control import allow_many_descriptors, deferring_signals, is_frozen
from p2pagent.process.output_queue import THREAD_NAME
from p2pagent.results import Result
from p2pagent.results.storage import FILE_NAME
from p2pagent.runtime import child
from p2pagent.runtime.folder_lock import remove_if_empty
from p2pagent.runtime.pipes import Pipe, readable
from p2pagent.runtime.stale_results import set_aside_stale_results

_TICK_SECONDS = 0.2
_EXIT_SECONDS = 2.0
_SHORTEST_STARTUP = 20.0


@dataclass(frozen=True)
class _Child:
    process: BaseProcess
    commands: Pipe
    reports: Pipe


class Launcher:
    """Runs one child process for each agent.

    Entering starts them, and waits until all have their data and their port. Bad input raises
    InputError there, before any result has changed. `watch` starts training. Leaving ends them.
    """

    has_failed = False  # Each result says all about its agent.

    def __init__(
        self,
        network: Network,
        *,
        out: Path | None = None,
        key_folder: Path = Path(),
        fresh: bool = False,
        shards: Mapping[str, object] | None = None,
        started: float | None = None,
        cores: int = 1,
    ) -> None:
        """`training.max_seconds` counts from `started`. The agents divide `cores` among them.

        In a study, `shards` are the sites' tables as the caller gave them.
        """
        self.results: dict[str, Result] = {}
        self._network = localized(network)
        self._start_events = [
            (name, Event("moved", f"listens on loopback instead of {agent.address}"))
            for name, agent in network.agents.items()
            if agent.address != self._network.agents[name].address
        ]
        if shards is None:
            warn_of_shared_files(network, network.agents)
        self._out = out
        self._created_out = out is not None and not out.exists()
        run = os.urandom(RUN_BYTES)
        self._budget = MemoryBudget(network, network.agents)
        self._settings = [
            child.ChildSettings(
                self._network,
                name,
                out,
                key_folder,
                "never" if fresh else "unfinished",
                run,
                None if shards is None else shards.get(name),
                self._budget,
                time.monotonic() if started is None else started,
                max(cores // len(network.agents), 1),
            )
            for name in network.agents
        ]
        self._children: dict[str, _Child] = {}
        self._addresses: dict[str, Address] = {}
        self._stop_requested = False
        self._grace = _EXIT_SECONDS

    def __enter__(self) -> Self:
        try:
            allow_many_descriptors()
            child.preload(self._network)
            for settings in self._settings:
                with deferring_signals():
                    self._children[settings.name] = self._start(settings)
            self._await_ready()
        except BaseException:
            self._end_children()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._end_children()

    def stop(self) -> None:
        """Have every agent write its result and exit. Safe in a signal handler."""
        self._stop_requested = True

    def kill(self) -> None:
        for running in self._children.values():
            running.process.kill()

    def watch(self) -> Iterator[tuple[str, Report]]:
        """Start training, and yield what each agent reports until all have ended."""
        self._grace = child.STOP_SECONDS
        for analysis in self._network.analyses or [""]:
            if self._out is not None:
                self._start_events += set_aside_stale_results(self._out / analysis, self._network)
        for running in self._children.values():
            with contextlib.suppress(OSError):
                running.commands.send(self._addresses)
        yield from self._start_events
        names = {running.reports: name for name, running in self._children.items()}
        for pipe in self._readable(names):
            name = names[pipe]
            try:
                report = pipe.recv()
            except (EOFError, OSError):
                report = self._report_exit(name)
                del names[pipe]
            if isinstance(report, Result):
                self.results[name] = report
                del names[pipe]
            yield name, report

    def _readable(self, pipes: Mapping[Pipe, str]) -> Iterator[Pipe]:
        """Yield readable pipes until `pipes` is empty. Pass on a stop, and enforce it."""
        kill_at = None
        while pipes:
            if self._stop_requested and kill_at is None:
                kill_at = time.monotonic() + child.STOP_SECONDS
                for running in self._children.values():
                    running.commands.close()
            if kill_at is not None and time.monotonic() > kill_at:
                self.kill()
            ready = readable(list(pipes), _TICK_SECONDS)
            if not ready and (self.results or self._stop_requested):
                self._wake_if_all_frozen([self._children[name].process for name in pipes.values()])
            yield from ready

    def _wake_if_all_frozen(self, remaining: Sequence[BaseProcess]) -> None:
        """If only suspended agents are left, wake and stop them, so that they write results."""
        pids = [process.pid for process in remaining if process.pid]
        if all(is_frozen(pid) for pid in pids):
            for pid in pids:
                os.kill(pid, signal.SIGTERM)
                os.kill(pid, signal.SIGCONT)

    def _start(self, settings: child.ChildSettings) -> _Child:
        forks = _can_fork()
        context = (
            multiprocessing.get_context("fork") if forks else multiprocessing.get_context("spawn")
        )
        child_commands, commands = context.Pipe(duplex=False)
        reports, child_reports = context.Pipe(duplex=False)
        ours = [commands, reports]
        for other in self._children.values():
            ours += [other.commands, other.reports]
        process = context.Process(
            target=child.main,
            args=(settings, child_commands, child_reports, ours if forks else []),
            name=settings.name,
        )
        process.start()
        child_commands.close()
        child_reports.close()
        return _Child(process, commands, reports)

    def _await_ready(self) -> None:
        features: dict[str, tuple[str, ...]] = {}
        held: set[int] = set()
        value_labels = {}
        for name, running in self._children.items():
            try:
                answer = running.reports.recv()
            except (EOFError, OSError):
                reason = self._exit_reason(name)
                raise ChildProcessError(f"{name} {reason} while starting") from None
            if isinstance(answer, InputError | OutOfTimeError):
                raise answer
            alike = (each for each in features.values() if each == answer.features)
            features[name] = next(alike, answer.features)  # One copy of what may be many names.
            held |= answer.classes
            value_labels[name] = answer.value_labels
            self._budget.add_bytes(answer.rows_bytes, len(answer.features))
            if (address := self._network.agents[name].address) is not None:
                self._addresses[name] = Address(address.host, address.port or answer.port)
        if self._network.is_study:  # Its sites compare their tables themselves.
            return
        check_features(self._network, features)
        check_classes(self._network, held)
        check_value_labels(value_labels)

    def _report_exit(self, name: str) -> Event:
        text = f"{self._exit_reason(name)} without a result"
        if self._out is not None:
            with contextlib.suppress(OSError):  # Nobody may take an earlier run's for this one's.
                moved = set_aside(self._out / name / FILE_NAME)
                text += f"; the {FILE_NAME} in its folder is set aside as {moved.name}"
        return Event("died", text, warning=True)

    def _exit_reason(self, name: str) -> str:
        process = self._children[name].process
        process.join(_EXIT_SECONDS)
        code = process.exitcode or 0
        return f"died ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"

    def _end_children(self) -> None:
        for running in self._children.values():
            running.commands.close()
            running.reports.close()
        deadline = time.monotonic() + self._grace
        try:
            for running in self._children.values():
                running.process.join(max(deadline - time.monotonic(), 0.0))
        finally:
            self.kill()
            for running in self._children.values():
                running.process.join()
        if self._out is not None and self._created_out:
            remove_if_empty(self._out)


def _can_fork() -> bool:
    """Whether a fork, which spares each agent its imports, is safe: on Linux, with one thread.

    The output queues' threads do not count: a child resets all that they touch.
    """
    threads = sum(thread.name != THREAD_NAME for thread in threading.enumerate())
    return sys.platform == "linux" and threads == 1


def localized(network: Network) -> Network:
    """The network for this machine: agents with addresses elsewhere get free loopback ports.

    All start together, so one that never shows up has died: nobody waits an hour for it.
    """
    agents = dict(network.agents)
    for name, settings in network.agents.items():
        check_reachable(name, settings.address)
        check_exposure(network, name)
        address = settings.address
        if address is not None and not (address.is_loopback or is_local(address)):
            agents[name] = settings.model_copy(
                update={"address": Address(LOOPBACK, 0), "bind": None}
            )
    links = network.links
    startup = min(links.startup_seconds, max(links.timeout_seconds, _SHORTEST_STARTUP))
    links = links.model_copy(update={"startup_seconds": startup})
    return network.model_copy(update={"agents": agents, "links": links})
