"""What an agent keeps across a restart. It is a head start, and never a source of truth."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2pagent.arrays import Floats, Singles
from p2pagent.jobs.task import Task
from p2pagent.learning.models.layout import Roles
from p2pagent.limits import LARGEST


@dataclass(frozen=True)
class Snapshot:
    weights: Floats
    links: Mapping[str, Floats] = field(default_factory=dict)  # model and dual, by neighbor
    iteration: int = 0
    is_scaled: bool = False  # for standardized columns, as in a checkpoint of version 1
    average: Singles | None = None  # local SGD's, of its recent weights
    counts: tuple[int, ...] = ()  # of local SGD's steps, for the average and the audit
    roles: Roles | None = None  # of its tensors
    best: tuple[Singles, float, int] | None = None  # its best state, the score, and misses since

    def rebased(self, source: Task, target: Task) -> "Snapshot":
        """The same state, in other coordinates."""
        if self.average is not None:  # A neural network's weights stay as they are.
            return self
        old, new = source.layout.basis, target.layout.basis

        def moved(weights: Floats) -> Floats:
            return new.from_raw(old.to_raw(weights))

        links = {
            name: np.array([moved(model), new.gradient_from_raw(old.gradient_to_raw(dual))])
            for name, (model, dual) in self.links.items()
        }
        return replace(self, weights=moved(self.weights), links=links, is_scaled=False)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        arrays: dict[str, NDArray[Any]] = {"weights": self.weights}
        arrays["iteration"] = np.array(self.iteration)
        if self.average is not None:
            arrays |= {"average": self.average, "counts": np.array(self.counts, np.int64)}
        if self.roles is not None:
            arrays["roles"] = np.array([f"{bits:x}" for bits in self.roles])
        if self.best is not None:
            arrays |= {"best": self.best[0], "best_score": np.array(self.best[1:])}
        return arrays | {f"link.{neighbor}": state for neighbor, state in self.links.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Snapshot":
        """Raises ValueError if the arrays are not a snapshot."""
        try:
            iteration = int(_checked(arrays["iteration"], ()))
            if "average" in arrays or "origin" in arrays:  # The second is from version 2.
                return cls._of_local_sgd(arrays, iteration)
            weights = _checked(arrays["weights"], (arrays["weights"].size,))
            links = {
                key.removeprefix("link."): _checked(array, (2, len(weights)))
                for key, array in arrays.items()
                if key.startswith("link.")
            }
            return cls(weights, links, iteration)
        except KeyError as error:
            raise ValueError(f"it lacks {error}") from None

    @classmethod
    def _of_local_sgd(cls, arrays: Mapping[str, NDArray[Any]], iteration: int) -> "Snapshot":
        weights = np.asarray(arrays["weights"], np.float32).ravel()
        average = np.asarray(arrays.get("average", weights), np.float32).ravel()
        counts = tuple(map(int, _checked(arrays["counts"], (6,)))) if "counts" in arrays else ()
        if min(iteration, *counts, 0) < 0 or not all(
            np.isfinite(w).all() for w in (weights, average)
        ):
            raise ValueError("an array has a value out of range")
        roles = Roles(*(int(bits, 16) for bits in arrays["roles"])) if "roles" in arrays else None
        best = None
        if "best" in arrays:
            score, misses = _checked(arrays["best_score"], (2,)).tolist()
            best = np.asarray(arrays["best"], np.float32).ravel(), score, abs(int(misses))
        return cls(
            weights,  # type: ignore[arg-type]
            iteration=iteration,
            average=average,
            counts=counts,
            roles=roles,
            best=best,
        )


def _checked(array: NDArray[Any], shape: tuple[int, ...]) -> Floats:
    values = array.astype(np.float64)
    if values.shape != shape or not np.all(np.abs(values) < LARGEST / 2):
        raise ValueError("an array has the wrong shape, or a value out of range")
    return values
