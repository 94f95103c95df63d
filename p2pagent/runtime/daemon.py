"""One agent on real sockets, with its checkpoints and its result."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from p2pagent.comm.interface import Event, Output
from p2pagent.config import Network
from p2pagent.data import Shard
from p2pagent.jobs.agent import Agent
from p2pagent.jobs.identity import RUN_BYTES
from p2pagent.jobs.kinds import agent_class
from p2pagent.monitoring.log import rows_events
from p2pagent.monitoring.status import AgentStatus
from p2pagent.results import Recorder, Result
from p2pagent.runtime.agent_files import AgentFiles, as_failed
from p2pagent.runtime.checkpoint import Resume
from p2pagent.runtime.folder_lock import locked
from p2pagent.runtime.service import Service

_SCORING_SECONDS = 1.0  # for a result that is cut short


class Daemon(Service[Agent]):
    """Trains one model over ZeroMQ. Without `out` it touches no file.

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
        super().__init__(network, out and out / name, started, on_event, on_status)
        self._shard, self._min_count, self._on_outcome = shard, min_count, on_outcome
        self._files: AgentFiles | None = None
        self._early_result: Result | None = None  # stored while its neighbors may still need it
        self._is_saved = False
        self._writing = threading.RLock()  # the folder, which `cut_short` takes for good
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
                from p2pagent.data.disclosure import check_min_count

                check_min_count(network, name, shard.train, self._agent.task.size, min_count)
            resumed = self._files is not None and self._files.snapshot is not None
            self._recorder = Recorder(network, shard, self._agent, resumed=resumed)
            self._bind(resources, secret_key)

    def cut_short(self) -> Result | None:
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

    def _begin(self) -> Iterator[Event]:
        yield from rows_events(self._network, self._shard, self._agent.task.size, self._min_count)
        yield from self._files.begin() if self._files else ()

    def _polled(self, now: float, output: Output) -> Iterable[Event]:
        self._recorder.observe(now, output, self._transport.sent_ip_bytes)
        if self._files is not None:
            self._update_files(self._files, now, stepped=output.stepped)
        if self._agent.repeats:  # `_finish` knows which result counts.
            return (event for event in output.events if event.kind != "done")
        return output.events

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
