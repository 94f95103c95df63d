"""The training agent: its place in a run, its trainer, and the termination that ends both.

Once it has an outcome, it sends a termination on every link, and stays until each neighbor has
answered with its own, or for one timeout. A neighbor that restarts meanwhile still gets the model.

An agent takes a model only from a check of the rows that it holds. A termination of any other run
means that the neighbor has yet to start for this one.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.comm import Kind, Message
from p2pagent.comm.interface import COMPLETE, Event, Outcome, Phase, Progress
from p2pagent.comm.peer import BREAKDOWNS, Peer
from p2pagent.config import Network
from p2pagent.data.table import Table
from p2pagent.errors import InputError
from p2pagent.jobs import outcomes
from p2pagent.jobs.admm_method import certified_method
from p2pagent.jobs.codecs.columns import encode_columns
from p2pagent.jobs.handshake import training_settings
from p2pagent.jobs.identity import RUN_BYTES, Identity, RunRecord, data_digest
from p2pagent.jobs.snapshot import Snapshot
from p2pagent.jobs.task import Task, task_for
from p2pagent.jobs.termination import Reason, Termination
from p2pagent.jobs.trainer import Method, Trainer


class Agent(Peer):
    """A `StateMachine` that trains.

    `run` is the id that it proposes for a new run, and `run_record` its place in one it resumes.
    """

    def __init__(
        self,
        network: Network,
        name: str,
        table: Table,
        incarnation: int,
        snapshot: Snapshot | None = None,
        run: bytes | None = None,
        run_record: RunRecord | None = None,
    ) -> None:
        _check_schedule(network, name)
        fresh = RunRecord(run or incarnation.to_bytes(RUN_BYTES), incarnation)
        super().__init__(network, name, incarnation)
        digest = data_digest(network, name, table)
        self._identity = Identity(self._neighborhood, digest, fresh, run_record)
        self._incarnation = incarnation
        self._termination: Termination | None = None
        self._model: Floats | None = None
        self._departed: set[str] = set()
        self._set_up(table, snapshot, run_record)

    def _set_up(self, table: Table, snapshot: Snapshot | None, saved: RunRecord | None) -> None:
        with self._starting():
            self._train(self._task_for(table), table.features, snapshot)
        # The largest messages: an opening, or the sums of a check, with a dense matrix each.
        self.frame_limit = 2**21 + 72 * (self.task.size + len(self.task.keys))

    def _task_for(self, table: Table) -> Task:
        return task_for(self._network, table)

    @contextmanager
    def _starting(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except BREAKDOWNS as error:
            reason = outcomes.failed(self._network, error).reason
            raise InputError(f"{self.name} cannot start: {reason}") from None

    def _train(self, task: Task, features: tuple[str, ...], snapshot: Snapshot | None) -> None:
        """Name the job with these columns, and start its trainer."""
        trainer = self._trainer_for(task, snapshot)
        trainer.start()
        self._trainer, settings = trainer, training_settings(self._network, task.keys)
        self._neighborhood.begin(settings, lambda: encode_columns(features))

    def _trainer_for(self, task: Task, snapshot: Snapshot | None) -> Trainer:
        place = self._neighborhood, self._identity, self._incarnation
        return Trainer(self._network, self.name, task, *place, snapshot, self._method)

    def _method(self, task: Task, saved: Snapshot | None) -> Method:
        return certified_method(self._network, self.name, self._neighborhood, task, saved)

    @property
    def task(self) -> Task:
        return self._trainer.task

    @property
    def steps(self) -> int:
        return self._trainer.steps

    @property
    def vector(self) -> Floats:
        return self._trainer.vector if self._model is None else self._model

    @property
    def run(self) -> str:
        return self._identity.run.hex()

    @property
    def run_record(self) -> RunRecord:
        is_complete = self.outcome is not None and self.outcome.status in COMPLETE
        return RunRecord(self._identity.run, self._identity.member.member_id, is_complete)

    @property
    def repeats(self) -> bool:
        """Whether it had finished this very run before it was started, and no other has begun."""
        return self._identity.repeats

    def snapshot(self) -> Snapshot | None:
        """What a checkpoint should hold, if there is anything worth one."""
        failed = self.outcome is not None and self.outcome.status == "failed"
        has_trained = self.steps or self._model is not None
        return self._trainer.snapshot() if has_trained and not failed else None

    def progress(self) -> Progress:
        schedule = self._trainer.schedule
        links = self._neighborhood.progress(lambda name: schedule.level(name) if schedule else None)
        known = schedule is not None and math.isfinite(schedule.disagreement)
        disagreement = schedule.disagreement if schedule and known else None
        threshold = rule.threshold if (rule := self._trainer.stop_rule) else None
        return Progress(self._phase(), self.steps, disagreement, links, threshold)

    def _phase(self) -> Phase:
        if self.outcome is not None:
            return "done"
        if self._neighborhood.having("unseen", "away") or not self.steps:
            return "waiting"
        rule = self._trainer.stop_rule
        return "checking" if rule and rule.pauses_training else "training"

    def _work(self) -> bool:
        self._end_if_idle()
        if self.outcome is not None:
            return False
        stepped = self._trainer.work(self._now)
        self._identity.spread()
        if (termination := self._trainer.termination) is not None:
            self._conclude(replace(termination, run=self._identity.run))
        return stepped

    def _end_if_idle(self) -> None:
        if self._now >= self._idle_until:
            self._end(Outcome("stopped", "no neighbor began a new run", 3, self._absent()))

    def _deadline(self) -> float:
        return min(self._trainer.deadline, self._idle_until)

    @property
    def _idle_until(self) -> float:
        """An agent that had finished stays for one timeout, in case a neighbor needs it."""
        return math.inf if self._identity.is_needed else self._network.links.timeout_seconds

    def _link_changed(self, neighbor: str) -> None:
        self._trainer.link_changed(neighbor)

    def _opened(self, neighbor: str) -> None:
        if self.outcome is None:
            self._identity.opened(neighbor)
            self._trainer.opened(neighbor)
        elif self._termination is not None:
            self._send_termination(neighbor, self._termination, whole=True)

    def _take(self, neighbor: str, message: Message) -> None:
        if message.kind == Kind.TERMINATION:
            if self.outcome is None:
                sizes = len(self._network.agents), len(self.vector)
                self._take_termination(neighbor, Termination.decode(message.body, *sizes))
            if self.outcome is not None:
                self._departed.add(neighbor)
        elif self.outcome is None and message.kind == Kind.JOIN:
            self._departed.discard(neighbor)
            if self._identity.receive(neighbor, message.body):
                text = f"{neighbor} is back with other rows; starting over what depends on them"
                self._neighborhood.report(Event("rows_changed", text, neighbor, warning=True))
        elif self.outcome is None:
            self._trainer.receive(neighbor, message, self._now)

    def _take_termination(self, neighbor: str, termination: Termination) -> None:
        same_run = neighbor in self._identity.neighbors or termination.run == self._identity.run
        included = termination.check and termination.members & self._own_bit
        if included and (accepted := self._trainer.accept(termination)):
            self._identity.settle(termination.run)
            self._conclude(accepted)
        elif included and self.repeats and termination.run == self._identity.run:
            self._departed.add(neighbor)  # This agent has stored that very model.
        elif included or not same_run:
            self._await_restart(neighbor, termination.run)
        elif termination.reason == Reason.FAILED:
            self._failed_elsewhere(neighbor, termination)
        else:
            self._departed.add(neighbor)
            if termination.reason != Reason.LEFT:  # It ended without this agent.
                self._neighborhood.give_up(neighbor)

    def _failed_elsewhere(self, neighbor: str, termination: Termination) -> None:
        self._terminate(outcomes.failed_elsewhere(self._network, termination), termination)

    def _await_restart(self, neighbor: str, run: bytes) -> None:
        self._identity.leave(run)
        self._neighborhood.await_restart(neighbor, self._now)
        left = Termination(Reason.LEFT, 0, run=self._identity.run)
        self._send_termination(neighbor, left, whole=True)
        text = f"{neighbor} has ended an earlier run, {run.hex()}; start it again"
        self._neighborhood.report(Event("earlier_run", text, neighbor))

    @property
    def _own_bit(self) -> int:
        return 1 << self._network.graph.index[self.name]

    def _fail(self, error: Exception) -> None:
        termination = Termination(Reason.FAILED, self._own_bit, run=self._identity.run)
        self._terminate(self._failure(error), termination)

    def _failure(self, error: Exception) -> Outcome:
        return outcomes.failed(self._network, error)

    def _conclude(self, termination: Termination) -> None:
        assert self._trainer.stop_rule is not None
        self._model = self._trainer.stop_rule.model(termination)
        self._terminate(self._trainer.outcome(termination), termination)

    def _terminate(self, outcome: Outcome, termination: Termination) -> None:
        if self.outcome is not None:
            return
        self._termination = termination
        self._end(outcome, linger=True)
        self._neighborhood.linger(self._identity.run)
        check = termination.check
        for neighbor in self._neighborhood.names:
            has_candidate = check and self._trainer.has_candidate(check, neighbor)
            self._send_termination(neighbor, termination, whole=not has_candidate)

    def _send_termination(self, neighbor: str, termination: Termination, *, whole: bool) -> None:
        if not whole:
            termination = replace(termination, candidate=None, seen_member=None)
        elif termination.check is not None:
            seen = self._trainer.seen_member(termination.check, neighbor)
            termination = replace(termination, seen_member=seen)
        self._neighborhood.send(neighbor, Kind.TERMINATION, termination.encode())

    def _is_awaited(self) -> bool:
        waiting = set(self._neighborhood.having("up", "away", "unseen")) - self._departed
        if self._termination is None or self._termination.check is None:
            return bool(waiting - set(self._neighborhood.having("unseen")))
        return bool(waiting - set(self._network.graph.outside(self._termination.members)))


def _check_schedule(network: Network, name: str) -> None:
    """These keys also serve `average`, so the network file alone cannot refuse them."""
    only_rounds = {
        "quantization.quantizer": network.quantization.quantizer not in ("symmetric", "none"),
        f"agents.{name}.activation": network.agent(name).activation != 1,
    }
    for key, is_set in only_rounds.items():
        if is_set and network.training.schedule != "rounds":
            raise InputError(f'{key}: this value needs training.schedule = "rounds"; set that')
