"""Wald's test that all coefficients of a category, spline or interaction are zero."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from p2pagent.config import CodingSettings
from p2pagent.data.coding import SITE, Coding
from p2pagent.results import Result

_SINGULAR = 1e-12  # an eigenvalue of the correlations


class JointTest(NamedTuple):
    """It has no figures where the covariance is singular, as too few clusters leave it."""

    term: str
    chi2: float | None
    df: int
    p: float | None

    def cells(self) -> list[str]:
        if self.chi2 is None or self.p is None:
            return [self.term, "singular", str(self.df), ""]
        p = "<1e-300" if self.p < 1e-300 else f"{self.p:.2g}"
        return [self.term, f"{self.chi2:.4g}", str(self.df), p]


def joint_tests(result: Result) -> Iterator[JointTest]:
    """Of each term with several coefficients that the rows can tell."""
    if not (result.inference and result.inference.covariance):
        return
    places = {name: at for at, name in enumerate(result.features) if name not in result.inestimable}
    covariance, weights = np.array(result.inference.covariance), np.array(result.weights)
    for term, names in _terms(result).items():
        own = [places[name] for name in names if name in places]
        errors = np.sqrt(covariance.diagonal()[own]) + 1e-150
        if len(own) < 2:
            continue
        sizes, axes = np.linalg.eigh(covariance[np.ix_(own, own)] / errors / errors[:, None])
        if sizes[0] > _SINGULAR:
            chi2 = float(((weights[own] / errors @ axes) ** 2 / sizes).sum())
            yield JointTest(term, chi2, len(own), chi_square_tail(chi2, len(own)))
        else:
            yield JointTest(term, None, len(own), None)


def _terms(result: Result) -> dict[str, list[str]]:
    settings = result.coding or CodingSettings()
    groups = Coding(settings, result.classes, result.sites).indicator_groups.values()
    terms = dict(zip([*settings.categories, SITE], groups, strict=False))
    if result.design is None:
        return terms
    from p2pagent.data.model_matrix import ModelMatrix  # Most agents save its memory.

    return ModelMatrix.of(result.design).terms | terms


def chi_square_tail(value: float, freedom: int) -> float:
    """By the finite series for whole degrees of freedom."""
    if (half := value / 2) <= 0:
        return 1.0
    powers = (freedom / 2 - 1 - k for k in range(freedom // 2))
    terms = (math.exp(a * math.log(half) - half - math.lgamma(a + 1)) for a in powers)
    return min(math.fsum(terms) + freedom % 2 * math.erfc(math.sqrt(half)), 1.0)
