"""One agent on real sockets, with its checkpoints, its status and its result."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from p2pagent.comm.interface import Event, Output
from p2pagent.comm.transport.addresses import with_addresses
from p2pagent.comm.transport.loop import drive
from p2pagent.comm.transport.transport import Transport
from p2pagent.config import Address, Network
from p2pagent.data import Shard
from p2pagent.data.disclosure import check_min_count
from p2pagent.data.row_terms import why_dropped
from p2pagent.jobs.agent import Agent
from p2pagent.jobs.identity import RUN_BYTES
from p2pagent.jobs.kinds import agent_class
from p2pagent.monitoring.forecast import Forecaster
from p2pagent.monitoring.screen import counted
from p2pagent.monitoring.status import AgentStatus, current_status, writing_status
from p2pagent.process.control import peak_memory_bytes
from p2pagent.process.forks import kept_from_forks
from p2pagent.results import Recorder, Result
from p2pagent.runtime.agent_files import AgentFiles, as_failed
from p2pagent.runtime.checkpoint import Resume
from p2pagent.runtime.folder_lock import locked
from p2pagent.runtime.time_limit import TimeLimit

_STATUS_SECONDS = 0.4
_SCORING_SECONDS = 1.0  # for a result that is cut short


class Daemon(contextlib.AbstractContextManager["Daemon"]):
    """Runs one agent over ZeroMQ. Construction checks the input and binds; `run` trains.

    Without `out` it touches no file. It installs no signal handler, so several can run in threads.
    `training.max_seconds` counts from `started`, a `time.monotonic`, or else from construction.
    `kind` makes the agent, and `on_outcome` is called right before a result is first stored.
    `min_count` is the site's disclosure rule, which is checked before any socket is open.
    """

    def __init__(
        self,
        network: Network,
        name: str,
        shard: Shard,
        *,
        out: Path | None = None,
        secret_key: str | None = None,
        resume: Resume = "always",
        run: bytes | None = None,
        started: float | None = None,
        on_event: Callable[[Event], None] = lambda event: None,
        on_status: Callable[[AgentStatus], None] = lambda status: None,
        on_outcome: Callable[[], None] = lambda: None,
        kind: Callable[..., Agent] | None = None,
        min_count: int | None = None,
    ) -> None:
        network.agent(name)
        self._network, self._shard, self._min_count = network, shard, min_count
        self._on_event, self._on_status, self._on_outcome = on_event, on_status, on_outcome
        self._files: AgentFiles | None = None
        self._early_result: Result | None = None  # stored while its neighbors may still need it
        self._is_running = self._is_saved = False
        self._launched = time.monotonic() if started is None else started
        self._limit = TimeLimit(network, 0.0)
        self._forecaster = Forecaster()
        self._writing = threading.RLock()  # the folder, which `cut_short` takes for good
        self._status_file = contextlib.ExitStack()
        self._started = self._status_due = 0.0
        with contextlib.ExitStack() as resources:
            if out is not None:
                resources.enter_context(locked(out / name))
                self._files = AgentFiles(out, network, name, shard.train, resume)
            self._agent = (kind or agent_class(network, name))(
                network,
                name,
                shard.train,
                int.from_bytes(os.urandom(4)),
                self._files.snapshot if self._files else None,
                run or os.urandom(RUN_BYTES),
                self._files.run_record if self._files else None,
            )
            if min_count is not None and len(shard.train.targets):
                check_min_count(network, name, shard.train, self._agent.task.size, min_count)
            resumed = self._files is not None and self._files.snapshot is not None
            self._recorder = Recorder(network, shard, self._agent, resumed=resumed)
            self._transport = resources.enter_context(
                Transport(network, name, self._agent.frame_limit, secret_key)
            )
            resources.enter_context(kept_from_forks(self._transport.descriptors))
            self._measure(0.0)
            resources.push(self._status_file)
            self._resources = resources.pop_all()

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
        """Train to the end, once. `addresses` take the place of the network file's.

        An exception from the agent ends it as `failed`. KeyboardInterrupt ends it as `stopped`, and
        is raised again once the result is stored.
        """
        self._started = time.monotonic()
        self._limit = TimeLimit(self._network, self._started - self._launched)
        self._agent.cutoff = self._agent.work_until = self._limit.cutoff
        self._transport.start(addresses)
        self._network = with_addresses(self._network, addresses or {})
        found: list[Event] = []
        if self._files is not None:
            found = list(self._files.begin())
            self._status_file.enter_context(writing_status(self._files.folder, self.status))
        self._is_running = True
        _keep_freed_memory()
        try:
            self._emit([self._start_event(), *self._rows_events(), *found])
            drive(self._agent, self._transport, self._observe, self._started)
        except Exception as error:
            return self._finish(failure=f"{type(error).__name__}: {error}")
        except BaseException:
            self._finish()
            raise
        return self._finish()

    def cut_short(self) -> Result | None:
        """Store the latest model from another thread, while `run` is stuck. None if it is not on.

        `run` then blocks before its next write, so the caller must end the process.
        """
        self._writing.acquire()
        if not self._is_running:
            self._writing.release()
            return None
        result = self._store(self._early_result or self._interrupted_result())
        self._status_file.close()
        return result

    def _interrupted_result(self) -> Result:
        """With scores and current byte counts, unless what holds up the agent holds them up too."""
        now = time.monotonic() - self._started
        results = [self._recorder.interrupted(now, self._wire, scored=False)]

        def complete() -> None:
            results.append(self._recorder.interrupted(now, self._transport.wire(), scored=True))

        thread = threading.Thread(target=complete, daemon=True)
        thread.start()
        thread.join(_SCORING_SECONDS)
        return self._with_process_facts(results[-1])

    def _start_event(self) -> Event:
        address = self._network.agents[self._agent.name].address
        text = "it has no address, and only dials"
        if address is not None:
            text = f"listening on port {self.port} for {address}"
        if self._files is not None:
            text += f"; its result will be in {self._files.folder}"
        return Event("started", f"started; {text}")

    def _rows_events(self) -> Iterator[Event]:
        if not (rows := len(self._shard.train.targets)):
            return
        used, dropped, weights = counted(rows, "row"), self._shard.dropped, self._agent.task.size
        if self._network.data.missing != "refuse" or dropped:
            yield Event(
                "rows", f"training on {used}; {dropped:,} {why_dropped(self._network.data)}"
            )
        if rows < weights and self._min_count is None and len(self._network.agents) > 1:
            text = (
                f"it has {used} for {weights:,} weights, so what it sends may give rows away to "
                "its neighbors; `p2pagent agent --min-count 3` would refuse to"
            )
            yield Event("few_rows", text, warning=True)

    def _observe(self, now: float, output: Output) -> None:
        self._recorder.observe(now, output, self._transport.sent_ip_bytes)
        events = output.events
        if self._files is not None:
            self._update_files(self._files, now, stepped=output.stepped)
        if self._agent.repeats:  # `_finish` knows which result counts.
            events = tuple(event for event in events if event.kind != "done")
        if now >= self._status_due or any(event.neighbor for event in events):
            self._refresh_status()
        self._emit(events)
        self._limit.polled(time.monotonic() - self._started - now, stepped=output.stepped)
        self._agent.work_until = self._limit.work_until

    def _update_files(self, files: AgentFiles, now: float, *, stepped: bool) -> None:
        agent, outcome = self._agent, self._agent.outcome
        if outcome is None:
            with self._writing:
                self._emit(files.after_poll(agent, now, stepped=stepped))
        elif self._early_result is None and not agent.repeats:  # Before a neighbor hears of it.
            self._on_outcome()
            self._early_result = self._result()
            with self._writing:
                files.store(self._early_result)  # It is written again at the end, and reported.
        elif self._early_result is not None and not self._is_saved:  # It may yet be killed.
            with self._writing:
                self._is_saved = True
                self._emit(files.save_checkpoint(agent, finished=outcome.exit_code == 0))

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

    def _finish(self, failure: str | None = None) -> Result:
        self._agent.stop()
        self._transport.close()
        result = self._result()
        if failure is not None and result.status == "stopped":
            result = as_failed(result, failure)
        with self._writing:
            self._is_running = False
            return self._store(result)

    def _store(self, result: Result) -> Result:
        if self._files is None:
            return result
        if (earlier := self._files.kept_result(self._agent, result)) is not None:
            self._on_event(Event("done", f"{earlier.status} earlier: {earlier.reason}"))
            return earlier
        stored = self._files.store(result)
        if result.status != "failed" and not (self._is_saved and stored is result):
            self._emit(self._files.save_checkpoint(self._agent, finished=stored.exit_code == 0))
        return stored

    def _result(self) -> Result:
        return self._with_process_facts(self._recorder.result(self._transport.wire()))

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
