"""Local SGD's outer optimizer, which turns the sites' mean change m into the common model's move.

It is Nesterov's step, as in DiLoCo (Douillard et al. 2023, arXiv 2311.08105):

    velocity = β velocity + m        move = α (m + β velocity)

Skewed sites pull against each other, so m is much shorter than a site's own change, and momentum
makes up for that. But momentum on top of lag makes the model swing, and where the sites agree, the
user's own learning rate is already right. So the run steers the momentum's memory:

    β / (1 − β) = OUTER_MEMORY × (1 − agreement)³ × interval / lag,  up to LONGEST_MEMORY

The *agreement* is the length of m over that of a typical site's change. The lag counts the steps
taken on an old model, and the memory of the sites' own optimizer. α falls from 1 to about ½ as β
rises to its most. Momentum never makes the move longer than a typical site's change, so the move
also follows a learning rate that drops.
"""

import numpy as np

from p2pagent import heuristics
from p2pagent.arrays import Floats, Singles
from p2pagent.learning.models.layout import Layout, pieces

_SMOOTHING = 0.25  # of the agreement, from one sum to the next


class OuterOptimizer:
    def __init__(self, layout: Layout) -> None:
        self._sample, self._velocity = layout.sample, np.zeros(layout.trained_size, np.float32)
        self._agreement: float | None = None
        self.momentum = 0.0

    def step(self, mean: Singles, typical: float, lag: float, move: Singles) -> None:
        """Adds to `move`, and overwrites `mean`.

        `typical` is the length of a site's change in the layout's sample. `lag` is in intervals.
        """
        sample = mean[self._sample].astype(np.float64)
        self._steer(min(length(sample) / typical, 1.0) if typical else 1.0, lag)
        momentum, rate = self.momentum, 1 - 0.6 * self.momentum
        velocity = momentum * self._velocity[self._sample] + sample
        extra, kept = rate * (sample + momentum * velocity) - sample, 1.0
        if length(sample + extra) > typical and extra.any():
            kept = min(max(typical - length(sample), 0.0) / length(extra), 1.0)
        for place in pieces(len(mean)):
            m, v, total = mean[place], self._velocity[place], move[place]
            v *= momentum
            v += m
            if kept < 1:
                v *= kept
            total += np.multiply(m, 1 - kept * (1 - rate), out=m)
            total += np.multiply(v, rate * momentum, out=m)

    def _steer(self, agreement: float, lag: float) -> None:
        earlier = agreement if self._agreement is None else self._agreement
        self._agreement = earlier + _SMOOTHING * (agreement - earlier)
        memory = heuristics.OUTER_MEMORY * (1 - self._agreement) ** 3 / lag
        memory = min(memory, heuristics.LONGEST_MEMORY)
        self.momentum = memory / (1 + memory)


def length(vector: Floats) -> float:
    return float(np.linalg.norm(vector))
