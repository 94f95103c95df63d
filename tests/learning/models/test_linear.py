import numpy as np
import pytest

from p2pagent.learning.basis import Basis
from p2pagent.learning.losses.loss import Logistic, Poisson, Softmax, Squared
from p2pagent.learning.losses.rows import RowLoss
from p2pagent.learning.losses.site_loss import Responses
from p2pagent.learning.models.design import DenseDesign
from p2pagent.learning.models.linear import LinearObjective
from p2pagent.learning.models.linear_problem import LinearProblem
from p2pagent.learning.weight_layout import LinearLayout

LOSSES = {
    "squared": (Squared(), 5),
    "logistic": (Logistic(), 2),
    "softmax": (Softmax(4), 4),
    "poisson": (Poisson(), 9),
}


@pytest.fixture(params=[(loss, flag) for loss in LOSSES for flag in (True, False)], ids=str)
def objective(request):
    (loss, classes), flag = LOSSES[request.param[0]], request.param[1]
    random = np.random.default_rng(0)
    rows, targets = random.standard_normal((12, 3)), random.integers(0, classes, 12).astype(float)
    basis = Basis.raw(3, intercept=flag)
    design = DenseDesign(rows, np.arange(3), basis)
    terms = (random.uniform(0.1, 3, 12), random.uniform(-1, 1, 12)) if flag else ()
    layout, row_loss = (
        LinearLayout(loss, basis, np.arange(3)),
        RowLoss(loss, Responses(targets, *terms)),
    )
    return LinearObjective(LinearProblem.of(layout, row_loss, design, 0.3, mean=not flag))


def differences(function, w):
    return np.array([function(w + h) - function(w - h) for h in 1e-6 * np.eye(len(w))]) / 2e-6


def point(objective):
    return objective.layout.start(np.random.default_rng(1))


def test_the_gradient_matches_finite_differences(objective):
    expected = differences(lambda w: objective.evaluate(w)[0], point(objective))
    assert objective.evaluate(point(objective))[1] == pytest.approx(expected, abs=1e-7)


def test_the_hessian_matches_finite_differences_and_the_smoothness_bounds_it(objective):
    expected = differences(lambda w: objective.evaluate(w)[1], point(objective))
    whole = objective.summarize(point(objective), np.arange(objective.layout.size))
    corner = objective.summarize(point(objective), objective.layout.unpenalized)
    assert whole.hessian.block.matrix == pytest.approx(expected, abs=1e-7)
    assert corner.hessian.block.matrix == pytest.approx(
        expected[np.ix_(objective.layout.unpenalized, objective.layout.unpenalized)], abs=1e-7
    )
    if np.isfinite(objective.loss.loss.max_curvature):
        assert np.linalg.eigvalsh(expected)[-1] <= objective.smoothness() + 1e-6


def test_batch_gradients_average_to_the_full_one(objective):
    batches = [objective.evaluate(point(objective), b)[1] for b in np.arange(12).reshape(4, 3)]
    assert np.mean(batches, axis=0) == pytest.approx(objective.evaluate(point(objective))[1])


def test_huge_scores_do_not_overflow(objective):
    value, gradient = objective.evaluate(1e6 * point(objective))
    assert np.isfinite([value, *gradient]).all()
