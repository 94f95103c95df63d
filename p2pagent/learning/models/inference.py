"""Standard errors of an unpenalized linear model, from one precise sum over the sites.

The Hessian is summed as the triangle R of a QR decomposition, so that it is RᵀR. That loses half as
many digits to nearly collinear columns as a sum of the matrices would. So is the *meat* of a
sandwich estimator: the outer products of the clusters' gradients. By default a row is a cluster.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.learning.basis import Basis
from p2pagent.learning.losses.likelihoods import Likelihood
from p2pagent.learning.models.assumptions import (
    FEW_CLUSTERS,
    FEWEST_CLUSTERS,
    THIN_SANDWICH,
    THINNEST,
    AssumptionSums,
)


@dataclass(frozen=True)
class LikelihoodSums:
    """What one site or several know of the likelihood at a model."""

    rows: int
    deviance: float
    constant: float  # the part of the log-likelihood that no model changes
    triangle: Floats  # R, in the coordinates of training
    assumptions: AssumptionSums
    events: int = 0
    clusters: int = 0  # 0 unless the covariance is robust
    meat: Floats | None = None

    def __add__(self, other: "LikelihoodSums") -> "LikelihoodSums":
        meats = [each.meat for each in (self, other) if each.meat is not None]
        return LikelihoodSums(
            self.rows + other.rows,
            self.deviance + other.deviance,
            self.constant + other.constant,
            triangle_of([self.triangle, other.triangle], len(self.triangle)),
            AssumptionSums(*np.add(self.assumptions, other.assumptions).tolist()),
            self.events + other.events,
            self.clusters + other.clusters,
            triangle_of(meats, len(self.triangle)) if meats else None,
        )


def triangle_of(roots: Iterable[Floats], size: int) -> Floats:
    """The upper triangle R with RᵀR = Σ rootᵀ root."""
    triangle: Floats = np.zeros((size, size))
    for root in roots:
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, root]), mode="r"))
    return triangle


def meat_of(gradients: Iterable[Floats], clusters: Integers | None, size: int) -> Floats:
    """From the rows' gradients, in order. `clusters` are numbered from 0."""
    if clusters is None:
        return triangle_of(gradients, size)
    sums, start = np.zeros((clusters.max() + 1, size)), 0
    for part in gradients:
        np.add.at(sums, clusters[start : start + len(part)], part)
        start += len(part)
    return triangle_of([sums], size)


@dataclass(frozen=True)
class Fit:
    """What a study reports of a fit. A figure that the rows cannot give is None."""

    rows: int
    deviance: float
    aic: float | None
    dispersion: float | None
    covariance: Floats | None  # of the user's coefficients, and then the intercept; 0 where held
    pearson_dispersion: float | None
    doubts: list[str]  # about the standard errors
    observations: float | None  # that the rows count as, where a weight repeats its row
    robust: bool
    clusters: int | None
    events: int | None

    @classmethod
    def of(
        cls,
        sums: LikelihoodSums,
        likelihood: Likelihood,
        basis: Basis,
        held: Sequence[int],
        *,
        is_clustered: bool,
    ) -> "Fit":
        free, checks = np.setdiff1d(np.arange(basis.width), held), sums.assumptions
        freedom, repeats = sums.rows - len(free), likelihood.weights_repeat_rows
        pearson = checks.pearson / freedom if freedom > 0 else math.nan
        aic = 2 * len(free) - 2 * likelihood.log_likelihood(sums.deviance, sums.constant, sums.rows)
        factor = dispersion = likelihood.dispersion(pearson)
        doubts = checks.doubts(sums.rows, pearson, weights_repeat_rows=repeats)
        if sums.meat is not None:
            doubts = [FEW_CLUSTERS] * (sums.clusters < FEWEST_CLUSTERS)
            factor = float(sums.clusters > 1 and freedom > 0)
            if factor and is_clustered and likelihood.corrects_clusters:
                factor = sums.clusters / (sums.clusters - 1) * (sums.rows - 1) / freedom
        covariance = _covariance(sums, basis, free, factor)
        if sums.meat is not None and covariance is not None:
            scale = pearson or checks.weight / sums.rows
            own = _covariance(replace(sums, meat=None), basis, free, scale)
            if own is not None and (covariance.diagonal() < THINNEST * own.diagonal()).any():
                doubts.append(THIN_SANDWICH)
        return cls(
            rows=sums.rows,
            deviance=sums.deviance,
            aic=_finite(aic),
            dispersion=_finite(dispersion),
            covariance=covariance,
            pearson_dispersion=None if sums.events else _finite(pearson),
            doubts=doubts,
            observations=(checks.counts or checks.weight)
            if repeats and sums.meat is None
            else None,
            robust=sums.meat is not None,
            clusters=sums.clusters if is_clustered else None,
            events=sums.events or None,
        )


def _covariance(sums: LikelihoodSums, basis: Basis, free: Integers, factor: float) -> Floats | None:
    triangle = triangle_of([sums.triangle[:, free]], len(free))
    if not (factor > 0 and triangle.diagonal().all()):
        return None
    inverse = np.linalg.inv(triangle)
    root = basis.restricted(np.arange(basis.width), 1)[:, free] @ inverse
    if sums.meat is not None:
        root = root @ (sums.meat[:, free] @ inverse).T
    covariance = factor * (root @ root.T)
    return covariance if np.isfinite(covariance).all() and covariance.any() else None


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
