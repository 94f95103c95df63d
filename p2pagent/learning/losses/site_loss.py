"""A loss on one site's rows, as a function of their products with the model.

It is all that a linear model's objective and its certificate know of a loss. The rows may count
one by one (rows.py), or against each other (cox.py).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.learning.double_double import DoubleDouble
from p2pagent.learning.models.design import DesignMatrix

ALL = slice(None)


class Responses(NamedTuple):
    """What a loss needs of the rows beside their features. `Table` explains each."""

    targets: Floats
    weights: Floats | None = None
    offsets: Floats | None = None
    trials: Floats | None = None
    times: Floats | None = None
    strata: Integers | None = None

    @property
    def row_weights(self) -> Floats:
        return np.ones(len(self.targets)) if self.weights is None else self.weights


class PreciseGradient(NamedTuple):
    gradient: DoubleDouble
    scores: Floats  # rounded
    drift: float  # how far rounding can have moved a score
    score_error: float  # Σ drift² × curvature at most, where the gradient's error leaves that out


class SiteLoss(ABC):
    """A score is a product, plus the row's offset, plus `shift`: the part of the intercept that
    the weights leave out. Row weights are above zero.
    """

    outputs = 1
    # The Hessian changes by at most exp(this × the longest move of a row's scores).
    self_concordance: float

    def __init__(self, responses: Responses, shift: float = 0.0) -> None:
        self.targets, self.weights, offsets = responses[:3]
        self._offsets: DoubleDouble | None = None
        if offsets is not None or shift:
            own = np.zeros(len(self.targets)) if offsets is None else offsets
            self._offsets = DoubleDouble.sum_of(own[:, None], np.array(shift))

    def scores(self, products: Floats, at: Integers | slice = ALL) -> Floats:
        return products if self._offsets is None else products + self._offsets.high[at]

    def _precise_scores(self, products: DoubleDouble, at: slice) -> DoubleDouble:
        if (offsets := self._offsets) is None:
            return products
        return products + DoubleDouble(offsets.high[at], offsets.low[at], offsets.error[at])

    def weighted(self, values: Floats, at: Integers | slice = ALL) -> Floats:
        """The values times the rows' weights. They have an entry or a row for each row."""
        return values if self.weights is None else (values.T * self.weights[at]).T

    @property
    def total_weight(self) -> float:
        """The sum of the row weights, rounded once."""
        return len(self.targets) if self.weights is None else math.fsum(self.weights)

    @cached_property
    def usual_curvature(self) -> float:
        return float(self.most_curvatures().mean())

    @abstractmethod
    def evaluate(self, products: Floats, at: Integers | slice = ALL) -> tuple[float, Floats]:
        """The sum over these rows, and its gradient in their products."""

    @abstractmethod
    def traces(self, scores: Floats) -> Floats:
        """A number for each row. As a diagonal, they are above the Hessian in the scores."""

    @abstractmethod
    def most_curvatures(self) -> Floats:
        """About the most that `traces` come to in training."""

    @abstractmethod
    def output_roots(self, scores: Floats) -> Iterator[Floats]:
        """Matrices (rows, outputs) whose outer products add up to about each row's Hessian."""

    @abstractmethod
    def hessian_roots(
        self, scores: Floats, design: DesignMatrix, columns: Integers | None = None
    ) -> Iterator[Floats]:
        """Matrices A, such that the Hessian in these columns' weights is Σ AᵀA."""

    def root_errors(self, design: DesignMatrix, columns: Integers | None) -> Floats | float:
        """The length of each column's error in those roots, beyond a few roundoffs of its own."""
        return 0.0

    @abstractmethod
    def precise_gradient(
        self, design: DesignMatrix, weights: Floats, *, with_drift: bool
    ) -> PreciseGradient:
        """`with_drift` asks for the scores' rounding in the gradient's error, entry by entry."""

    @abstractmethod
    def margins(self, products: Floats) -> Floats:
        """Along a move with no negative margin and a positive one, the loss falls for ever."""

    def absent_classes(self) -> int:
        """As `Classes.absent`."""
        return 0

    def row_gradients(self, products: Floats, design: DesignMatrix) -> Iterator[Floats]:
        """Each row's part in the gradient of one output, in order: its derivative in the weight."""
        slopes = self.evaluate(products)[1]
        return (slopes[chunk] * rows for chunk, rows in design.chunks())


def curvature_growth(self_concordance: float, drift: float) -> float:
    """How much the Hessian can change, relatively, while the scores move this far."""
    exponent = self_concordance * drift
    return math.expm1(exponent) if exponent < 100 else math.inf
