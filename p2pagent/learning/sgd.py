"""Plain SGD and Adam on an objective's mini-batches, as a training loop that the agent steps."""

from typing import Literal

import numpy as np

from p2pagent.arrays import Floats, Singles
from p2pagent.learning.models.layout import State
from p2pagent.learning.objective import Cost

Optimizer = Literal["sgd", "adam"]

_USUAL_RATES = {"sgd": 0.05, "adam": 1e-3}
_USUAL_BATCH = 32
_MOMENTUM, _MEMORY, _EPSILON = 0.9, 0.999, 1e-8  # Adam's, as published


class StochasticGradients:
    """`Weights` that can take a step. The gradient is the mean over a batch's rows."""

    def __init__(
        self,
        objective: Cost,
        start: Floats,
        optimizer: Optimizer,
        rate: float | None,
        batch_size: int | None,
        random: "np.random.Generator",
        *,
        is_mean: bool = False,
    ) -> None:
        """`is_mean` says that the objective already averages over its rows."""
        self._divisor = 1 if is_mean else objective.row_count
        self._objective, self._random = objective, random
        self._is_adam, self._rate = optimizer == "adam", rate or _USUAL_RATES[optimizer]
        self._batch_size = min(batch_size or _USUAL_BATCH, objective.row_count)
        self.batch_share = self._batch_size / objective.row_count
        self._order = np.zeros(0, np.int64)  # what is left of this pass over the rows
        self._w = start.astype(np.float64)
        self._mean, self._square, self._steps = np.zeros(len(start)), np.zeros(len(start)), 0

    def step(self) -> None:
        if len(self._order) < self._batch_size:
            self._order = self._random.permutation(self._objective.row_count)
        batch, self._order = np.split(self._order, [self._batch_size])
        move = self._objective.evaluate(self._w, batch)[1] / self._divisor
        if self._is_adam:
            self._steps += 1
            self._mean += (1 - _MOMENTUM) * (move - self._mean)
            self._square += (1 - _MEMORY) * (move**2 - self._square)
            divisors = np.sqrt(self._square / (1 - _MEMORY**self._steps)) + _EPSILON
            move = self._mean / (1 - _MOMENTUM**self._steps) / divisors
        self._w = self._w - self._rate * move

    def trained(self) -> Singles:
        return self._w.astype(np.float32)

    def buffers(self) -> Singles:
        return np.zeros(0, np.float32)

    def write(self, state: State) -> None:
        self._w = state.trained.astype(np.float64)

    def shift(self, source: Singles, target: Singles) -> None:
        self._w = self._w - source + target

    def moments(self) -> Singles | None:
        if not self._steps:
            return None
        return (self._square / (1 - _MEMORY**self._steps)).astype(np.float32)

    def set_moments(self, moments: Singles, least_share: float) -> None:
        self._square = np.maximum((1 - _MEMORY**self._steps) * moments, least_share * self._square)

    def learning_rate(self) -> float:
        return self._rate

    def momentum(self) -> float:
        return _MOMENTUM * self._is_adam
