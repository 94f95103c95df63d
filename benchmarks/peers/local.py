"""What a peer computes on its own rows. The real peers and their twins both call this.

The loss is p2pagent's, f(x) = Σ_rows loss + l2/2 ‖x‖². A vector of weights is a logistic model
for labels ±1. A matrix is a softmax model for labels 0, 1, ..., and its last row is the
unpenalized intercept.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]


@dataclass(frozen=True)
class Rows:
    features: Array
    labels: Array

    @classmethod
    def read(cls, path: Path, dtype: DTypeLike = float) -> "Rows":
        if path.suffix == ".npz":
            with np.load(path) as arrays:
                return cls(arrays["X"].astype(dtype), arrays["y"])
        table = np.loadtxt(path, delimiter=",", skiprows=1, dtype=dtype)
        return cls(table[:, :-1], table[:, -1])

    def take(self, which: Array) -> "Rows":
        return Rows(self.features[which], self.labels[which])

    def __len__(self) -> int:
        return len(self.labels)


def gradient(weights: Array, rows: Rows, l2: float) -> Array:
    if weights.ndim == 1:
        margins = rows.labels * (rows.features @ weights)
        slopes = rows.labels * (np.tanh(margins / 2) - 1) / 2
        return np.asarray(slopes @ rows.features + l2 * weights)
    scores = rows.features @ weights[:-1] + weights[-1]
    slopes = np.exp(scores - scores.max(axis=1, keepdims=True))
    slopes /= slopes.sum(axis=1, keepdims=True)
    slopes[np.arange(len(rows)), rows.labels] -= 1
    return np.vstack([rows.features.T @ slopes + l2 * weights[:-1], slopes.sum(axis=0)])


def accuracy(weights: Array, rows: Rows) -> float:
    """The share of rows that a softmax model gets right."""
    scores = rows.features @ weights[:-1] + weights[-1]
    return float(np.mean(scores.argmax(axis=1) == rows.labels))


@dataclass(frozen=True)
class LocalTraining:
    """A client's work in one round of FedAvg: SGD on its loss per row."""

    step_size: float
    epochs: int = 1
    batch_size: int | None = None

    def run(self, weights: Array, rows: Rows, l2: float, random: np.random.Generator) -> Array:
        for _ in range(self.epochs):
            for batch in self._batches(rows, random):
                share = len(batch) / len(rows)
                step = gradient(weights, batch, l2 * share)
                weights = weights - self.step_size / len(batch) * step
        return weights

    def _batches(self, rows: Rows, random: np.random.Generator) -> list[Rows]:
        if self.batch_size is None:
            return [rows]
        cuts = range(self.batch_size, len(rows), self.batch_size)
        return [rows.take(part) for part in np.split(random.permutation(len(rows)), cuts)]
