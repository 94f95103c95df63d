"""A loss that is a sum over one site's rows, with their targets, weights and offsets."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.learning.double_double import DoubleDouble
from p2pagent.learning.losses.loss import Classes, Loss, Regression
from p2pagent.learning.losses.site_loss import (
    ALL,
    PreciseGradient,
    Responses,
    SiteLoss,
    curvature_growth,
)
from p2pagent.learning.models.design import DesignMatrix

_MOST_DRIFT = 0.1  # Within it, twice a row's own curvature can stand in for the loss's most.


def fitting_scores(loss: object, targets: Floats) -> Floats:
    """About the score that fits each row. It is 0 unless the loss is a `Regression`."""
    return loss.fitting_scores(targets) if isinstance(loss, Regression) else np.zeros(len(targets))


class RowLoss(SiteLoss):
    """Σ weight × loss(score, target)."""

    def __init__(self, loss: Loss, responses: Responses, shift: float = 0.0) -> None:
        super().__init__(responses, shift)
        self.loss, self.outputs, self.self_concordance = loss, loss.outputs, loss.self_concordance

    def _rooted(self, rows: Floats, at: slice = ALL) -> Floats:
        return rows if self.weights is None else rows * np.sqrt(self.weights[at, None])

    def evaluate(self, products: Floats, at: Integers | slice = ALL) -> tuple[float, Floats]:
        if self.loss.is_shift_invariant:  # A large offset would round the products away.
            losses, slopes = self.loss.evaluate(products, self._shifted_targets[at])
        else:
            losses, slopes = self.loss.evaluate(self.scores(products, at), self.targets[at])
        return float(self.weighted(losses, at).sum()), self.weighted(slopes, at)

    @cached_property
    def _shifted_targets(self) -> Floats:
        return self.targets if self._offsets is None else self.targets - self._offsets.high[:, 0]

    def traces(self, scores: Floats, at: slice = ALL) -> Floats:
        return self.weighted(self.loss.traces(scores), at)

    def output_roots(self, scores: Floats) -> Iterator[Floats]:
        return self.loss.hessian_roots(scores, self._rooted(np.ones((len(scores), 1))))

    def hessian_roots(
        self, scores: Floats, design: DesignMatrix, columns: Integers | None = None
    ) -> Iterator[Floats]:
        for chunk, rows in design.chunks(columns):
            yield from self.loss.hessian_roots(scores[chunk], self._rooted(rows, chunk))

    def precise_gradient(
        self, design: DesignMatrix, weights: Floats, *, with_drift: bool
    ) -> PreciseGradient:
        rounded, moves = [], []

        def slopes_at(products: DoubleDouble, at: slice) -> DoubleDouble:
            scores = self._precise_scores(products, at)
            slopes, drift = self.loss.precise_slopes(scores, self.targets[at])
            slopes = slopes if self.weights is None else slopes * self.weights[at, None]
            rounded.append(scores.high)
            moves.append(drift)
            if not (with_drift and drift.any()):
                return slopes
            growth = 1.001 + curvature_growth(self.self_concordance, drift.max())
            return slopes.widened((growth * self.traces(scores.high, at) * drift)[:, None])

        gradient = design.precise_gradient(weights, slopes_at)
        scores, drifts = np.concatenate(rounded), np.concatenate(moves)
        energy = 0.0 if with_drift else self._drift_energy(scores, drifts)
        return PreciseGradient(gradient, scores, float(drifts.max()), energy)

    def _drift_energy(self, scores: Floats, drifts: Floats) -> float:
        if math.isfinite(self.loss.max_curvature):
            return self.loss.max_curvature * float(self.weighted(drifts) @ drifts)
        if not self.self_concordance * drifts.max() < _MOST_DRIFT:
            return math.inf
        return 2 * float(self.traces(scores) @ drifts**2)

    def margins(self, products: Floats) -> Floats:
        return self.loss.margins(products, self.targets)

    def absent_classes(self) -> int:
        return self.loss.absent(self.targets) if isinstance(self.loss, Classes) else 0

    def most_curvatures(self) -> Floats:
        """Each row's largest curvature. If unbounded, twice that at a close fit or at the start."""
        if math.isfinite(self.loss.max_curvature):
            return self.weighted(np.full(len(self.targets), self.loss.max_curvature))
        fitting = fitting_scores(self.loss, self.targets)[:, None]
        return 2 * self.traces(np.maximum(fitting, self.scores(0 * fitting)))
