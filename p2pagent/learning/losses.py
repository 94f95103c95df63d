"""The losses of linear models, as functions of the scores.

scores   (rows, outputs)   rows @ weights.T
targets  (rows,)           a number, or the position of the label in `classes`
"""

import math
from typing import Protocol

import numpy as np

from p2pagent.arrays import Floats


class Loss(Protocol):
    outputs: int
    steepest: float  # the largest eigenvalue that one row's Hessian in the scores can have
    reach: float  # |third derivative| ≤ reach × second derivative, along a unit move of the scores

    def evaluate(self, scores: Floats, targets: Floats) -> tuple[float, Floats]:
        """The sum over the rows, and its gradient in the scores."""

    def traces(self, scores: Floats) -> Floats:
        """The trace of each row's Hessian in the scores."""

    def hessian(self, scores: Floats, rows: Floats) -> Floats:
        """The Hessian in the weights, flattened output by output."""

    def coefficients(self, weights: Floats) -> Floats:
        """From (outputs, features) to the shape of scikit-learn's `coef_`."""

    def predict(self, scores: Floats) -> Floats: ...


class _OneOutput:
    outputs = 1

    def traces(self, scores: Floats) -> Floats:
        return np.ones(len(scores))

    def hessian(self, scores: Floats, rows: Floats) -> Floats:
        return (rows.T * self.traces(scores)) @ rows

    def coefficients(self, weights: Floats) -> Floats:
        return np.asarray(weights[0])


class Squared(_OneOutput):
    """½ (score − target)²."""

    steepest = 1.0
    reach = 0.0

    def evaluate(self, scores: Floats, targets: Floats) -> tuple[float, Floats]:
        errors = scores - targets[:, None]
        return float(np.vdot(errors, errors)) / 2, errors

    def predict(self, scores: Floats) -> Floats:
        return scores[:, 0]


class Logistic(_OneOutput):
    """log(1 + exp(−b × score)), where b is −1 for the first class and 1 for the second."""

    steepest = 0.25
    reach = 1.0

    def evaluate(self, scores: Floats, targets: Floats) -> tuple[float, Floats]:
        signs = 2 * targets[:, None] - 1
        margins = signs * scores
        losses = np.logaddexp(0, -margins)
        return float(losses.sum()), signs * np.expm1(-losses)

    def traces(self, scores: Floats) -> Floats:
        odds = np.exp(-np.abs(scores[:, 0]))
        return np.asarray(odds / (1 + odds) ** 2)

    def predict(self, scores: Floats) -> Floats:
        return (scores[:, 0] > 0).astype(np.float64)


class Softmax:
    """logsumexp(logits) − the label's logit, with one output fewer than there are classes.

    Adding one number to every logit changes nothing, so at the optimum the classes' weights sum
    to zero. The outputs are coordinates in that subspace: logits = scores @ contrasts, whose rows
    are orthonormal. Norms and distances carry over, and the flat direction is gone.
    """

    steepest = 0.5
    reach = math.sqrt(2)  # The logits' range is at most √2 times their norm.

    def __init__(self, classes: int) -> None:
        self.outputs = classes - 1
        counts = np.arange(1, classes)
        helmert = np.tri(classes - 1, classes)
        helmert[counts - 1, counts] = -counts
        self._contrasts: Floats = helmert / np.sqrt(counts * (counts + 1))[:, None]

    def _log_probabilities(self, scores: Floats) -> Floats:
        logits = scores @ self._contrasts
        logits -= logits.max(axis=1, keepdims=True)
        return np.asarray(logits - np.log(np.exp(logits).sum(axis=1, keepdims=True)))

    def evaluate(self, scores: Floats, targets: Floats) -> tuple[float, Floats]:
        logs = self._log_probabilities(scores)
        labels = np.arange(len(scores)), targets.astype(np.intp)
        errors = np.exp(logs)
        errors[labels] -= 1
        return -float(logs[labels].sum()), errors @ self._contrasts.T

    def traces(self, scores: Floats) -> Floats:
        chances = np.exp(self._log_probabilities(scores))
        return np.asarray((chances * (1 - chances)).sum(axis=1))

    def hessian(self, scores: Floats, rows: Floats) -> Floats:
        # A row's Hessian is the covariance of the contrasts' columns under its probabilities.
        # Summed about the mean, it stays positive when one probability is nearly 1.
        chances = np.exp(self._log_probabilities(scores))
        mean = chances @ self._contrasts.T
        size = self.outputs * rows.shape[1]
        total = np.zeros((size, size))
        for column, chance in zip(self._contrasts.T, chances.T, strict=True):
            spread = np.sqrt(chance)[:, None] * (column - mean)
            root = (spread[:, :, None] * rows[:, None, :]).reshape(len(rows), size)
            total += root.T @ root
        return total

    def coefficients(self, weights: Floats) -> Floats:
        return self._contrasts.T @ weights

    def predict(self, scores: Floats) -> Floats:
        return np.asarray((scores @ self._contrasts).argmax(axis=1), np.float64)
