"""One site's part of a linear model's cost: factor × its rows' loss + ½ Σ ridge × w²."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.learning.losses.site_loss import SiteLoss
from p2pagent.learning.models.design import DesignMatrix
from p2pagent.learning.weight_layout import WeightLayout


@dataclass(frozen=True)
class LinearProblem:
    layout: WeightLayout
    loss: SiteLoss
    design: DesignMatrix
    factor: float  # of the loss
    ridge: Floats  # of each weight

    @classmethod
    def of(
        cls,
        layout: WeightLayout,
        loss: SiteLoss,
        design: DesignMatrix,
        l2: float,
        *,
        mean: bool,
        held: Sequence[int] = (),
    ) -> "LinearProblem":
        """With `mean`, the loss is divided by the rows' total weight.

        No site's rows tell the weights of the `held` columns. Even without l2, those are 0.
        """
        ridge = l2 * np.tile(layout.basis.padded(layout.basis.ridge, 0), (loss.outputs, 1))
        if not l2 and held:
            ridge[:, list(held)] = 1.0 if mean else loss.total_weight / design.shape[0]
        factor = 1 / loss.total_weight if mean else 1.0
        return cls(layout, loss, design, factor, ridge.ravel())
