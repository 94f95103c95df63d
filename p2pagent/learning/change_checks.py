"""Two checks on a site's changes in local SGD: for divergence, and for being forgotten."""

import math
from typing import NamedTuple

import numpy as np

from p2pagent import heuristics
from p2pagent.arrays import Floats, Singles
from p2pagent.errors import TrainingError
from p2pagent.learning.models.layout import pieces
from p2pagent.learning.optimizer_hook import LocalUpdate

_ALWAYS_SAFE, _STEEP = 0.1, 3  # times the first gradient
_MOST_EXPLOSIONS = 3  # in a row
_EARLY_CHANGES = 3
_MOST_SWELLING, _MOST_NARROWING = 10, 10  # since those: of the model, and of a change's breadth
_RESOLVED = 1e-4  # of the model's length; float32 rounds much of a shorter change away
_SMOOTHING = 1 / 8
_BEYOND_NOISE = 0.5  # of a change's square; the mean of noise has a quarter at most


class Extent(NamedTuple):
    """Of a change."""

    length: float
    breadth: float  # about the number of weights that it moves

    @classmethod
    def of(cls, update: LocalUpdate) -> "Extent":
        squares = magnitudes = 0.0
        for place in pieces(len(update.weights)):
            part = update.weights[place] - update.anchor[place]
            squares += float(part @ part)
            magnitudes += float(np.abs(part, out=part).sum())
        return cls(math.sqrt(squares), magnitudes * magnitudes / (squares or 1))


class ChangeGuard:
    """Keeps a site whose loss jumps from taking the common model along, and notices divergence.

    A change, divided by its steps and their learning rate, is about a gradient. So a schedule of
    learning rates does not look like a jump. The further a gradient exceeds the recent ones, the
    shorter is the change that counts: one such jump can kill most of a net's ReLUs.
    """

    def __init__(self) -> None:
        self._first = self._recent = self._rate = 0.0
        self._early_size = self._early_breadth = self._breadth = 0.0
        self._changes = self._explosions = 0
        self._has_swollen = False

    @property
    def has_diverged(self) -> bool:
        """The model has swollen as it swung, or its units are dead, so that few weights move."""
        return self._has_swollen or _MOST_NARROWING * self._breadth < self._early_breadth

    def kept_share(self, update: LocalUpdate, extent: Extent, weights: Singles, step: int) -> float:
        """The share of the change that may count. Raises TrainingError."""
        rate, self._rate = max(update.learning_rate, self._rate, 1e-30), update.learning_rate
        gradient = extent.length / (update.steps * rate)
        self._first = self._first or gradient
        size, is_steep = 1 + math.sqrt(weights @ weights), gradient > _STEEP * self._first
        self._explosions = self._explosions + 1 if is_steep and extent.length > 2 * size else 0
        is_finite = update.buffers is None or np.isfinite(update.buffers).all()
        if not (is_finite and math.isfinite(gradient)) or self._explosions == _MOST_EXPLOSIONS:
            raise TrainingError(
                f"the model is no longer finite, or has diverged, by step {step:,}; "
                "check this site's rows and its loss, or lower the learning rate"
            )
        if extent.length < _RESOLVED * size:
            return 1.0
        self._watch(extent, size, is_steep=gradient > self._first)
        usual = max(self._recent or gradient, _ALWAYS_SAFE * self._first)
        allowed = min(gradient, heuristics.GRADIENT_GROWTH * usual)
        self._recent = max(allowed, (1 - _SMOOTHING) * self._recent)
        return (allowed / gradient) ** 2

    def _watch(self, extent: Extent, size: float, *, is_steep: bool) -> None:
        self._changes += 1
        self._breadth += max(1 / self._changes, _SMOOTHING) * (extent.breadth - self._breadth)
        if self._changes <= _EARLY_CHANGES:
            self._early_size, self._early_breadth = size, self._breadth
        swings = is_steep and extent.length > size / 5
        self._has_swollen |= swings and size > _MOST_SWELLING * self._early_size


class ForgettingMeter:
    """How far the common model has moved against a site since that site's last step.

    The running mean of its changes points to what its rows ask for. It is only noise if the sites
    hold rows of one kind, and then the model does not move against it.

    Early in a run, a part of that mean is what all sites ask for. The model goes on that way, which
    would hide what it forgets. So a site that has finished leaves that part out, as far as the rest
    is more than noise.
    """

    def __init__(self) -> None:
        self._mean: Floats | float = 0.0
        self._weights: Floats | float = 0.0
        self._common: Floats | float = 0.0  # the running mean of the model's moves
        self._squares, self._farthest, self._count = 0.0, 0.0, 0
        self._sample = slice(0)

    def observe(self, change: Floats, weights: Singles, sample: slice) -> None:
        """`change` is that of the sample, which is another once more tensors train."""
        if sample != self._sample:
            self._sample, self._mean, self._common, self._count = sample, 0.0, 0.0, 0
        self._count += 1
        smoothing = max(1 / self._count, _SMOOTHING)
        self._mean = self._mean + smoothing * (change - self._mean)
        self._squares += smoothing * (float(change @ change) - self._squares)
        earlier, self._weights, self._farthest = self._weights, weights[sample].astype(float), 0.0
        if self._count > 1:
            self._common = self._common + smoothing * (self._weights - earlier - self._common)

    def measure(self, weights: Singles, *, has_finished: bool) -> float:
        """The farthest so far, in changes of this site."""
        wanted = self._own_mean() if has_finished else self._mean
        back = self._weights - weights[self._sample].astype(np.float64)
        against = _dot(wanted, back) / (self._squares or 1)
        self._farthest = min(max(self._farthest, against), 1e6)
        return self._farthest

    def _own_mean(self) -> Floats | float:
        mean, common = self._mean, self._common
        shared = max(_dot(mean, common), 0.0) / (_dot(common, common) or 1) * common
        own_share = _dot(mean - shared, mean - shared) / (self._squares or 1)
        return mean - min(own_share / _BEYOND_NOISE, 1.0) * shared


def _dot(a: Floats | float, b: Floats | float) -> float:
    return float(np.sum(a * b))
