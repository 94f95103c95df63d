"""The bounds of a model whose Hessian is not summed whole, against that Hessian itself."""

import functools
import operator

import numpy as np
import pytest
from scipy import sparse

from p2pagent.comm import Reader, Writer
from p2pagent.jobs.certify.summaries import SummaryCode
from p2pagent.jobs.task import task_for
from p2pagent.learning.certificate.hessian_bounds import HessianBounds
from tests.networks import problem_of

AGENTS, WIDTH = 3, 6


def bounds_and_truth(seed, *, is_sparse=False, standardize=False):
    """Four classes in two families that are far apart, so that one intercept is nearly flat."""
    random = np.random.default_rng(seed)
    targets = np.sort(random.integers(0, 4, 300)) if seed % 2 else random.integers(0, 4, 300)
    rows = (random.standard_normal((300, WIDTH)) + 2) * (random.random((300, WIDTH)) < 0.4)
    rows[:, 0] = 3 * (targets >= 2) - 1.5
    stored, data = sparse.csr_array(rows) if is_sparse else rows, {"standardize": standardize}
    problem = problem_of(stored, targets, "softmax", [(0, 1), (1, 2)], data=data)
    tasks = [task_for(problem.network, shard.train) for shard in problem.shards.values()]
    if standardize:
        moments = functools.reduce(operator.add, (task.moments() for task in tasks))
        tasks = [task.preprocessed(moments) for task in tasks]
    first = tasks[0].objective
    raw = 0.2 * random.standard_normal((3, WIDTH + 1))
    raw[:, 0] += first.loss.loss.coefficients(np.eye(3)).T @ [-3, -3, 3, 3]
    w, covered = first.layout.basis.from_raw(raw), first.layout.unpenalized
    if seed % 3 == 2:  # with a dominant column
        covered = np.sort(np.append(covered, covered - 2))
    code = SummaryCode(first.layout.size, len(covered), AGENTS)
    summaries = [task.objective.summarize(w, covered) for task in tasks]
    sent = [code.read(Reader(bytes(code.write(Writer(), each, 0.0)))) for each in summaries]
    total = functools.reduce(operator.add, sent).hessian
    whole = sum(t.objective.hessian_estimate(w, np.arange(len(w))).block.matrix for t in tasks)
    to_raw = first.layout.basis.restricted(np.arange(WIDTH + 1), 3)
    bounds = HessianBounds(total, first.layout.basis, first.layout.size, covered, 1.0, AGENTS)
    return bounds, np.linalg.inv(whole), to_raw, total


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_no_bound_is_below_the_truth(seed, is_sparse, standardize):
    bounds, inverse, to_raw, _ = bounds_and_truth(
        seed, is_sparse=is_sparse, standardize=standardize
    )
    assert 0 < bounds.floor <= 1 / np.linalg.norm(inverse, 2)
    assert bounds.stretch**2 >= np.linalg.norm(to_raw @ inverse @ to_raw.T, 2)
    for vector in (*np.eye(len(inverse)), *np.linalg.eigh(inverse).eigenvectors.T):
        assert bounds.dual_norm(vector) ** 2 >= vector @ inverse @ vector
        assert bounds.dual_norm(abs(vector), any_signs=True) ** 2 >= vector @ inverse @ vector


def test_a_flat_intercept_costs_far_less_than_the_trace_would_say():
    bounds, _, _, total = bounds_and_truth(0)
    by_trace = np.sqrt(total.trace / np.linalg.eigvalsh(total.block.matrix)[0])
    assert bounds.stretch < by_trace / 4
