"""The curvature of a wide model that has fewer rows than columns, and little l2 beside them.

Its Hessian is vast along the rows, and only l2 across them. A diagonal spreads the vast part over
all directions, so a link with that penalty hardly moves in most of them. The diagonal that matches
the Hessian's *inverse* counts each row only by its residual share: one minus its leverage. With N
rows, and each diagonal entry e of the loss's Hessian over that of l2, the mean share θ solves

    N (1 − θ) = Σ θ e / (1 + θ e).

Both sides are the model's effective degrees of freedom. θ is near 1 where rows are plenty.
"""

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.optim.curvature.low_rank import LowRank

_LEAST_LOGARITHM, _BISECTIONS = -60.0, 16


def residual_share(curvature: LowRank, ridge: Floats, rows: int) -> float:
    """θ, for the curvature of this many rows with this ridge. Each direction takes up one row."""
    is_penalized = ridge > 0
    excess = np.maximum(curvature.diagonal[is_penalized] / ridge[is_penalized] - 1, 0)
    taken, low, high = len(curvature.directions), _LEAST_LOGARITHM, 0.0
    for _ in range(_BISECTIONS):
        share = np.exp(middle := (low + high) / 2)
        freedom = taken + np.sum(1 - 1 / (1 + share * excess))
        low, high = (middle, high) if rows * (1 - share) > freedom else (low, middle)
    return float(np.exp(high))
