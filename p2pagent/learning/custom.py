"""A user's own objective: loss = "package.module:factory"."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.config import Label
from p2pagent.curvature import Curvature, Dense, Form, LowRank
from p2pagent.curvature.form import MAX_FULL_SIZE
from p2pagent.errors import InputError, TrainingError
from p2pagent.learning.linear import largest_eigenvalue
from p2pagent.learning.objective import Bend
from p2pagent.limits import MAX_WEIGHTS

_NUDGE = 1e-5  # for finite differences of the gradient


class Model(Protocol):
    """What the factory returns. It may also have `predict(weights, rows)`."""

    def initial_weights(self, random: np.random.Generator) -> Floats:
        """A flat vector. Every agent passes a generator with the same seed."""

    def loss_and_gradient(
        self, weights: Floats, rows: Floats, targets: Floats
    ) -> tuple[float, Floats]:
        """Both summed over the rows, and without the l2 term."""


def load_model(
    loss: str, features: Sequence[str], classes: Sequence[Label] | None, options: Mapping[str, Any]
) -> Model:
    """Call `factory(features, classes, **options)`."""
    module, _, name = loss.partition(":")
    try:
        factory = getattr(importlib.import_module(module), name)
    except Exception as error:
        raise InputError(
            f"model.loss: cannot load {loss}: {error}; "
            "install that package, or add its folder to PYTHONPATH"
        ) from error
    try:
        model: Model = factory(list(features), classes and list(classes), **options)
    except Exception as error:
        raise InputError(
            f"model.loss: {name}(features, classes, **options) raised {error!r}; "
            "correct the factory or model.options"
        ) from error
    return model


class CustomObjective:
    is_known = False

    def __init__(
        self, model: Model, rows: Floats, targets: Floats, l2: float, *, seed: int, mean: bool
    ) -> None:
        self.model = model
        self._rows, self._targets, self._l2 = rows, targets, l2
        self._factor = 1 / len(rows) if mean else 1.0
        self.row_count = len(rows)
        self.unpenalized: Integers = np.zeros(0, np.int64)
        try:
            self._start = np.array(model.initial_weights(np.random.default_rng(seed)), np.float64)
            self._check_start()
        except Exception as error:
            raise InputError(
                f"model.loss: {error}; the model needs initial_weights(random) and "
                "loss_and_gradient(weights, rows, targets), both with flat, finite vectors"
            ) from error
        self.size = len(self._start)
        self.form = Form(Dense if self.size <= MAX_FULL_SIZE else LowRank, self.size)

    def _check_start(self) -> None:
        if self._start.ndim != 1 or not 1 <= len(self._start) <= MAX_WEIGHTS:
            raise ValueError(f"the first weights have the shape {self._start.shape}")
        value, gradient = self.evaluate(self._start)
        if not np.isfinite(value) or not np.isfinite(gradient).all():
            raise ValueError("the loss or its gradient is not finite at the first weights")

    def start(self, random: np.random.Generator | None) -> Floats:
        return self._start if random is None else np.array(self.model.initial_weights(random))

    def evaluate(self, w: Floats, batch: Integers | None = None) -> tuple[float, Floats]:
        chosen = slice(None) if batch is None else batch
        rows = self._rows[chosen]
        factor = self._factor * self.row_count / len(rows)
        try:
            value, gradient = self.model.loss_and_gradient(w.copy(), rows, self._targets[chosen])
            value, gradient = float(value), np.asarray(gradient, np.float64)
        except Exception as error:
            raise TrainingError(f"loss_and_gradient raised {error!r}") from error
        if gradient.shape != w.shape:
            raise TrainingError(f"the gradient has the shape {gradient.shape}, not {w.shape}")
        return factor * value + self._l2 * float(w @ w) / 2, factor * gradient + self._l2 * w

    def curvature(self, w: Floats) -> Curvature:
        if self.size > MAX_FULL_SIZE:
            return LowRank.isotropic(self.size, max(self._steepest(w) / 4, 1e-12))
        gradient = self.evaluate(w)[1]
        changes = np.array([self.evaluate(w + _NUDGE * e)[1] - gradient for e in np.eye(self.size)])
        if not np.isfinite(changes).all():
            raise TrainingError("the gradient is not finite near the current weights")
        values, axes = np.linalg.eigh((changes + changes.T) / (2 * _NUDGE))
        # ADMM needs a penalty that outweighs any negative curvature.
        floor = max(-2 * values[0], 1e-6 * np.abs(values).max(), self._l2, 1e-12)
        return Dense((axes * np.maximum(np.abs(values), floor)) @ axes.T)

    def smoothness(self) -> float:
        return 2 * self._steepest(self._start)

    def _steepest(self, w: Floats) -> float:
        gradient = self.evaluate(w)[1]
        return largest_eigenvalue(
            lambda v: (self.evaluate(w + _NUDGE * v)[1] - gradient) / _NUDGE, self.size, steps=15
        )

    def bend(self, w: Floats, coordinates: Integers) -> Bend:
        return Bend(np.zeros((0, 0)), trace=0.0, reach=0.0)
