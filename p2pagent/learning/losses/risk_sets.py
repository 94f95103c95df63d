"""Right-censored times in strata, sorted so that each risk set is a run of rows.

Within a stratum the latest time comes first, and at one time the censored rows come before the
events. So the rows that outlast an event are those from its stratum's start up to its *tie*: the
events at its time.
"""

import numpy as np

from p2pagent.arrays import Booleans, Floats, Integers
from p2pagent.learning.losses.site_loss import Responses


class RiskSets:
    """But for `order`, all is in the sorted order."""

    def __init__(self, responses: Responses) -> None:
        assert responses.times is not None
        times, count = responses.times, len(responses.targets)
        strata = np.zeros(count, np.int64) if responses.strata is None else responses.strata
        self.order: Integers = np.lexsort((responses.targets, -times, strata))
        times, strata = times[self.order], strata[self.order]
        self.weights = responses.row_weights[self.order]
        self.is_first: Booleans = np.diff(strata, prepend=-1) != 0  # in its stratum
        self._strata = self.is_first.cumsum()
        moments = (self.is_first | (np.diff(times, prepend=-1) != 0)).cumsum()
        self.last_at_time: Integers = np.searchsorted(moments, moments, side="right") - 1
        self.events: Integers = np.flatnonzero(responses.targets[self.order])
        is_new = np.diff(moments[self.events], prepend=0) != 0
        self.tie_starts: Integers = np.flatnonzero(is_new)  # among the events
        self.ties: Integers = is_new.cumsum() - 1  # of each event
        self.tie_rows: Integers = self.events[self.tie_starts]

    def unsorted(self, values: Floats) -> Floats:
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def by_tie(self, of_events: Floats) -> Floats:
        return np.add.reduceat(of_events, self.tie_starts) if len(of_events) else of_events

    def highest_at_risk(self, levels: Integers) -> Integers:
        """For each row, the highest of the levels in its stratum at its time or later."""
        lifts = self._strata * (int(np.ptp(levels)) + 1)
        return np.asarray(np.maximum.accumulate(levels + lifts) - lifts)[self.last_at_time]

    def concordance(self, scores: Floats) -> tuple[float, float]:
        """Harrell's: the weight of the pairs in which the earlier event has the higher score, and
        that of all pairs that can be compared. Equal scores count half.

        It counts the lower ranks in each event's run of rows bit by bit, as a wavelet matrix does.
        """
        ranks, weights = np.unique(scores, return_inverse=True)[1], self.weights
        own, lower = ranks[self.events], np.zeros(len(self.events))
        starts = np.flatnonzero(self.is_first)[self._strata[self.events] - 1]
        runs = np.stack([starts, self.tie_rows[self.ties]])

        def within(values: Floats) -> Floats:
            return np.asarray(np.diff(np.append(0, values.cumsum())[runs], axis=0)[0])

        compared = within(weights)
        for bit in reversed(range(int(ranks.max()).bit_length())):
            is_low, is_high = ranks >> bit & 1 == 0, own >> bit & 1 == 1
            lower += is_high * within(weights * is_low)
            lows = np.append(0, is_low.cumsum())
            runs = np.where(is_high, lows[-1] + runs - lows[runs], lows[runs])
            ranks, weights = (np.append(each[is_low], each[~is_low]) for each in (ranks, weights))
        shares = self.weights[self.events]
        return float(shares @ (lower + within(weights) / 2)), float(shares @ compared)


def running_sums(values: Floats, carries: Floats) -> Floats:
    """sums[i] = values[i] + carries[i] × sums[i − 1], along the first axis.

    It adds in pairs, so a value meets at most 2 log₂ n additions, and the work is that of 2 n.
    """
    if len(values) < 2:
        return values
    factors = carries.reshape(-1, *[1] * (values.ndim - 1))
    pairs = values[1::2] + factors[1::2] * values[:-1:2]
    sums = np.empty_like(values)
    sums[0], sums[1::2] = values[0], running_sums(pairs, carries[1::2] * carries[:-1:2])
    sums[2::2] = values[2::2] + factors[2::2] * sums[1:-1:2]
    return sums
