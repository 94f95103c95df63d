"""Local SGD's outer optimizer, which turns the sites' mean change m into the common model's move.

It is Nesterov's step, as in DiLoCo (Douillard et al. 2023, arXiv 2311.08105), at the rate
1 / (1 + β), so that m counts exactly once in its own move:

    move = m + β² / (1 + β) velocity        velocity = β velocity + m

Skewed sites pull against each other, so m is much shorter than a site's own change, and momentum
makes up for that. But momentum on top of lag makes the model swing, and where the sites agree, the
user's own learning rate is nearly right. So the run steers the momentum's memory:

    β / (1 − β) = OUTER_MEMORY × max(1 − agreement, 0.4)³ × interval / lag,  up to LONGEST_MEMORY

The *agreement* is the length of m over that of a typical site's change. The lag counts the steps
taken on an old model, and the memory of the sites' own optimizer. Momentum never makes the move
longer than a typical site's change, so the move also follows a learning rate that drops. Only sites
that are alike may have a longer one, as their mean has less noise than a site's own steps.
"""

import numpy as np

from p2pagent import heuristics
from p2pagent.arrays import Floats, Singles
from p2pagent.learning.models.layout import Layout, pieces

_LEAST_DISAGREEMENT = 0.4
_SMOOTHING = 0.25  # of the agreement, from one sum to the next


class OuterOptimizer:
    def __init__(self, layout: Layout) -> None:
        self._sample, self._velocity = layout.sample, np.zeros(layout.trained_size, np.float32)
        self.agreement = self.momentum = 0.0

    def step(self, mean: Singles, typical: float, lag: float, reach: float, move: Singles) -> None:
        """Adds to `move`.

        `typical` is the length of a site's change in the layout's sample, and the move may be
        `reach` times as long. `lag` is in intervals.
        """
        sample = mean[self._sample].astype(np.float64)
        self._steer(min(length(sample) / typical, 1.0) if typical else 1.0, lag)
        push, kept = self.momentum**2 / (1 + self.momentum), 1.0
        extra = push * self._velocity[self._sample].astype(np.float64)
        if length(sample + extra) > reach * typical and extra.any():
            kept = min(max(reach * typical - length(sample), 0.0) / length(extra), 1.0)
        for place in pieces(len(mean)):
            velocity = self._velocity[place]
            move[place] += mean[place] + kept * push * velocity
            velocity *= kept * self.momentum
            velocity += mean[place]

    def _steer(self, agreement: float, lag: float) -> None:
        earlier = self.agreement or agreement
        self.agreement = earlier + _SMOOTHING * (agreement - earlier)
        memory = heuristics.OUTER_MEMORY * max(1 - self.agreement, _LEAST_DISAGREEMENT) ** 3 / lag
        memory = min(memory, heuristics.LONGEST_MEMORY)
        self.momentum = memory / (1 + memory)


def length(vector: Floats) -> float:
    return float(np.linalg.norm(vector))
