"""No `error_bound` is below the true distance. `python -m tests.oracle_trials` runs more seeds."""

import math

import numpy as np
import pytest
from statsmodels.genmod.families import Poisson
from statsmodels.genmod.generalized_linear_model import GLM

from tests.networks import awkward, problem_of
from tests.oracle import ONE, Oracle
from tests.oracle_trials import draw_binomial, draw_cox, few_rows_trial, secure_trial, trial


def optimum_of(problem, shape):
    oracle = Oracle(problem.network, [shard.train for shard in problem.shards.values()])
    return oracle.optimum(np.zeros(shape, object))


@pytest.mark.parametrize("reduction", ["sum", "mean"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "softmax"])
def test_the_oracle_agrees_with_scikit_learn(loss, reduction):
    problem = awkward(0, [(0, 1)], loss=loss, model={"reduction": reduction})
    optimum = optimum_of(problem, (3 if loss == "softmax" else 1, 5)) / ONE
    assert math.dist(np.append(optimum[:, :-1], optimum[:, -1]), problem.optimum()) < 1e-8


def test_the_oracle_agrees_with_statsmodels_on_counts_with_weights_and_offsets():
    random = np.random.default_rng(0)
    rows, counts, terms = random.random((40, 2)), random.poisson(3, 40), random.random((2, 40))
    problem = problem_of(rows, counts, "poisson", [(0, 1)], model={"l2": 0}, terms=terms)
    design = np.column_stack([rows, np.ones(40)])
    fit = GLM(counts, design, Poisson(), var_weights=terms[0], offset=terms[1]).fit(tol=1e-13)
    assert math.dist(optimum_of(problem, (1, 3))[0] / ONE, fit.params) < 1e-9


def test_the_oracle_finds_no_optimum_under_separation():
    problem = problem_of(
        np.arange(4.0)[:, None], np.arange(4) // 2, "logistic", [], model={"l2": 0}
    )
    assert optimum_of(problem, (1, 2)) is None


def test_a_few_bounds_are_true():
    trials = [trial(seed) for seed in range(300, 315)]
    assert all(each.is_true for each in trials) and any(each.bound for each in trials)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 300, 60))
def test_every_bound_is_true_and_most_problems_converge(first):
    trials = [trial(seed) for seed in range(first, first + 60)]
    assert [each for each in trials if not each.is_true] == []
    assert sum(each.status == "converged" for each in trials) >= 42


@pytest.mark.slow
def test_every_bound_is_true_with_few_rows_too():
    trials = [few_rows_trial(seed) for seed in range(40)]
    assert [each for each in trials if not each.is_true] == []
    assert sum(each.status == "converged" for each in trials) >= 20


@pytest.mark.parametrize("count", [10, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize("drawn", [draw_cox, draw_binomial])
def test_every_bound_is_true_for_times_and_trials_too(drawn, count):
    trials = [trial(seed, drawn) for seed in range(count)]
    assert [each for each in trials if not each.is_true] == []
    assert sum(each.status == "converged" for each in trials) >= count / 2


@pytest.mark.parametrize("count", [8, pytest.param(120, marks=pytest.mark.slow)])
def test_every_bound_is_true_on_masked_sums_too(count):
    trials = list(map(secure_trial, range(count)))
    assert [each for each in trials if not each.is_true] == []
    assert sum(each.status == "converged" for each in trials) >= count / 2
