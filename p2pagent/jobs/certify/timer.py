"""When a site calls for a convergence check, given what the failed ones have shown."""

import math
from typing import NamedTuple

from p2pagent import heuristics
from p2pagent.comm import Reader, Writer
from p2pagent.jobs.schedule import Iterate
from p2pagent.limits import LARGEST
from p2pagent.quantized import exponent_of, level_of

MOST_STALLS = 8  # checks in a row without progress, after which the run ends
_MOST_SHORTFALL, _MOST_STEADY_SHORTFALL = 1e4, 1e10


class Shortfall(NamedTuple):
    """What a failed check tells every agent."""

    factor: float = 1.0  # about how many times closer the candidate has to be
    stalls: int = 0  # checks in a row without progress
    is_at_floor: bool = False  # Rounding may allow no more, so checks come soon after one another.

    def write(self, writer: Writer) -> Writer:
        writer.signed(exponent_of(self.factor if self.factor < LARGEST else LARGEST))
        return writer.natural(2 * self.stalls + self.is_at_floor)

    @classmethod
    def read(cls, reader: Reader) -> "Shortfall":
        factor = level_of(reader.exponent())
        stalls, is_at_floor = divmod(reader.natural(2 * MOST_STALLS), 2)
        return cls(factor, stalls, bool(is_at_floor))


class CheckTimer:
    """A check is due once the disagreement is below a threshold, and at the latest by count."""

    def __init__(self, iterate: Iterate, threshold: float, first: int) -> None:
        """`first` is the exchange by which a check comes in any case."""
        self.iterate, self.threshold = iterate, threshold
        self.shortfall = Shortfall()  # of the last check
        self._last = 0  # the exchange after which the last check came
        self._first = self._latest = first
        self._record, self._record_at = math.inf, 0  # where the disagreement last fell tenfold

    def observe(self, iterate: Iterate) -> None:
        self.iterate = iterate
        if iterate.disagreement < self._record / 10:
            self._record, self._record_at = iterate.disagreement, iterate.exchanges

    def forget_progress(self) -> None:
        """The links have changed, so the next check may be of another problem."""
        self.shortfall = Shortfall()

    @property
    def due(self) -> bool:
        exchanges, stalls = self.iterate.exchanges, self.shortfall.stalls
        # An agent that no update has reached yet seems close, and must not use up the stalls.
        has_rested = exchanges >= self._last + (4 << stalls if stalls else 1)
        is_close = self.iterate.disagreement <= self.threshold
        return (is_close and has_rested) or exchanges >= self._latest

    @property
    def since_check(self) -> int:
        return self.iterate.exchanges - self._last

    @property
    def is_settled(self) -> bool:
        return self.iterate.exchanges >= heuristics.SETTLED

    @property
    def is_stagnant(self) -> bool:
        return self.is_settled and self.iterate.exchanges > 2 * self._record_at

    def recalibrate(self, shortfall: Shortfall) -> None:
        self.shortfall, self._last = shortfall, self.iterate.exchanges
        if math.isfinite(self.iterate.disagreement):
            share = heuristics.MARGIN / self._capped(shortfall.factor)
            self.threshold = self.iterate.disagreement * share
        # Rounding can keep the disagreement above any threshold, so checks also come by count.
        if shortfall.is_at_floor:
            interval = max(heuristics.SHORT_INTERVAL, self._last // 8)
        elif self._last < self._first < heuristics.LONG_INTERVAL:
            interval = self._first - self._last
        else:
            interval = max(heuristics.LONG_INTERVAL, self._last // (8 if shortfall.stalls else 2))
        self._latest = self._last + interval

    def _capped(self, factor: float) -> float:
        """Cap the shortfall unless convergence is steady: a Hessian from far out overstates it."""
        is_steady = self.is_settled and not self.is_stagnant and factor < _MOST_STEADY_SHORTFALL
        return max(factor if is_steady else min(factor, _MOST_SHORTFALL), 1.0)
