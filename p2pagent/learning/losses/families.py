"""The mathematics behind each built-in value of model.loss."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from p2pagent.arrays import Floats
from p2pagent.learning.losses import likelihoods, metrics
from p2pagent.learning.losses.cox import Cox
from p2pagent.learning.losses.links import (
    HazardLink,
    IdentityLink,
    LinkFunction,
    LogitLink,
    LogLink,
)
from p2pagent.learning.losses.loss import (
    Binomial,
    Logistic,
    OneOutput,
    Outputs,
    Poisson,
    Softmax,
    Squared,
)
from p2pagent.learning.losses.rows import RowLoss
from p2pagent.learning.losses.site_loss import Responses, SiteLoss


@dataclass(frozen=True)
class Family:
    loss: Callable[[int], Outputs]  # from the number of classes; for `RowLoss`, a whole `Loss`
    link: LinkFunction
    measure: Callable[[Floats, Responses], metrics.Metrics]  # from the scores
    estimator: str  # in sklearn.linear_model
    likelihood: likelihoods.Likelihood | None = None  # for standard errors
    on_rows: Callable[[Any, Responses, float], SiteLoss] = RowLoss  # from that loss, and a shift


FAMILIES = {
    "logistic": Family(
        lambda classes: Logistic(),
        LogitLink(score_per_class=False),
        metrics.of_logits,
        "LogisticRegression",
        likelihoods.BernoulliLikelihood(),
    ),
    "softmax": Family(
        Softmax,
        LogitLink(score_per_class=True),
        metrics.of_logits,
        "LogisticRegression",
    ),
    "squared": Family(
        lambda classes: Squared(),
        IdentityLink(),
        metrics.of_numbers,
        "Ridge",
        likelihoods.GaussianLikelihood(),
    ),
    "poisson": Family(
        lambda classes: Poisson(),
        LogLink(),
        metrics.of_log_means,
        "PoissonRegressor",
        likelihoods.PoissonLikelihood(),
    ),
    "cox": Family(
        lambda classes: OneOutput(),
        HazardLink(),
        metrics.of_risks,
        "Ridge",
        likelihoods.PartialLikelihood(),
        lambda loss, responses, shift: Cox(responses),
    ),
}
FAMILIES["quasipoisson"] = replace(FAMILIES["poisson"], likelihood=likelihoods.QuasiLikelihood())

_BINOMIAL = replace(
    FAMILIES["logistic"],
    loss=lambda classes: Binomial(),
    measure=metrics.of_shares,
    likelihood=likelihoods.BinomialLikelihood(),
)


def family_of(loss: str, *, has_trials: bool) -> Family | None:
    """None for a user's own loss."""
    return _BINOMIAL if has_trials else FAMILIES.get(loss)
