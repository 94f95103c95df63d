"""Local SGD's outer optimizer, which turns the sites' mean change m into the common model's move.

It is Nesterov's step, as in DiLoCo (Douillard et al. 2023, arXiv 2311.08105), at the rate
1 / (1 + β), so that m counts exactly once in its own move:

    move = m + β² / (1 + β) velocity        velocity = β velocity + m

Skewed sites pull against each other, so m is much shorter than a site's own change, and momentum
makes up for that. But momentum on top of lag makes the model swing, and where the sites agree, the
user's own learning rate is nearly right. So the run steers the momentum's memory:

    β / (1 − β) = OUTER_MEMORY × max(max(1 − agreement, 0.4)³ × interval / lag, trend × bias²)

up to LONGEST_MEMORY. The *agreement* is the length of m over that of a typical site's change. The
lag counts the steps taken on an old model, and the memory of the sites' own optimizer. The *trend*
is the cosine between m and the model's recent moves. While it is high the model does not swing,
whatever the lag. The *bias* is the share of the sites' differences that is not noise. Bias fills
Adam's second moments, which shortens the steps towards what the sites have in common.

Momentum never makes the move longer than a typical site's change, so the move also follows a
learning rate that drops. Only sites that are alike may have a longer one, as their mean has less
noise than a site's own steps.
"""

from typing import NamedTuple

import numpy as np

from p2pagent import heuristics
from p2pagent.arrays import Floats, Singles
from p2pagent.learning.models.layout import Layout, pieces

_LEAST_DISAGREEMENT = 0.4
_SMOOTHING = 0.25  # of the agreement, from one sum to the next


class RunFigures(NamedTuple):
    """What the root has measured of a run. Lengths are those of the layout's sample."""

    typical: float  # the length of a site's change
    lag: float  # in intervals
    reach: float  # The move may be this many typical changes long.
    trend: float = 0.0
    bias: float = 0.0


class OuterOptimizer:
    def __init__(self, layout: Layout) -> None:
        self._sample, self._velocity = layout.sample, np.zeros(layout.trained_size, np.float32)
        self.agreement = self.momentum = 0.0

    def step(self, mean: Singles, run: RunFigures, move: Singles) -> None:
        """Adds to `move`."""
        sample, longest = mean[self._sample].astype(np.float64), run.reach * run.typical
        self._steer(min(length(sample) / run.typical, 1.0) if run.typical else 1.0, run)
        push, kept = self.momentum**2 / (1 + self.momentum), 1.0
        extra = push * self._velocity[self._sample].astype(np.float64)
        if length(sample + extra) > longest and extra.any():
            kept = min(max(longest - length(sample), 0.0) / length(extra), 1.0)
        for place in pieces(len(mean)):
            velocity = self._velocity[place]
            move[place] += mean[place] + kept * push * velocity
            velocity *= kept * self.momentum
            velocity += mean[place]

    def _steer(self, agreement: float, run: RunFigures) -> None:
        earlier = self.agreement or agreement
        self.agreement = earlier + _SMOOTHING * (agreement - earlier)
        by_lag = max(1 - self.agreement, _LEAST_DISAGREEMENT) ** 3 / run.lag
        memory = heuristics.OUTER_MEMORY * max(by_lag, run.trend * run.bias**2)
        memory = min(memory, heuristics.LONGEST_MEMORY)
        self.momentum = memory / (1 + memory)


def length(vector: Floats) -> float:
    return float(np.linalg.norm(vector))
