"""The interval between a site's exchanges, and its pull. Each site sets its own.

A site's deviation is its gradient's running mean: its own bias, and noise. While the noise
outweighs the bias, exchanges correct little, and the interval grows.
"""

import numpy as np

from p2pagent import heuristics
from p2pagent.arrays import Singles
from p2pagent.config import LocalSgdSettings

_SAMPLE = 4096  # weights
_MEMORIES = 2  # Between two looks, this many of the deviation's lifetimes pass.
_GROWTH = 2.0
_INTERVALS_SO_FAR = 5  # at least, so that a short run has exchanges


class Pace:
    def __init__(self, settings: LocalSgdSettings, size: int) -> None:
        self._settings, self._stride = settings, max(size // _SAMPLE, 1) | 1
        self._interval = float(settings.interval or heuristics.SHORTEST_INTERVAL)
        self._earlier: Singles | None = None
        self._look_at = 0.0
        self.persistence = 1.0  # the share of the deviation that is bias, as far as is known

    @property
    def interval(self) -> int:
        return round(self._interval)

    @property
    def pull(self) -> float:
        """A step's. A weaker one carries a move on for longer, as momentum does."""
        return (self._settings.pull or heuristics.PULL) / self._interval

    def observe(self, deviation: Singles, steps: int) -> None:
        if steps < self._look_at:
            return
        earlier, self._earlier = self._earlier, deviation[:: self._stride].astype(np.float32)
        if earlier is not None:
            lengths = float(np.linalg.norm(earlier)) * float(np.linalg.norm(self._earlier))
            self._adapt(float(earlier @ self._earlier) / (lengths or 1), steps)
        self._look_at = steps + _MEMORIES / self.pull

    def _adapt(self, persistence: float, steps: int) -> None:
        self.persistence = max(persistence, 0.0)
        if self._settings.interval is None:
            is_biased = persistence > (1 + heuristics.PERSISTENCE) / 2
            factor = _GROWTH if persistence < heuristics.PERSISTENCE else _GROWTH**-is_biased
            longest = min(
                heuristics.LONGEST_INTERVAL, max(steps / _INTERVALS_SO_FAR, self._interval)
            )
            self._interval = max(
                min(factor * self._interval, longest), heuristics.SHORTEST_INTERVAL
            )
