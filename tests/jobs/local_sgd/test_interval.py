import numpy as np
import pytest

from p2pagent import heuristics
from p2pagent.jobs.local_sgd.interval import ChangeHistory, IntervalRule
from p2pagent.jobs.local_sgd.messages import Report

SITES, SIZE = 4, 2000


def intervals(bias, slowness=1):
    """Each step adds a site's own bias, a pull that all share, and noise."""
    random, rule, steps = np.random.default_rng(0), IntervalRule(SITES, 1), 0
    histories = [ChangeHistory(SITES) for _ in range(SITES)]
    drifts = bias * random.standard_normal((SITES, SIZE)) + random.standard_normal(SIZE)
    while steps < 30_000 * SITES:
        yield steps // SITES, (interval := rule.interval(steps))
        taken = np.array([[interval]] * (SITES - 1) + [[max(interval // slowness, 1)]])
        changes = taken * drifts + taken**0.5 * random.standard_normal((SITES, SIZE))
        parts = zip(histories, changes, taken, strict=True)
        report = Report(
            share=1,
            interval=taken.mean(),
            step_squares=(changes**2 / taken).sum() / SITES,
            product=np.mean([history.product(c, k[0], steps) or 0 for history, c, k in parts]),
        )
        rule.observe(changes.mean(axis=0), report, steps)
        steps += SITES * interval


@pytest.mark.parametrize(
    ("bias", "least", "most"),
    [
        (0, heuristics.LONGEST_INTERVAL, heuristics.LONGEST_INTERVAL),
        (0.1, 12, 60),
        (1, heuristics.SHORTEST_INTERVAL, heuristics.SHORTEST_INTERVAL),
    ],
)
def test_the_interval_is_as_long_as_the_sites_bias_allows(bias, least, most):
    assert least <= np.median([each for _, each in intervals(bias)][-10:]) <= most


def test_a_slower_site_is_not_taken_for_a_biased_one():
    assert max(interval for _, interval in intervals(0, slowness=3)) == heuristics.LONGEST_INTERVAL


def test_a_run_of_any_length_has_several_sums():
    assert all(interval <= max(steps / 4, 3) for steps, interval in intervals(0))
