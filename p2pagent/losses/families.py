"""What each value of model.loss means. A new GLM is one `Loss` class and one entry here."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from p2pagent.arrays import Floats
from p2pagent.limits import MAX_COUNT
from p2pagent.losses import metrics
from p2pagent.losses.likelihoods import (
    BernoulliLikelihood,
    GaussianLikelihood,
    Likelihood,
    PoissonLikelihood,
)
from p2pagent.losses.links import IdentityLink, LinkFunction, LogitLink, LogLink
from p2pagent.losses.loss import Logistic, Loss, Poisson, Softmax, Squared


@dataclass(frozen=True)
class Family:
    loss: Callable[[int], Loss]  # from the number of classes
    link: LinkFunction
    class_counts: range  # how many classes it takes; 0 for a regression
    measure: Callable[[Floats, Floats, Floats | None], metrics.Metrics]  # scores, targets, weights
    estimator: str  # in sklearn.linear_model
    likelihood: Likelihood | None = None  # for standard errors
    target_range: tuple[float, float] = (-math.inf, math.inf)

    @property
    def has_classes(self) -> bool:
        return 0 not in self.class_counts


FAMILIES = {
    "logistic": Family(
        lambda classes: Logistic(),
        LogitLink(score_per_class=False),
        range(2, 3),
        metrics.of_logits,
        "LogisticRegression",
        BernoulliLikelihood(),
    ),
    "softmax": Family(
        Softmax,
        LogitLink(score_per_class=True),
        range(2, 2**31),
        metrics.of_logits,
        "LogisticRegression",
    ),
    "squared": Family(
        lambda classes: Squared(),
        IdentityLink(),
        range(1),
        metrics.of_numbers,
        "Ridge",
        GaussianLikelihood(),
    ),
    "poisson": Family(
        lambda classes: Poisson(),
        LogLink(),
        range(1),
        metrics.of_log_means,
        "PoissonRegressor",
        PoissonLikelihood(),
        (0, MAX_COUNT),
    ),
}


def default_loss(classes: int) -> str:
    """The first loss that takes this many classes. One class counts as two."""
    count = 2 if classes == 1 else classes
    return next(name for name, family in FAMILIES.items() if count in family.class_counts)
