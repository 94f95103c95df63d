"""The agents of local SGD: for an own loss, for the user's own program, and a relay for either."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from p2pagent.arrays import Floats
from p2pagent.comm.interface import Event, Outcome, Progress
from p2pagent.data.table import Table
from p2pagent.errors import ProtocolError, TrainingError
from p2pagent.jobs.agent import Agent
from p2pagent.jobs.local_sgd.job import LocalSgdJob
from p2pagent.jobs.local_sgd.schedule import LocalSgdSchedule
from p2pagent.jobs.relay import Relay
from p2pagent.jobs.schedule import own_random
from p2pagent.jobs.snapshot import Snapshot
from p2pagent.jobs.task import SiteTask, Task, TensorTask
from p2pagent.jobs.termination import Termination
from p2pagent.jobs.trainer import Method
from p2pagent.learning.loops import Loop, SteppedLoop
from p2pagent.learning.models.layout import Layout, State, TensorSpec
from p2pagent.learning.sgd import StochasticGradients
from p2pagent.limits import MAX_RELAY_WEIGHTS


class LocalSgdAgent(Agent):
    """It steps an own loss. A site that fails takes no other with it, as the rest can go on."""

    _loop: Loop | None = None

    def _method(self, task: Task, saved: Snapshot | None) -> Method:
        if self._network.local_sgd.pull is not None:
            text = "local_sgd.pull has no effect, as all sites hold one common model; remove it"
            self._neighborhood.report(Event("unused_key", text, warning=True))
        flat = Layout.of([TensorSpec("weights", (task.size,), is_trained=True)])
        layout = task.tensors if isinstance(task, TensorTask) else flat
        if isinstance(task, SiteTask):
            self._loop = self._stepped_loop(task, layout)
        self._schedule = LocalSgdSchedule(
            self._network, self.name, self._neighborhood, layout, self._loop, saved
        )
        self._job = LocalSgdJob(self._network, self.name, self._schedule, lambda: self.cutoff)
        return Method(self._schedule, self._job, interim=self._job.interim)

    def _stepped_loop(self, task: SiteTask, layout: Layout) -> Loop:
        """A site's share is that of its loss in the network's."""
        network, training, table = self._network, self._network.training, task.table
        assert training.optimizer is not None
        settings = training.optimizer, training.step_size, training.batch_size
        random, mean = own_random(network, self.name), network.model.reduction == "mean"
        weights = StochasticGradients(task.objective, task.start(), *settings, random, is_mean=mean)
        share = 1 if mean else len(table.targets)
        return SteppedLoop(weights, layout, network.steps_of(self.name), share, lambda: self._now)

    @property
    def steps(self) -> int:
        """The loop's, of which a poll may see many."""
        return self._loop.hook.steps if self._loop and self._loop.hook.is_ready else 0

    def progress(self) -> Progress:
        if (loop := self._loop) is None:
            return super().progress()
        noted = {"logged": loop.curves.latest(), "curves": loop.curves.points()}
        return replace(super().progress(), waited_seconds=loop.hook.waited_seconds, **noted)  # type: ignore[arg-type]

    def _failure(self, error: Exception) -> Outcome:
        refusal = self._job.refusal
        return Outcome("failed", refusal, 2) if refusal else super()._failure(error)

    def _failed_elsewhere(self, neighbor: str, termination: Termination) -> None:
        if self._job.refusal:
            self._fail(TrainingError())
            return
        self._departed.add(neighbor)
        self._neighborhood.give_up(neighbor)
        text = f"training failed at {neighbor}, whose result says why; going on without it"
        self._neighborhood.report(Event("lost", text, neighbor, warning=True))


class ProgramAgent(LocalSgdAgent):
    """The agent beside the user's own loop."""

    _loop: Loop

    def __init__(self, *arguments: Any, loop: Loop) -> None:
        self._loop = loop
        super().__init__(*arguments)

    def _task_for(self, table: Table) -> Task:
        return TensorTask(self._network, self._loop.tensors.catalog)

    def _train(self, task: Task, features: tuple[str, ...], snapshot: Snapshot | None) -> None:
        """The table's names are those of the checkpoint, which may have a wrapper's prefix."""
        super()._train(task, self._loop.tensors.catalog.descriptions, snapshot)

    @property
    def model(self) -> State | None:
        """The latest or best common state, once there is an outcome, if it has trained."""
        common, outcome = self._schedule.common, self.outcome
        if common is None or outcome is None or outcome.status == "failed":
            return None
        if outcome.digest:
            return common.state
        return common.at_best().state if common.steps else None

    @property
    def exact_buffers(self) -> Mapping[int, Floats]:
        """Those outside the state, by their places in the catalog."""
        return self._job.exact


class LocalSgdRelay(LocalSgdAgent, Relay):
    """It adds up what it passes on, and holds the common model for sites that join."""

    def _task_of(self, features: tuple[str, ...]) -> Task:
        if not self._network.model.is_external:
            return super()._task_of(features)
        try:
            layout = Layout.parse(features)
        except ValueError as error:
            raise ProtocolError(str(error)) from None
        if not 0 < layout.trained_size <= MAX_RELAY_WEIGHTS:
            raise ProtocolError("a model that is empty, or too large for a relay")
        return TensorTask(self._network, layout)
