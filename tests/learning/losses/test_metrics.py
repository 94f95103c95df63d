import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn import metrics as theirs

from p2pagent.learning.losses import metrics
from p2pagent.learning.losses.site_loss import Responses

RANDOM = np.random.default_rng(0)
SCORES = RANDOM.standard_normal((50, 3)).round(1)  # with ties
TARGETS = RANDOM.integers(0, 3, 50).astype(float)

pytestmark = pytest.mark.parametrize("weights", [None, RANDOM.uniform(0.1, 3, 50)])


def test_two_classes(weights):
    labels, chances, given = TARGETS % 2, expit(SCORES[:, 0]), {"sample_weight": weights}
    found = metrics.of_logits(SCORES[:, :1], Responses(labels, weights))
    assert found.value == pytest.approx(theirs.accuracy_score(labels, chances > 0.5, **given))
    assert found.log_loss == pytest.approx(theirs.log_loss(labels, chances, **given))
    assert found.auc == pytest.approx(theirs.roc_auc_score(labels, chances, **given))
    assert metrics.of_logits(SCORES[:, :1], Responses(0 * labels, weights)).auc is None


def test_many_classes(weights):
    found, chances = metrics.of_logits(SCORES, Responses(TARGETS, weights)), softmax(SCORES, axis=1)
    auc = theirs.roc_auc_score(TARGETS, chances, multi_class="ovr", sample_weight=weights)
    assert found.log_loss == pytest.approx(theirs.log_loss(TARGETS, chances, sample_weight=weights))
    assert found.auc == pytest.approx(auc, abs=1e-3)  # Rounding may break a tie.


def test_numbers_and_counts(weights):
    scores, given = SCORES[:, :1], {"sample_weight": weights}
    r2 = theirs.r2_score(TARGETS, scores, **given)
    deviance = theirs.mean_poisson_deviance(TARGETS, np.exp(scores[:, 0]), **given)
    assert metrics.of_numbers(scores, Responses(TARGETS, weights)).r2 == pytest.approx(r2)
    assert metrics.of_numbers(scores, Responses(0 * TARGETS + 0.1, weights)).r2 is None
    assert metrics.of_log_means(scores, Responses(TARGETS, weights)).value == pytest.approx(
        deviance
    )
