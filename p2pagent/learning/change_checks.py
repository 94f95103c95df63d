"""Two checks on a site's changes in local SGD: for divergence, and for being forgotten."""

import math

import numpy as np

from p2pagent.arrays import Floats, Singles
from p2pagent.errors import TrainingError
from p2pagent.learning.optimizer_hook import LocalUpdate

_MOST_GROWTH = 5  # of a gradient over the recent ones
_MOST_CUTS = 3  # in a row, of changes longer than the whole model
_DIVERGED = 50  # times the first gradient
_SMOOTHING = 1 / 8


class ChangeGuard:
    """Keeps a site whose loss explodes from taking the common model along.

    A change, divided by its steps and their learning rate, is about a gradient. So a schedule of
    learning rates does not look like divergence.
    """

    def __init__(self) -> None:
        self.has_diverged = False  # slowly enough to get into the common model
        self._first = self._first_length = self._recent = self._rate = 0.0
        self._cuts = 0

    def kept_share(self, update: LocalUpdate, length: float, weights: Singles, step: int) -> float:
        """The share of a change of this length that may count. Raises TrainingError."""
        rate, self._rate = max(update.learning_rate, self._rate, 1e-30), update.learning_rate
        gradient = length / (update.steps * rate)
        if not self._first:
            self._first, self._first_length = gradient, 1 + math.sqrt(weights @ weights)
        most = _MOST_GROWTH * self._recent or math.inf
        kept = most / gradient if gradient > most else 1.0
        self._cuts = self._cuts + 1 if kept < 1 and length > self._first_length else 0
        is_finite = update.buffers is None or np.isfinite(update.buffers).all()
        if not (is_finite and math.isfinite(length)) or self._cuts == _MOST_CUTS:
            raise TrainingError(
                f"the model is no longer finite, or has diverged, by step {step:,}; "
                "check this site's rows and its loss, or lower the learning rate"
            )
        if kept == 1 or not self._cuts:
            self._recent = max(kept * gradient, (1 - _SMOOTHING) * self._recent)
        if kept * gradient > _DIVERGED * self._first and kept * length > self._first_length / 2:
            self.has_diverged = True
        return kept


class ForgettingMeter:
    """How far the common model has moved against a site since that site's last step.

    The running mean of its changes points to what its rows ask for. It is only noise if the sites
    hold rows of one kind, and then the model does not move against it.
    """

    def __init__(self) -> None:
        self._mean: Floats | float = 0.0
        self._weights: Floats | float = 0.0
        self._squares, self._farthest, self._count = 0.0, 0.0, 0

    def observe(self, change: Floats, weights: Floats) -> None:
        self._count += 1
        smoothing = max(1 / self._count, _SMOOTHING)
        self._mean = self._mean + smoothing * (change - self._mean)
        self._squares += smoothing * (float(change @ change) - self._squares)
        self._weights, self._farthest = weights, 0.0

    def measure(self, weights: Floats) -> float:
        """The farthest so far, in changes of this site."""
        against = float(np.sum(self._mean * (self._weights - weights))) / (self._squares or 1)
        self._farthest = min(max(self._farthest, against), 1e6)
        return self._farthest
