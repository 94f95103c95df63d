"""The distributions behind the losses that have standard errors, by statsmodels' conventions.

A row's weight is a prior weight, as in R's `glm`: it divides the row's variance.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.learning.losses.cox import Cox
from p2pagent.learning.losses.site_loss import Responses


class Goodness(NamedTuple):
    """Of a fit to one site's rows."""

    deviance: float
    constant: float  # the part of the log-likelihood that no model changes
    squares: Floats  # Pearson's: each row's squared error, over its variance at a weight of 1
    variances: Floats | None = None  # of each row's count, if the model fixes them


class Likelihood(ABC):
    weights_repeat_rows = True  # Otherwise only their ratios matter.
    corrects_clusters = True  # for small samples, as statsmodels does

    @abstractmethod
    def goodness(self, scores: Floats, responses: Responses) -> Goodness:
        """From each row's one score, which holds its offset."""

    def dispersion(self, pearson: float) -> float:
        """The factor of the inverse Hessian in the covariance."""
        return 1.0

    def log_likelihood(self, deviance: float, constant: float, rows: int) -> float:
        return constant - deviance / 2


class BernoulliLikelihood(Likelihood):
    def goodness(self, scores: Floats, responses: Responses) -> Goodness:
        misses = (1 - 2 * responses.targets) * scores
        return Goodness(
            2 * float(responses.row_weights @ np.logaddexp(0, misses)), 0, np.exp(misses)
        )


class BinomialLikelihood(Likelihood):
    def goodness(self, scores: Floats, responses: Responses) -> Goodness:
        shares, weights, trials = responses.targets, responses.row_weights, responses.trials
        assert trials is not None
        successes, sides = np.rint(shares * trials), np.stack([shares, 1 - shares])
        logs = -np.logaddexp(0, [-scores, scores])
        saturated = weights @ (sides * _log_of_positive(sides)).sum(axis=0)
        ways = _log_factorials(trials) - _log_factorials(successes)
        ways -= _log_factorials(trials - successes)
        variances = np.exp(np.maximum(logs.sum(axis=0), -700))
        return Goodness(
            2 * (saturated - weights @ (sides * logs).sum(axis=0)),
            saturated + weights / trials @ ways,
            (shares - np.exp(logs[0])) ** 2 / variances,
            trials * variances,
        )


class PoissonLikelihood(Likelihood):
    def goodness(self, scores: Floats, responses: Responses) -> Goodness:
        counts, weights = responses.targets, responses.row_weights
        means = np.exp(np.maximum(scores, -700))
        parts = counts * (_log_of_positive(counts) - 1) - _log_factorials(counts)
        deviance = float(weights @ poisson_deviances(scores, counts))
        constant = float(weights @ parts)
        return Goodness(deviance, constant, (counts - means) ** 2 / means, means)


class QuasiLikelihood(PoissonLikelihood):
    """Poisson's, with a variance that is any multiple of the mean."""

    weights_repeat_rows = False

    def goodness(self, scores: Floats, responses: Responses) -> Goodness:
        return super().goodness(scores, responses)._replace(variances=None)

    def dispersion(self, pearson: float) -> float:
        return pearson

    def log_likelihood(self, deviance: float, constant: float, rows: int) -> float:
        return math.nan


class GaussianLikelihood(Likelihood):
    weights_repeat_rows = False

    def goodness(self, scores: Floats, responses: Responses) -> Goodness:
        squares, weights = (scores - responses.targets) ** 2, responses.row_weights
        return Goodness(float(weights @ squares), np.log(weights).sum() / 2, squares)

    def dispersion(self, pearson: float) -> float:
        return pearson

    def log_likelihood(self, deviance: float, constant: float, rows: int) -> float:
        if not deviance > 0:
            return math.inf
        return constant - rows / 2 * (math.log(2 * math.pi * deviance / rows) + 1)


class PartialLikelihood(Likelihood):
    """Cox's. Its deviance is −2 times its logarithm."""

    corrects_clusters = False

    def goodness(self, scores: Floats, responses: Responses) -> Goodness:
        loss = Cox(responses._replace(offsets=None)).evaluate(scores[:, None])[0]
        return Goodness(2 * loss, 0.0, np.zeros(len(scores)))


def poisson_deviances(scores: Floats, counts: Floats) -> Floats:
    excess = scores - _log_of_positive(counts)
    with np.errstate(all="ignore"):
        return 2 * np.where(counts > 0, counts * (np.expm1(excess) - excess), np.exp(scores))


def _log_factorials(values: Floats) -> Floats:
    distinct, at = np.unique(values, return_inverse=True)
    return np.array([math.lgamma(value + 1) for value in distinct])[at]


def _log_of_positive(values: Floats) -> Floats:
    """0 for a zero."""
    return np.log(np.where(values > 0, values, 1))
