"""The relay: an agent without rows, through which sites that only dial out reach each other.

wait until a neighbor tells the columns; no link is up meanwhile, as no job is named
be the ordinary agent for those columns, with the cost f = 0
"""

from p2pagent.comm import Kind, Message, Reader
from p2pagent.comm.interface import Event, Outcome
from p2pagent.data.table import Table
from p2pagent.errors import InputError
from p2pagent.jobs import outcomes
from p2pagent.jobs.agent import Agent
from p2pagent.jobs.codecs.columns import read_columns
from p2pagent.jobs.identity import RunRecord
from p2pagent.jobs.snapshot import Snapshot
from p2pagent.jobs.task import Task, TensorTask
from p2pagent.learning.models.layout import Layout
from p2pagent.limits import MAX_RELAY_FRAME_BYTES


class Relay(Agent):
    """An `Agent` whose table is empty. Until it knows the columns, its model has no weights."""

    def _set_up(self, table: Table, snapshot: Snapshot | None, saved: RunRecord | None) -> None:
        self.frame_limit, self._saved = MAX_RELAY_FRAME_BYTES, snapshot
        self._resumed_run = saved.run if saved and not saved.finished else b""
        self._trainer = self._trainer_for(TensorTask(self._network, Layout(())), None)

    def _take(self, neighbor: str, message: Message) -> None:
        if message.kind != Kind.OUTLINE:
            super()._take(neighbor, message)
            return
        reader = Reader(message.body)
        # After a run that has ended, the next may have other columns.
        if reader.blob() in (b"", self._resumed_run) and not (self.outcome or self.task.size):
            try:
                self._learn(read_columns(reader), neighbor)
            except InputError as error:
                self._end(Outcome("failed", str(error), 2, self._absent()))

    def _learn(self, features: tuple[str, ...], source: str) -> None:
        with self._starting():
            task = self._task_of(features)
            self._train(task, features, self._saved)
        self._saved = None
        what = "tensors" if self._network.model.is_external else "columns"
        text = f"took the names of {len(features):,} {what} from {source}"
        self._neighborhood.report(Event("columns", text, source))
        for neighbor in self._neighborhood.having("lost"):
            self._trainer.link_changed(neighbor)

    def _task_of(self, features: tuple[str, ...]) -> Task:
        return Task(self._network, features)

    def _work(self) -> bool:
        stepped = super()._work()
        if self._trainer.comm.is_stranded:
            self._end(outcomes.stranded(self._network))
        return stepped

    def _deadline(self) -> float:
        return 0.0 if self._trainer.comm.is_stranded else super()._deadline()
