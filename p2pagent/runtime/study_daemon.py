"""One agent of a study on real sockets."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from p2pagent.comm.interface import Event, Output
from p2pagent.comm.traffic import Wire
from p2pagent.comm.transport.keys import raw_keys
from p2pagent.config import Network
from p2pagent.monitoring.status import AgentStatus
from p2pagent.results import Result
from p2pagent.runtime.checkpoint import Resume
from p2pagent.runtime.folder_lock import locked, remove_if_empty
from p2pagent.runtime.service import Service
from p2pagent.runtime.study_files import StudyFiles
from p2pagent.study.agenda import Agenda, Participant
from p2pagent.study.agent import StudyAgent
from p2pagent.study.site_table import site_table
from p2pagent.study.storage import Storage


def _agenda(participant: Participant, secret_key: str | None) -> Agenda:
    if not participant.network.secure_aggregation:
        return Agenda(participant)
    from p2pagent.secure.agenda import SecureAgenda  # Other agents save its memory.

    secret, public = raw_keys(participant.network, participant.name, secret_key)
    return SecureAgenda(participant, secret, public, os.urandom)


class StudyDaemon(Service[StudyAgent]):
    """As `Daemon`. `data` takes the place of the agent's file. The status is in DIR/NAME."""

    def __init__(
        self,
        network: Network,
        name: str,
        data: object = None,
        *,
        out: Path | None = None,
        secret_key: str | None = None,
        resume: Resume = "always",
        started: float | None = None,
        on_event: Callable[[Event], None] = lambda event: None,
        on_status: Callable[[AgentStatus], None] = lambda status: None,
        min_count: int | None = None,
    ) -> None:
        super().__init__(network, out and out / name, started, on_event, on_status)
        table, storage = site_table(network, name, data), Storage()
        self._out, self._fresh, self._writing = out, resume == "never", threading.RLock()

        def wire() -> Wire:
            return self._transport.wire()  # The transport comes last.

        with contextlib.ExitStack() as resources:
            if out is not None:
                resources.enter_context(locked(out / name))
                storage = StudyFiles(out, network, name, on_event, self._fresh)
                self._writing = storage.writing
                for analysis in network.analyses:
                    resources.callback(remove_if_empty, out / analysis)
                    resources.enter_context(locked(out / analysis / name))
            incarnation = int.from_bytes(os.urandom(4))
            participant = Participant(network, name, incarnation, table, storage, wire, min_count)
            self._agent = StudyAgent(_agenda(participant, secret_key))
            self._bind(resources, secret_key)

    @property
    def _whereabouts(self) -> str:
        if self._out is None or not self._network.analyses:
            return super()._whereabouts
        return f"its results will be in {self._out / 'ANALYSIS' / self._agent.name}"

    def _begin(self) -> Iterable[Event]:
        self._agent.begin(fresh=self._fresh)
        return ()

    def _polled(self, now: float, output: Output) -> Iterable[Event]:
        return output.events

    def _measure(self, seconds: float) -> None:
        super()._measure(seconds)
        self._status = self._status.model_copy(update={"analysis": self._agent.analysis or None})

    def cut_short(self) -> Result | None:
        self._writing.acquire()
        if not self._is_running:
            self._writing.release()
            return None
        result = self._agent.interrupted(time.monotonic() - self._started)
        self._status_file.close()
        return self._with_process_facts(result)

    def _finish(self, failure: str | None = None) -> Result:
        self._agent.stop(failure)
        self._transport.close()
        with self._writing:
            self._is_running = False
            return self._with_process_facts(self._agent.result())
