"""Calibration: the small regressions of some rows' outcomes on a model's own scores.

The *intercept* is what the scores lack on the whole, with their slope held at 1. The *slope* is
that of a regression which also has an intercept. A Cox model has only the slope.
"""

from collections.abc import Sequence

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.learning.basis import Basis
from p2pagent.learning.losses.site_loss import SiteLoss
from p2pagent.learning.models.design import DenseDesign

_MOST_STEPS = 40
_SETTLED = 1e-10  # a step, relative to the point or to 1
_SINGULAR = 1e-12


class Calibration:
    """One site's sums. `loss` has the scores as offsets, and all sites share `mean` and `spread`.

    A point is what to add to the scores: a multiple of their standard scores, and a constant.
    """

    def __init__(self, loss: SiteLoss, scores: Floats, mean: float, spread: float) -> None:
        basis = Basis(np.array([mean]), np.array([spread or 1.0]), np.ones(1), intercept=True)
        self._loss, self._design = loss, DenseDesign(scores[:, None], np.arange(1), basis)

    def sums(self, point: Sequence[float]) -> list[float]:
        """The cost, the gradient and the Hessian."""
        products = self._design.times(np.array([point]))
        cost, slopes = self._loss.evaluate(products)
        roots = self._loss.hessian_roots(self._loss.scores(products), self._design)
        hessian = sum((root.T @ root for root in roots), np.zeros((2, 2)))
        sums = np.concatenate([[cost], self._design.transposed_times(slopes)[0], hessian.ravel()])
        return list(np.nan_to_num(sums, nan=1e300, posinf=1e300, neginf=-1e300).tolist())


class CalibrationSearch:
    """Newton's method on such sums, in the `free` coordinates. `point` is None once it has ended.

    `found` stays None if there is no optimum, as when the scores separate the classes.
    """

    def __init__(self, free: Sequence[int]) -> None:
        self._free, self._cost, self._steps = list(free), np.inf, 0
        self._anchor, self._step = np.zeros(2), np.zeros(2)
        self.point: list[float] | None = [0.0, 0.0] if free else None
        self.found: list[float] | None = None

    def advance(self, sums: Sequence[float]) -> None:
        """Take in the sums at `point`."""
        free, point, self._steps = self._free, self._anchor + self._step, self._steps + 1
        hessian, self.point = np.reshape(sums[3:], (2, 2))[np.ix_(free, free)], None
        if sums[0] > self._cost + 1e-9 * abs(self._cost):
            self._step = self._step / 4
        elif np.linalg.eigvalsh(hessian)[0] > _SINGULAR * hessian.max():
            self._anchor, self._cost, self._step = point, sums[0], np.zeros(2)
            self._step[free] = -np.linalg.solve(hessian, np.array(sums[1:3])[free])
            if abs(self._step).max() < _SETTLED * max(abs(point).max(), 1):
                self.found = (point + self._step).tolist()
        else:
            return
        if self.found is None and self._steps < _MOST_STEPS and abs(self._step).max() < 1e100:
            self.point = (self._anchor + self._step).tolist()
