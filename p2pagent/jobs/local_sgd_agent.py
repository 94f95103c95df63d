"""The agent for local SGD: of an own loss, or of the user's own program."""

from typing import Any, cast

from p2pagent.arrays import Singles
from p2pagent.comm.interface import Event
from p2pagent.data.table import Table
from p2pagent.jobs.agent import Agent
from p2pagent.jobs.local_sgd.agreement import Agreement
from p2pagent.jobs.local_sgd.schedule import LocalSgdSchedule, Loop
from p2pagent.jobs.schedule import own_random
from p2pagent.jobs.snapshot import Snapshot
from p2pagent.jobs.task import Task, TensorTask
from p2pagent.jobs.termination import Termination
from p2pagent.jobs.trainer import Method
from p2pagent.learning.models.layout import Layout, TensorSpec
from p2pagent.learning.optimizer_hook import OptimizerHook
from p2pagent.learning.sgd import StochasticGradients


class LocalSgdAgent(Agent):
    """A site that fails takes no other with it, as the rest can still agree."""

    def __init__(self, *arguments: Any, loop: Loop | None = None) -> None:
        self._loop = loop
        super().__init__(*arguments)

    def _task_for(self, table: Table) -> Task:
        loop = self._loop
        return TensorTask(self._network, loop.layout) if loop else super()._task_for(table)

    def _method(self, task: Task, saved: Snapshot | None) -> Method:
        network, self._running = self._network, self._loop or self._own_loop(task)
        schedule = LocalSgdSchedule(network, self.name, self._neighborhood, self._running, saved)
        return Method(schedule, Agreement(network, schedule))

    def _own_loop(self, task: Task) -> Loop:
        network, objective = self._network, task.objective
        training, random = network.training, own_random(network, self.name)
        assert training.optimizer is not None
        settings = training.optimizer, training.step_size, training.batch_size, random
        weights = StochasticGradients(objective, task.start(), *settings)
        layout = Layout.of([TensorSpec("weights", (task.size,), is_trained=True)])
        return Loop(layout, OptimizerHook(weights), weights.step, network.steps_of(self.name))

    @property
    def steps(self) -> int:
        """The loop's, of which a poll may see many."""
        return self._running.hook.steps if self._trainer.steps else 0

    @property
    def model(self) -> Singles | None:
        """The state that the sites have agreed on."""
        return cast(Singles | None, self._model)

    def _failed_elsewhere(self, neighbor: str, termination: Termination) -> None:
        self._departed.add(neighbor)
        self._neighborhood.give_up(neighbor)
        text = f"training failed at {neighbor}, whose result says why; going on without it"
        self._neighborhood.report(Event("lost", text, neighbor, warning=True))
