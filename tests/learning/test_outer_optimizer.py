import numpy as np
import pytest

from p2pagent.learning.models.layout import Layout, TensorSpec
from p2pagent.learning.outer_optimizer import OuterOptimizer, RunFigures

LAYOUT = Layout.of([TensorSpec("weights", (4,), is_trained=True)])


def moves(means, typicals, lag=1 / 6, reach=1, **figures):
    """For mean changes of these lengths, all in one direction."""
    optimizer = OuterOptimizer(LAYOUT)
    for mean, typical in zip(means, typicals, strict=True):
        move = np.zeros(4, np.float32)
        run = RunFigures(typical, lag, reach, **figures)
        optimizer.step(np.full(4, mean / 2, np.float32), run, move)
        yield float(np.linalg.norm(move))


def test_sites_that_agree_move_no_farther_than_their_reach():
    assert list(moves([1] * 20, [1] * 20)) == pytest.approx([1] * 20)
    assert 1.4 < max(moves([1] * 20, [1] * 20, reach=1.5)) <= 1.5


def test_momentum_makes_up_for_sites_that_pull_against_each_other_unless_they_lag():
    *_, prompt = moves([0.1] * 50, [1] * 50)
    *_, late = moves([0.1] * 50, [1] * 50, lag=10)
    assert prompt > 0.4 and 0.1 < late < 0.2


@pytest.mark.parametrize(
    ("trend", "bias", "is_longer"), [(0.5, 1.0, True), (0.5, 0.1, False), (-0.5, 1.0, False)]
)
def test_biased_sites_that_keep_their_direction_get_momentum_despite_lag(trend, bias, is_longer):
    *_, late = moves([0.1] * 50, [1] * 50, lag=10)
    *_, move = moves([0.1] * 50, [1] * 50, lag=10, trend=trend, bias=bias)
    assert move > 2 * late if is_longer else move == late


def test_the_move_follows_a_learning_rate_that_drops():
    *_, before, after = moves([0.3] * 30 + [0.003], [1] * 30 + [0.01])
    assert before > 0.9 and after < 0.021
