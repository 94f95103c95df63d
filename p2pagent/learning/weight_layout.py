"""The layout of a model's flat weights. It needs no rows, so sites and relays have the same."""

from abc import ABC, abstractmethod

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.learning.basis import Basis
from p2pagent.learning.curvature.form import CurvatureForm, form_for
from p2pagent.learning.losses.loss import Outputs
from p2pagent.learning.models.layout import Layout


class WeightLayout(ABC):
    """The weights are a matrix (outputs, basis.width), row by row."""

    contrast_error = 0.0  # as in `Outputs`

    def __init__(self, outputs: int, basis: Basis, form: CurvatureForm) -> None:
        self.size, self.basis, self.form = outputs * basis.width, basis, form
        # The coordinates that l2 leaves out: each output's intercept, which is its last weight.
        self.unpenalized: Integers = basis.width * np.arange(1, outputs * basis.intercept + 1) - 1

    @abstractmethod
    def start(self, random: "np.random.Generator | None") -> Floats:
        """The usual first weights, or random ones."""

    @abstractmethod
    def coefficients(self, w: Floats) -> tuple[Floats, Floats]:
        """The result's weights and intercept."""

    def rounding(self, w: Floats) -> float:
        """How far the float64 model that the user gets can be from the one that w stands for."""
        return self.basis.rounding(w)


class TensorLayout(WeightLayout):
    """That of a model which the user's own program holds. A result has none of its weights."""

    def __init__(self, tensors: Layout) -> None:
        super().__init__(1, Basis.raw(tensors.size, intercept=False), form_for(1, tensors.size))
        self._trained_size = tensors.trained_size

    def start(self, random: "np.random.Generator | None") -> Floats:
        """It stands for the trained tensors, until the program or a neighbor gives them."""
        return np.zeros(self._trained_size)

    def coefficients(self, w: Floats) -> tuple[Floats, Floats]:
        return np.zeros(0), np.zeros(())


class LinearLayout(WeightLayout):
    """A linear model's. Its coefficients are scikit-learn's `coef_` and `intercept_`.

    `order` says where each feature stands in the user's table.
    """

    def __init__(self, loss: Outputs, basis: Basis, order: Integers) -> None:
        super().__init__(loss.outputs, basis, form_for(loss.outputs, basis.width))
        self._loss, self._order, self.contrast_error = loss, order, loss.contrast_error

    def start(self, random: "np.random.Generator | None") -> Floats:
        return np.zeros(self.size) if random is None else random.standard_normal(self.size)

    def coefficients(self, w: Floats) -> tuple[Floats, Floats]:
        raw, width = self.basis.to_raw(w), len(self._order)
        weights, intercepts = raw[:, np.argsort(self._order)], raw[:, width:].sum(axis=1)
        return self._loss.coefficients(weights), self._loss.coefficients(intercepts)

    def rounding(self, w: Floats) -> float:
        return super().rounding(w) + self.contrast_error * self.basis.stretched(w)
