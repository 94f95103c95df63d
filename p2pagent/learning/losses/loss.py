"""The losses of linear models, as functions of the scores.

scores   (rows, outputs)   rows @ weights.T
targets  (rows,)           a number, or the position of the label in `classes`

The bounds on rounding take `np.exp` to be within two units in the last place.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.learning.double_double import ROUNDOFF, DoubleDouble
from p2pagent.learning.losses.links import softmax

_HIGHEST_SCORE = 50.0  # The logarithm of the largest count is 35.


class Outputs(Protocol):
    """How a loss's outputs map to the user's model. It is all that a weight layout needs."""

    outputs: int
    contrast_error: float  # the relative error of `coefficients`, and of the norm that it keeps

    def coefficients(self, weights: Floats) -> Floats:
        """From (outputs, features) to the shape of scikit-learn's `coef_`."""


class Derivatives(Protocol):
    """What training needs."""

    max_curvature: float  # the largest eigenvalue that one row's Hessian in the scores can have
    is_shift_invariant: bool  # whether it depends only on score − target

    def evaluate(self, scores: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """Each row's loss, and its gradient in the scores."""

    def traces(self, scores: Floats) -> Floats:
        """The trace of each row's Hessian in the scores."""

    def hessian_roots(self, scores: Floats, rows: Floats) -> Iterator[Floats]:
        """Matrices A, such that the Hessian in the weights, output by output, is Σ AᵀA."""


class Certifiable(Protocol):
    """What the certificate needs besides."""

    self_concordance: float  # |f‴| ≤ this × f″, along a unit move of the scores

    def precise_slopes(self, scores: DoubleDouble, targets: Floats) -> tuple[DoubleDouble, Floats]:
        """The gradient at scores that rounding has moved, and a bound on each row's move."""

    def hessian_column(self, scores: Floats, output: int) -> Floats:
        """A column of each row's Hessian in the scores, to within a few roundoffs of its trace."""

    def margins(self, scores: Floats, targets: Floats) -> Floats:
        """Each row's margins. Along a move with no negative one, the loss falls for ever."""


class Loss(Outputs, Derivatives, Certifiable, Protocol):
    """A built-in loss. It may also be a `Regression`, or have `Classes`."""


@runtime_checkable
class Regression(Protocol):
    def fitting_scores(self, targets: Floats) -> Floats:
        """About the score that fits each row, which can be far from zero."""


@runtime_checkable
class Classes(Protocol):
    def absent(self, targets: Floats) -> int:
        """The classes with no row, as bits. For counts, 1 if none is above zero."""


class OneOutput:
    outputs = 1
    contrast_error = 0.0

    def coefficients(self, weights: Floats) -> Floats:
        return np.asarray(weights[0])


class _ScalarLoss(OneOutput, ABC):
    is_shift_invariant = False

    @abstractmethod
    def traces(self, scores: Floats) -> Floats: ...

    def hessian_roots(self, scores: Floats, rows: Floats) -> Iterator[Floats]:
        yield np.sqrt(self.traces(scores))[:, None] * rows

    def hessian_column(self, scores: Floats, output: int) -> Floats:
        return self.traces(scores)[:, None]


class Squared(_ScalarLoss):
    """½ (score − target)²."""

    max_curvature = 1.0
    is_shift_invariant = True
    self_concordance = 0.0

    def evaluate(self, scores: Floats, targets: Floats) -> tuple[Floats, Floats]:
        errors = scores - targets[:, None]
        return errors[:, 0] ** 2 / 2, errors

    def precise_slopes(self, scores: DoubleDouble, targets: Floats) -> tuple[DoubleDouble, Floats]:
        errors = scores + DoubleDouble.of(-targets[:, None])
        return DoubleDouble.sum_of(errors.high, errors.low), errors.error[:, 0]

    def fitting_scores(self, targets: Floats) -> Floats:
        return targets

    def margins(self, scores: Floats, targets: Floats) -> Floats:
        return -abs(scores)

    def traces(self, scores: Floats) -> Floats:
        return np.ones(len(scores))


class Logistic(_ScalarLoss):
    """log(1 + exp(−b × score)), where b is −1 for the first class and 1 for the second."""

    max_curvature = 0.25
    self_concordance = 1.0

    def evaluate(self, scores: Floats, targets: Floats) -> tuple[Floats, Floats]:
        signs = 2 * targets[:, None] - 1
        margins = signs * scores
        losses = np.logaddexp(0, -margins)
        return losses[:, 0], signs * np.expm1(-losses)

    def precise_slopes(self, scores: DoubleDouble, targets: Floats) -> tuple[DoubleDouble, Floats]:
        signs, odds = 2 * targets[:, None] - 1, np.exp(-abs(scores.high))
        misses = np.where(signs * scores.high > 0, odds, 1) / (1 + odds)
        slopes = DoubleDouble.of(-signs * misses, 9 * ROUNDOFF * misses + 1e-300)
        return slopes, scores.high_error[:, 0]

    def margins(self, scores: Floats, targets: Floats) -> Floats:
        return (2 * targets[:, None] - 1) * scores

    def absent(self, targets: Floats) -> int:
        return _absent(targets, 2)

    def traces(self, scores: Floats) -> Floats:
        odds = np.exp(-np.abs(scores[:, 0]))
        return np.asarray(odds / (1 + odds) ** 2)


class Binomial(Logistic):
    """log(1 + exp(score)) − target × score, where a target is a share of successes, rounded."""

    def evaluate(self, scores: Floats, targets: Floats) -> tuple[Floats, Floats]:
        odds, is_high = np.exp(-abs(scores)), scores > 0
        misses = np.where(is_high, 1 - targets[:, None], targets[:, None])
        slopes = np.where(is_high, 1, -1) * (misses - odds / (1 + odds))
        return (np.log1p(odds) + misses * abs(scores))[:, 0], slopes

    def precise_slopes(self, scores: DoubleDouble, targets: Floats) -> tuple[DoubleDouble, Floats]:
        slopes, is_share = self.evaluate(scores.high, targets)[1], targets[:, None] % 1 > 0
        errors = 12 * ROUNDOFF * (abs(slopes) + is_share) + 1e-300
        return DoubleDouble.of(slopes, errors), scores.high_error[:, 0]

    def margins(self, scores: Floats, targets: Floats) -> Floats:
        return np.where(targets[:, None] % 1 > 0, -abs(scores), super().margins(scores, targets))

    def absent(self, targets: Floats) -> int:
        return int(targets.min() == 1) | int(targets.max() == 0) << 1


class Poisson(_ScalarLoss):
    """exp(score) − target × score.

    Past _HIGHEST_SCORE it goes on as a parabola, so that a wild step overflows nothing. No proof
    rests on that part: a slope there comes with an error that fails any check.
    """

    max_curvature = math.inf
    self_concordance = 1.0

    def evaluate(self, scores: Floats, targets: Floats) -> tuple[Floats, Floats]:
        means, excess = self.traces(scores), np.maximum(scores[:, 0] - _HIGHEST_SCORE, 0)
        losses = means * (1 + excess + excess**2 / 2) - targets * scores[:, 0]
        return losses, (means * (1 + excess) - targets)[:, None]

    def precise_slopes(self, scores: DoubleDouble, targets: Floats) -> tuple[DoubleDouble, Floats]:
        means = self.traces(scores.high)[:, None]
        errors = np.where(scores.high > _HIGHEST_SCORE, 1e90, 5 * ROUNDOFF * means + 1e-300)
        return DoubleDouble.sum_of(means, -targets[:, None], errors), scores.high_error[:, 0]

    def fitting_scores(self, targets: Floats) -> Floats:
        return np.log(targets + 0.5)

    def margins(self, scores: Floats, targets: Floats) -> Floats:
        return np.where(targets[:, None] > 0, -abs(scores), -scores)

    def absent(self, targets: Floats) -> int:
        return int(not targets.any())

    def traces(self, scores: Floats) -> Floats:
        return np.exp(np.minimum(scores[:, 0], _HIGHEST_SCORE))


class Softmax:
    """logsumexp(logits) − the label's logit, with one output fewer than there are classes.

    Adding one number to every logit changes nothing, so at the optimum the classes' weights sum
    to zero. The outputs are coordinates in that subspace: logits = scores @ contrasts, whose rows
    are orthonormal. Norms and distances carry over, and the flat direction is gone.
    """

    max_curvature = 0.5
    is_shift_invariant = False
    self_concordance = math.sqrt(2)  # The logits' range is at most √2 times their norm.

    def __init__(self, classes: int) -> None:
        self.outputs = classes - 1
        counts = np.arange(1, classes)
        helmert = np.tri(classes - 1, classes)
        helmert[counts - 1, counts] = -counts
        self._contrasts: Floats = helmert / np.sqrt(counts * (counts + 1))[:, None]
        # An entry is off by 2 roundoffs, a product by `classes` more, and ‖|contrasts|‖ ≤ √classes.
        self.contrast_error = (classes + 6) * math.sqrt(classes) * ROUNDOFF

    def evaluate(self, scores: Floats, targets: Floats) -> tuple[Floats, Floats]:
        logits = self._contrasts.T @ scores.T  # A row for each class, along which numpy is quick.
        logits -= logits.max(axis=0)
        errors = np.exp(logits)
        totals, labels = errors.sum(axis=0), (targets.astype(np.intp), np.arange(len(scores)))
        errors /= totals
        errors[labels] -= 1
        return np.log(totals) - logits[labels], (self._contrasts @ errors).T

    def _probabilities(self, scores: Floats) -> Floats:
        return softmax(scores @ self._contrasts)

    def precise_slopes(self, scores: DoubleDouble, targets: Floats) -> tuple[DoubleDouble, Floats]:
        errors = self._probabilities(scores.high)
        labels = np.arange(len(errors)), targets.astype(np.intp)
        errors[labels] = 0
        errors[labels] = -errors.sum(axis=1)  # Unlike p − 1, this does not cancel.
        rounding = (3 * self.outputs + 14) * ROUNDOFF * abs(errors) @ abs(self._contrasts.T)
        drift = scores.high_error + 2 * self.contrast_error * abs(scores.high)
        return DoubleDouble.of(errors @ self._contrasts.T, rounding + 1e-300), drift.sum(axis=1)

    def margins(self, scores: Floats, targets: Floats) -> Floats:
        logits = scores @ self._contrasts
        return np.asarray(logits[np.arange(len(logits)), targets.astype(np.intp), None] - logits)

    def absent(self, targets: Floats) -> int:
        return _absent(targets, self.outputs + 1)

    def traces(self, scores: Floats) -> Floats:
        # Σ p (1 − p) is twice the sum of all products of two, which does not cancel.
        probabilities = self._probabilities(scores)
        return np.asarray(
            2 * (probabilities[:, 1:] * probabilities[:, :-1].cumsum(axis=1)).sum(axis=1)
        )

    def hessian_roots(self, scores: Floats, rows: Floats) -> Iterator[Floats]:
        # A row's Hessian is the covariance of the contrasts' columns under its probabilities.
        # Measured from the likeliest class, it keeps its digits when that is nearly certain.
        probabilities = self._probabilities(scores)
        likeliest = self._contrasts.T[probabilities.argmax(axis=1)]
        classes = list(zip(self._contrasts.T, probabilities.T[:, :, None], strict=True))
        mean = sum(probability * (column - likeliest) for column, probability in classes)
        for column, probability in classes:
            spread = np.sqrt(probability) * (column - likeliest - mean)
            yield (spread[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)

    def hessian_column(self, scores: Floats, output: int) -> Floats:
        probabilities, contrast = self._probabilities(scores), self._contrasts[output]
        spread = contrast - contrast[probabilities.argmax(axis=1), None]
        spread -= (probabilities * spread).sum(axis=1, keepdims=True)
        return np.asarray((probabilities * spread) @ self._contrasts.T)

    def coefficients(self, weights: Floats) -> Floats:
        return self._contrasts.T @ weights


def _absent(targets: Floats, classes: int) -> int:
    counts = np.bincount(targets.astype(np.intp), minlength=classes)
    return sum(1 << int(position) for position in np.flatnonzero(counts == 0))
