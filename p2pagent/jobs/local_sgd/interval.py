"""The interval between the sums of local SGD.

A site's change differs from the mean change by noise, and by a bias if its rows are of their own
kind. Sums have to hold the bias in check, while noise cancels just as well later. Only the bias is
the same in two changes that lie far apart, so their product measures it. The interval grows while
the bias is a small share of the difference. Rows of one kind have a bias too, as each site draws
its batches from only some of them. That share grows with the interval, and so does the allowance.
"""

from collections import deque

from p2pagent import heuristics
from p2pagent.arrays import Floats
from p2pagent.jobs.local_sgd.messages import Report

_APART = 30  # a site's steps, after which its optimizer has forgotten a batch
_GROWTH, _SMOOTHING = 1.15, 0.3
_MOST_SAMPLED = 0.75  # of the difference; the rest must still show rows of another kind
_ROUNDING = 1e-4
_LEAST, _INTERVALS_SO_FAR = 3, 5  # So a short run has sums too.


class ChangeHistory:
    """Samples of recent changes. Each site and the root look back to the same sum."""

    def __init__(self, sites: int) -> None:
        self._apart = _APART * sites
        self._earlier: deque[tuple[int, Floats]] = deque(maxlen=2 * _APART)

    def product(self, change: Floats, interval: float, steps: int) -> float | None:
        """With one step of the latest change that lies far enough back in the model's `steps`."""
        earlier, found = self._earlier, None
        while earlier and earlier[0][0] <= steps - self._apart:
            found = earlier.popleft()
        if found is not None:
            earlier.appendleft(found)
        earlier.append((steps, change / max(interval, 1)))
        return None if found is None else float(found[1] @ change)


class IntervalRule:
    """The root's."""

    def __init__(self, sites: int, interval: int) -> None:
        self._sites, self._history = sites, ChangeHistory(sites)
        self._interval = float(max(interval, heuristics.SHORTEST_INTERVAL))
        self._bias_share: float | None = None

    @property
    def growth(self) -> float:
        """The interval over the shortest. It stays 1 on skewed rows."""
        return self._interval / heuristics.SHORTEST_INTERVAL

    @property
    def bias(self) -> float:
        """Its share of the sites' differences, or 0 while that is unknown."""
        return max(self._bias_share or 0.0, 0.0)

    def observe(self, mean: Floats, report: Report, steps: int) -> None:
        """All figures are per step, or else a slower site would seem to have a bias."""
        interval, squares, product, passes = (
            each / report.share
            for each in (report.interval, report.step_squares, report.product, report.passes)
        )
        common = self._history.product(mean, interval, steps)
        spread = squares - float(mean @ mean) / max(interval, 1)
        if common is None or spread <= _ROUNDING * squares:  # as when only one site steps
            return
        sampled = min(passes, _MOST_SAMPLED)
        share = min(max(((product - common) / spread - sampled) / (1 - sampled), -1.0), 1.0)
        earlier = share if self._bias_share is None else self._bias_share
        self._bias_share = earlier + _SMOOTHING * (share - earlier)
        allowed = heuristics.PERSISTENCE * self.growth**0.5
        factor = _GROWTH if self._bias_share < allowed else 1 / _GROWTH
        longest = min(self._longest(steps), heuristics.LONGEST_INTERVAL)
        self._interval = max(min(factor * self._interval, longest), heuristics.SHORTEST_INTERVAL)

    def interval(self, steps: int) -> int:
        return round(min(self._interval, self._longest(steps)))

    def _longest(self, steps: int) -> float:
        own = steps / self._sites
        return max(min(own / _INTERVALS_SO_FAR, heuristics.INTERVAL_GROWTH * own**0.5), _LEAST)
