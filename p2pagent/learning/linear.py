"""The objective of a linear model.

The flat weights are a matrix (outputs, features), row by row. An intercept is a last feature that
is always 1, and that l2 leaves out.
"""

import math
from collections.abc import Callable

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.curvature import Curvature, Dense, form_for
from p2pagent.learning.evidence import EPSILON, Evidence
from p2pagent.learning.losses import Loss

_LEAST_CURVATURE = 1e-6  # of a row, relative to its most: keeps a saturated model's steps finite


class LinearObjective:
    is_known = True

    def __init__(
        self, loss: Loss, rows: Floats, targets: Floats, l2: float, *, intercept: bool, mean: bool
    ) -> None:
        self.loss = loss
        self._rows = np.column_stack([rows, np.ones(len(rows))]) if intercept else rows
        self._targets = targets
        self._factor = 1 / len(rows) if mean else 1.0
        self.row_count, self._width = self._rows.shape
        self.size = loss.outputs * self._width
        self.form = form_for(loss.outputs, self._width)
        penalized = np.tile(np.arange(self._width) < rows.shape[1], loss.outputs)
        self.unpenalized: Integers = np.flatnonzero(~penalized)
        self._ridge = l2 * penalized
        self._squared_norms = np.einsum("ij,ij->i", self._rows, self._rows)

    def _scores(self, w: Floats, rows: Floats) -> Floats:
        return rows @ w.reshape(-1, self._width).T

    def start(self, random: np.random.Generator | None) -> Floats:
        return np.zeros(self.size) if random is None else random.standard_normal(self.size)

    def evaluate(self, w: Floats, batch: Integers | None = None) -> tuple[float, Floats]:
        chosen = slice(None) if batch is None else batch
        rows = self._rows[chosen]
        factor = self._factor * self.row_count / len(rows)
        value, slopes = self.loss.evaluate(self._scores(w, rows), self._targets[chosen])
        shrink = self._ridge * w
        return factor * value + float(shrink @ w) / 2, factor * (slopes.T @ rows).ravel() + shrink

    def curvature(self, w: Floats) -> Curvature:
        scores = self._scores(w, self._rows)
        least = _LEAST_CURVATURE * self.loss.steepest
        if self.form.width > self._width:
            floor = np.kron(np.eye(self.loss.outputs), least * self._rows.T @ self._rows)
            hessian = self._factor * (self.loss.hessian(scores, self._rows) + floor)
            return Dense(hessian + np.diag(self._ridge))
        heights = self._factor * (self.loss.traces(scores) / self.loss.outputs + least)
        rows = np.sqrt(heights)[:, None] * self._rows
        return self.form.kind.of_rows(rows, self._ridge[: self._width])

    def smoothness(self) -> float:
        top = largest_eigenvalue(lambda v: self._rows.T @ (self._rows @ v), self._width)
        return self._factor * self.loss.steepest * top + float(self._ridge.max())

    def evidence(self, w: Floats, coordinates: Integers) -> Evidence:
        scores, sizes = self._scores(w, self._rows), np.abs(self._rows, dtype=np.float64)
        heights = self._factor * self.loss.traces(scores)
        whole = len(coordinates) == self.size
        columns = self._rows if whole else np.ones((self.row_count, min(len(coordinates), 1)))
        block = self._factor * self.loss.hessian(scores, columns) + np.diag(
            self._ridge[coordinates]
        )
        # Rounding goes by the size of the terms, however much they cancel. A probability is
        # rounded relative to 1.
        slopes = abs(self.loss.evaluate(scores, self._targets)[1]) + (self.loss.reach > 0)
        terms = self._factor * (slopes.T @ sizes).ravel() + abs(self._ridge * w)
        score_terms = (self._scores(abs(w), sizes) ** 2).sum(axis=1)
        return Evidence(
            gradient=self.evaluate(w)[1],
            gradient_error=EPSILON * terms,
            block=block,
            score_error=EPSILON * math.sqrt(heights @ score_terms),
            trace=0.0 if whole else float(heights @ self._squared_norms),
            reach=self.loss.reach * math.sqrt(self._squared_norms.max()),
            white_reach=self.loss.reach * self._leverage(block) if whole else Evidence.white_reach,
        )

    def _leverage(self, hessian: Floats) -> float:
        """How far a row's scores can move, under a move of length 1 in this Hessian's norm."""
        root = Dense(hessian).inverse_factor.reshape(-1, self._width)
        white = self._rows @ np.linalg.qr(root).R.T
        return math.sqrt(np.einsum("ij,ij->i", white, white).max())


def largest_eigenvalue(apply: Callable[[Floats], Floats], size: int, steps: int = 100) -> float:
    """In magnitude, of a symmetric matrix, by power iteration."""
    vector = np.random.default_rng(0).standard_normal(size)
    value = 0.0
    for _ in range(steps):
        vector = apply(vector / np.linalg.norm(vector))
        if (value := float(np.linalg.norm(vector))) == 0:
            break
    return value
