"""The agent of a study. Meetings, with their `Agenda`, and trainings take turns on the same links.

Meetings have the even positions. An agent whose neighbor has gone on without it, as after a
restart, goes to the next meeting, and so all agents come there. A training that this cuts short
resumes from its checkpoints.
"""

from dataclasses import replace

from p2pagent.comm.interface import Event, Outcome, Output
from p2pagent.comm.peer import Peer
from p2pagent.comm.sequence import JobSequence
from p2pagent.jobs.meeting import LAST, Meeting
from p2pagent.results import Result
from p2pagent.study.agenda import Agenda, Training


class StudyAgent(JobSequence):
    """A `StateMachine`."""

    def __init__(self, agenda: Agenda) -> None:
        own, self._agenda, self._ledger = agenda.participant, agenda, agenda.ledger
        self._place, self._storage = (own.network, own.name, own.incarnation), own.storage
        self._timeout = own.network.links.timeout_seconds
        self._linked: set[str] = set()
        self._ending: Outcome | None = None  # of the analyses that have no result by then
        self.outcome: Outcome | None = None
        super().__init__(self._meeting())

    def begin(self, *, fresh: bool) -> None:
        """Call it first. Until then, nothing stored has changed."""
        self._storage.begin()
        self._ledger.begin(fresh=fresh)
        if self._ledger.is_complete and isinstance(self.job, Meeting):
            self.job.expect_neighbors()
            seconds = self._timeout
            text = f"it has finished the study already, and waits {seconds:g} s for its neighbors"
            self._ledger.events.append(Event("finished", f"{text}; --fresh begins anew"))

    def _meeting(self) -> Meeting:
        agenda = self._agenda
        return Meeting(*self._place, agenda.settings, agenda.run, agenda.accepts)

    def poll(self, now: float) -> Output:
        self._agenda.now = now
        output = super().poll(now)
        events, self._ledger.events = self._ledger.events, []
        return replace(output, events=(*filter(self._is_news, output.events), *events))

    def _is_news(self, event: Event) -> bool:
        """Each job links anew, and the ledger tells how an analysis ends."""
        if event.kind == "up" and event.neighbor is not None:
            is_new = event.neighbor not in self._linked
            self._linked.add(event.neighbor)
            return is_new
        if event.kind in ("waiting", "lost"):
            self._linked.discard(event.neighbor or "")
        return event.kind not in ("done", "columns")

    def _following(self, now: float, output: Output) -> tuple[Peer, int] | None:
        job, training, ahead = self.job, self._agenda.training, self.job.latest_position
        if self.outcome is not None:
            return None
        is_over = self._ending is not None or now >= self.cutoff
        if not isinstance(job, Meeting):
            assert training is not None
            if not self._has_trained(training, now, output) and ahead <= self.position:
                return None
            if not training.left_out:
                self._storage.checkpoint(training.agent, None)
            self._ledger.attempts[training.key] += 1
            self._agenda.training = None
        elif job.outcome is None:
            if ahead <= self.position:
                return None
        elif job.decision is None or job.decision.startswith(LAST):
            is_over = True
        elif training is not None and not is_over:
            for event in training.events:
                self._ledger.report(training.analysis.name, event)
            return training.agent, self.position + 1
        if is_over:
            self._close(now)
            return None
        position = max(ahead, self.position + 1)
        return self._meeting(), position + position % 2

    def _has_trained(self, training: Training, now: float, output: Output) -> bool:
        ledger, agent = self._ledger, training.agent
        training.recorder.observe(now - self._start, output, ledger.sent_ip_bytes)
        if agent.outcome is not None:
            self._agenda.record(training, training.recorder.result(self._ledger.no_traffic))
        elif output.stepped and not training.left_out:
            self._storage.checkpoint(agent, now)
        return agent.outcome is not None

    def _close(self, now: float) -> None:
        job = self.job
        self._ending = self._ending or (job.out_of_time() if now >= self.cutoff else job.outcome)
        assert self._ending is not None
        self._ledger.close(self._ending, now)
        result = self._ledger.overall(self._ending, now)
        self.outcome = Outcome(result.status, result.reason, result.exit_code)
        if result.analyses:
            text = f"{result.status}: {result.reason}"
            self._ledger.events.append(Event("done", text, warning=result.exit_code != 0))

    @property
    def finished(self) -> bool:
        is_lingering = isinstance(self.job, Meeting) and not self.job.finished
        return self.outcome is not None and not is_lingering

    def stop(self, failure: str | None = None) -> None:
        stopped = Outcome("stopped", "a signal or a request ended it", 3)
        self._ending = self._ending or (Outcome("failed", failure, 1) if failure else stopped)
        self.job.stop()

    @property
    def run(self) -> str | None:
        return self._agenda.training.run if self._agenda.training else None

    @property
    def analysis(self) -> str | None:
        """The one that it is working on."""
        return self._ledger.current

    def result(self) -> Result:
        """Once it has finished, or has been stopped. The last analysis counts the last bytes."""
        if self.outcome is None:
            self._following(self._agenda.now, Output((), (), 0.0))
        assert self._ending is not None
        self._ledger.close(self._ending, self._agenda.now)
        return self._ledger.overall(self._ending, self._agenda.now)

    def interrupted(self, now: float) -> Result:
        """The same, for another thread while the agent is busy past its time limit."""
        if (training := self._agenda.training) and training.agent is self.job:
            wire = self._ledger.no_traffic
            self._agenda.record(
                training, training.recorder.interrupted(now - self._start, wire, scored=False)
            )
        self._ledger.close(ending := self.job.out_of_time(), now)
        return self._ledger.overall(ending, now)
