"""Standardizing columns with the means and variances of the whole network."""

from dataclasses import dataclass

import numpy as np

from p2pagent.arrays import Floats


@dataclass(frozen=True)
class Scaling:
    means: Floats
    scales: Floats

    def apply(self, rows: Floats) -> Floats:
        return (rows - self.means) / self.scales


@dataclass(frozen=True)
class Moments:
    count: int
    means: Floats
    deviations: Floats  # the columns' standard deviations

    @classmethod
    def of(cls, rows: Floats) -> "Moments":
        return cls(len(rows), rows.mean(axis=0), rows.std(axis=0))

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share, gap = other.count / count, other.means - self.means
        within = (1 - share) * self.deviations**2 + share * other.deviations**2
        return Moments(
            count, self.means + share * gap, np.sqrt(within + share * (1 - share) * gap**2)
        )

    def scaling(self, *, center: bool) -> Scaling:
        """As scikit-learn's StandardScaler: a constant column keeps its scale."""
        constant = self.deviations <= 1e-13 * np.abs(self.means) + 1e-90
        return Scaling(self.means * center, np.where(constant, 1.0, self.deviations))
