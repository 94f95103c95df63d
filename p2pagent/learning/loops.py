"""The training loops of local SGD: the user's own, and one that the agent steps itself."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from p2pagent.arrays import Floats, Singles
from p2pagent.errors import TrainingError
from p2pagent.learning.curves import Curves
from p2pagent.learning.models.layout import Layout
from p2pagent.learning.optimizer_hook import OptimizerHook
from p2pagent.learning.sgd import StochasticGradients
from p2pagent.learning.validation import Validator


class Tensors:
    """What an agent may ask about a loop's tensors, in any thread. These keep their roles."""

    def __init__(self, catalog: Layout) -> None:
        self.catalog, self.roles = catalog, catalog.part().roles
        self.stepped_size = catalog.trained_size  # the weights that the optimizers now move
        # Both by their places in the catalog:
        self.hashes: Mapping[int, bytes] = {}  # of those that were frozen at first
        self.exact: Mapping[int, Floats] = {}  # once the loop has ended: buffers outside the state

    def first_values(self, name: str) -> Singles:
        """A frozen tensor's, as they were before any step."""
        return np.zeros(0, np.float32)


class Loop:
    """A loop in a thread of its own. `weight` is the site's share, in any unit that all use."""

    batch_share = 0.0  # of the site's rows in a step, if the agent knows that

    def __init__(
        self,
        hook: OptimizerHook,
        tensors: Tensors,
        weight: float = 1.0,
        validator: Validator | None = None,
    ) -> None:
        self.hook, self.tensors, self.weight, self.validator = hook, tensors, weight, validator
        self.curves, self._seen_steps = Curves(), 0
        self.has_stalled = False  # Validation has shown no gain for as long as the sites allow.

    def advance(self, now: float, *, may_step: bool) -> bool:
        """Returns whether the loop has stepped since the last call. Raises TrainingError."""
        if self.hook.failure is not None:
            raise TrainingError(self.hook.failure)
        seen, self._seen_steps = self._seen_steps, self.hook.steps * self.hook.is_ready
        return self._seen_steps > seen

    def deadline(self, next_step_at: float) -> float:
        """The loop wakes the agent when it has something to report."""
        return math.inf


class SteppedLoop(Loop):
    """A loop that takes one step in each of the agent's polls, until it has taken `steps`."""

    def __init__(
        self,
        weights: StochasticGradients,
        layout: Layout,
        steps: int,
        weight: float,
        clock: Callable[[], float],
    ) -> None:
        super().__init__(OptimizerHook(weights, clock), Tensors(layout), weight)
        self._weights, self._steps, self._has_ended = weights, steps, False
        self.batch_share = weights.batch_share

    def advance(self, now: float, *, may_step: bool) -> bool:
        if not may_step or now < self.deadline(0.0):
            return False
        hook = self.hook
        if stepped := hook.steps < self._steps:
            hook.follow()
            self._weights.step()
            hook.stepped(is_last=hook.steps + 1 == self._steps)
        else:
            hook.finish()
        self._has_ended = hook.steps >= self._steps
        return stepped

    def deadline(self, next_step_at: float) -> float:
        is_running = self.hook.is_ready and not self._has_ended
        return max(next_step_at, self.hook.resumes_at) if is_running else math.inf
