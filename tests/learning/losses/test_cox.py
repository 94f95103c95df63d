"""The partial likelihood's quick sums, held to its definition, term by term."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from p2pagent.learning.basis import Basis
from p2pagent.learning.losses.cox import Cox
from p2pagent.learning.losses.metrics import of_risks
from p2pagent.learning.losses.site_loss import Responses
from p2pagent.learning.models.design import DenseDesign


def drawn(seed):
    random = np.random.default_rng(seed)
    count = random.integers(1, 40)
    responses = Responses(
        (random.random(count) < 0.6) * 1.0,
        random.uniform(0.2, 3, count),
        times=random.integers(0, random.choice([3, 100]), count) * 1.0,
        strata=random.integers(0, 3, count),
    )
    rows = random.standard_normal((count, 3))
    return responses, rows, rows @ random.standard_normal(3) * random.choice([1, 1000])


def by_definition(responses, rows, scores):
    events, weights, times, strata = responses.targets == 1, responses.weights, *responses[-2:]
    loss, gradient, hessian = -(weights * events) @ scores, -(weights * events) @ rows, 0
    for time, stratum in set(zip(times[events], strata[events], strict=True)):
        at_risk = (strata == stratum) & (times >= time)
        tie = at_risk & events & (times == time)
        for place in range(tie.sum()):
            logs = (scores + np.log(weights * (1 - tie * place / tie.sum())))[at_risk]
            count, chances = weights[tie].mean(), softmax(logs)
            centered = rows[at_risk] - (mean := chances @ rows[at_risk])
            loss, gradient = loss + count * logsumexp(logs), gradient + count * mean
            hessian += count * (centered.T * chances) @ centered
    return loss, gradient, hessian + np.zeros((3, 3))


@pytest.mark.parametrize("seed", range(40))
def test_the_loss_and_its_derivatives(seed):
    responses, rows, scores = drawn(seed)
    cox, design = Cox(responses), DenseDesign(rows, np.arange(3), Basis.raw(3, intercept=False))
    loss, gradient, hessian = by_definition(responses, rows, scores)
    value, slopes = cox.evaluate(scores[:, None])
    roots = cox.hessian_roots(scores[:, None], design)
    assert value == pytest.approx(loss, abs=1e-9)
    assert slopes[:, 0] @ rows == pytest.approx(gradient, abs=1e-9)
    assert sum(root.T @ root for root in roots) == pytest.approx(hessian, abs=1e-9)

    (parts,) = cox.row_gradients(scores[:, None], design)
    moves = [
        responses._replace(weights=responses.weights * np.exp(h * (np.arange(len(rows)) == 0)))
        for h in (1e-5, -1e-5)
    ]
    more, less = (by_definition(each, rows, scores)[1] for each in moves)
    assert parts[0] == pytest.approx((more - less) / 2e-5, abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_concordance(seed):
    (events, weights, *_, times, strata), rows, _ = responses, *_ = drawn(seed)
    scores = rows[:, 0].round()
    outlasts = (times > times[:, None]) | ((times == times[:, None]) & (events == 0))
    pairs = np.outer(weights * events, weights) * outlasts * (strata == strata[:, None])
    found = of_risks(scores[:, None], responses)
    assert found.pairs == pytest.approx(pairs.sum())
    if pairs.any():
        wins = (np.sign(scores[:, None] - scores) + 1) / 2
        assert found.value == pytest.approx(np.average(wins, weights=pairs))
