"""The root's part in validation: when the sites score the common model, and their mean score."""

from p2pagent.jobs.local_sgd.messages import Report
from p2pagent.limits import LARGEST

# Between two rounds lie at least so many of a site's steps, this share of its steps so far, and
# so many times as long as a round takes.
_LEAST_STEPS, _LEAST_SHARE, _LEAST_TIMES = 50, 0.1, 5


class ValidationRounds:
    """One round is open at a time, until every site has answered in some sum."""

    def __init__(self, sites: int, steps: int, is_wanted: bool) -> None:
        self._sites, self.are_over = sites, not is_wanted
        self._steps = steps / sites  # with those that are dropped, so that patience ends those too
        self._begun_at, self._round_steps = self._steps, 0.0
        self._total: Report | None = None  # of the open round
        self._is_last = False

    def begin_if_due(self) -> bool:
        gap = max(_LEAST_STEPS, _LEAST_SHARE * self._steps, _LEAST_TIMES * self._round_steps)
        if self.are_over or self._total or self._steps < self._begun_at + gap:
            return False
        self._total, self._begun_at = Report(), self._steps
        return True

    def begin_last(self) -> bool:
        if self._total:
            return False
        self._total, self._is_last = Report(), True
        return True

    def observe(self, report: Report) -> float | None:
        """Returns the mean score, if this sum ends a round."""
        self._steps += report.steps / self._sites
        if self._total is None:
            return None
        total = self._total = self._total.join(report)
        if report.validating:
            return None
        self._total, self.are_over = None, self._is_last
        if not total.score_share:
            return None
        self._round_steps = (
            total.score_seconds / total.score_share / (total.step_seconds or LARGEST)
        )
        return total.score / total.score_share
