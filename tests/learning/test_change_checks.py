import numpy as np
import pytest

from p2pagent.errors import TrainingError
from p2pagent.learning.change_checks import ChangeGuard, Extent
from p2pagent.learning.optimizer_hook import LocalUpdate

ONES = np.ones(1000, np.float32)


def kept(guard, change, rate=0.1, weights=ONES):
    update = LocalUpdate(weights + change, weights, 6, 1.0, 1.0, rate, None, None, False)
    return guard.kept_share(update, Extent.of(update), weights, 0)


def settled():
    guard = ChangeGuard()
    assert [kept(guard, 0.01 * ONES) for _ in range(10)] == [1] * 10
    return guard


def test_the_larger_a_jump_the_less_of_it_counts():
    small, large = (size * kept(settled(), size * ONES) for size in (0.03, 0.3))
    assert large < small < 0.01


def test_no_schedule_of_learning_rates_is_a_jump():
    guard = settled()
    for rate in [1, 1e-3, 1e-5, 0.5, 0, 0.1]:
        assert [kept(guard, 0.1 * rate * ONES, rate) for _ in range(30)] == [1] * 30
        assert not guard.has_diverged


def test_a_net_whose_units_have_died_has_diverged_until_they_revive():
    guard, last_biases = settled(), (np.arange(1000) < 10) * np.float32(0.1)
    for change, has_diverged in [(last_biases, True), (0.01 * ONES, False)]:
        for _ in range(30):
            kept(guard, change)
        assert guard.has_diverged == has_diverged


def test_a_site_whose_gradient_only_follows_the_model_out_has_not_diverged():
    """Its own optimum is near the start, and the other sites' is far."""
    guard = ChangeGuard()
    for weight in 1000 * (1 - 0.7 ** np.arange(40, dtype=np.float32)):
        kept(guard, (1e-3 - 0.3 * weight) * ONES, weights=weight * ONES)
    assert not guard.has_diverged


def test_changes_that_keep_exploding_end_the_site():
    guard = settled()
    with pytest.raises(TrainingError, match="has diverged"):
        for _ in range(3):
            kept(guard, 5 * ONES)
