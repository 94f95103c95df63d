import numpy as np
import pytest

from p2pagent.init import graphs
from p2pagent.learning.basis import Basis
from p2pagent.learning.losses.loss import Softmax
from p2pagent.learning.losses.rows import RowLoss
from p2pagent.learning.losses.site_loss import Responses
from p2pagent.learning.models import single_precision
from p2pagent.learning.models.design import DenseDesign
from p2pagent.learning.models.single_precision import (
    DirectEvaluator,
    IncrementalEvaluator,
    evaluator_for,
)
from tests.networks import awkward, statuses


@pytest.fixture(autouse=True)
def every_table_counts_as_large(monkeypatch):
    monkeypatch.setattr(single_precision, "_FEWEST_CELLS", 1)
    monkeypatch.setattr(single_precision, "_FEWEST_COLUMNS", 1)


def design_of(rows):
    return DenseDesign(rows, np.arange(rows.shape[1])[::-1], Basis.raw(5, intercept=True))


def test_the_error_of_a_gradient_shrinks_with_the_step():
    random = np.random.default_rng(0)
    design, targets = design_of(random.standard_normal((50, 5))), random.integers(0, 3, 50)
    quick, direct = evaluator_for(design, np.ones(6)), DirectEvaluator(design)
    assert isinstance(quick, IncrementalEvaluator)

    def loss(scores):
        return RowLoss(Softmax(3), Responses(targets)).evaluate(scores)

    anchor = random.standard_normal((2, 6))
    quick.evaluate(anchor, loss)
    for step in (1, 1e-3, 1e-6):
        w = anchor + step * random.standard_normal((2, 6))
        error = abs(quick.evaluate(w, loss)[1] - direct.evaluate(w, loss)[1]).max()
        assert 0 < error < 1e-5 * step


@pytest.mark.parametrize(("scale", "l2"), [(1e5, 1.0), (1.0, 0.0)])
def test_columns_whose_rounding_would_rival_l2_stay_in_double_precision(scale, l2):
    design = design_of(scale * np.random.default_rng(0).standard_normal((50, 5)))
    assert isinstance(evaluator_for(design, np.full(6, l2)), DirectEvaluator)


@pytest.mark.parametrize("loss", ["logistic", "softmax", "squared"])
def test_training_reaches_the_optimum_far_beyond_single_precision(loss):
    problem = awkward(0, graphs.ring(3), loss=loss, training={"tolerance": 1e-9})
    results = problem.run()
    assert statuses(results) == {"converged"} and problem.distance(results) < 1e-9
