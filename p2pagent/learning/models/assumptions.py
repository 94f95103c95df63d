"""Checks of what the standard errors assume: the spread of counts, and the meaning of weights."""

import math
from typing import NamedTuple

import numpy as np

from p2pagent.arrays import Floats, Rows, dense_blocks
from p2pagent.learning.losses.likelihoods import Goodness
from p2pagent.learning.losses.site_loss import Responses
from p2pagent.limits import LARGEST

OVERDISPERSION, SAMPLING_WEIGHTS = "overdispersion", "sampling weights"
FEW_CLUSTERS, FEWEST_CLUSTERS = "few clusters", 30
THIN_SANDWICH, THINNEST = "thin sandwich", 0.05  # of a variance, as a share of the model's

_MOST_DISPERSION = 1.5  # There, the errors are too small by a fifth.
_CHANCE = 3  # standard deviations of the dispersion of true Poisson counts
_LEAST_MEAN = 0.01  # of a count. Smaller ones would put any dispersion down to chance.
_MOST_COUNT = 30  # the mean of weights that pass for counts because they are whole
_MOST_PATTERNS = 0.8  # distinct rows of features for each row, in a table of counts
_EQUAL = 1.05  # Kish's design effect of weights that hardly differ


class AssumptionSums(NamedTuple):
    """Sums over the rows of one site or several. r is a row's Pearson residual, w its weight."""

    pearson: float = 0.0  # Σ w r²
    counts: float = 0.0  # how many there are, which is that sum's mean if the model holds
    count_variance: float = 0.0  # its variance then
    weight: float = 0.0  # Σ w
    squared_weight: float = 0.0  # Σ w²
    weighted_pearson: float = 0.0  # Σ w² r²
    doubtful_sites: float = 0.0  # whose weights look like neither counts nor exposures

    @classmethod
    def of(cls, rows: Rows, responses: Responses, goodness: Goodness) -> "AssumptionSums":
        targets, weights, squares = responses.targets, responses.row_weights, goodness.squares
        repeats, variances = weights, goodness.variances  # A count's weight repeats its row.
        if responses.trials is not None:
            repeats = weights / responses.trials
        elif variances is not None and (targets % 1).any():  # A rate's weight is its exposure.
            repeats, variances = np.ones(len(targets)), variances * weights
        mean = variance = 0.0
        if variances is not None:
            mean = repeats.sum()
            variance = float(repeats**2 @ (2 + 1 / np.maximum(variances, _LEAST_MEAN)))
        is_doubtful = not _are_counts(rows, targets, repeats)
        of_weights = weights.sum(), weights @ weights, weights**2 @ squares
        sums = np.array([weights @ squares, mean, variance, *of_weights, is_doubtful])
        return cls(*np.fmin(sums, LARGEST / 2**20).tolist())

    def doubts(self, rows: int, dispersion: float, *, weights_repeat_rows: bool) -> list[str]:
        """Why the model's own standard errors may be wrong. `dispersion` is Pearson's."""
        doubts = []
        if self.counts:
            most = 1 + _CHANCE * math.sqrt(self.count_variance) / self.counts
            if dispersion > max(most, _MOST_DISPERSION) * max(self.counts / rows, 1):
                doubts.append(OVERDISPERSION)
        if self.doubtful_sites and (weights_repeat_rows or not self._are_precisions(rows)):
            doubts.append(SAMPLING_WEIGHTS)
        return doubts

    def _are_precisions(self, rows: int) -> bool:
        """Whether the weights, at any scale, could be the rows' inverse variances.

        Then w r² does not grow with w, and the robust variance of a mean equals the model's. If r²
        does not depend on w, the ratio of the two is the design effect.
        """
        effect = rows * self.squared_weight / max(self.weight**2, 1 / LARGEST)
        robust, modeled = rows * self.weighted_pearson, self.weight * self.pearson
        return effect < _EQUAL or robust <= modeled * math.cbrt(effect)


def _are_counts(rows: Rows, targets: Floats, weights: Floats) -> bool:
    """Whole and small, or in a table that lists each label once for the same features."""
    if abs(weights - np.maximum(np.rint(weights), 1)).max() > 0.05:  # A share may be rounded.
        return False
    if weights.mean() <= _MOST_COUNT:
        return True
    patterns = [hash(row.tobytes()) for block in dense_blocks(rows) for row in block]
    is_once = len(set(zip(patterns, targets.tolist(), strict=True))) == len(patterns)
    return is_once and len(set(patterns)) <= _MOST_PATTERNS * len(patterns)
