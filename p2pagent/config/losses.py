"""The built-in values of model.loss, and the labels that each takes.

The mathematics of each stands under the same name in learning/losses/families.py.
"""

import math
from dataclasses import dataclass

from p2pagent.limits import MAX_COUNT

SURVIVAL_LOSS = "cox"  # what a formula with Surv() implies


@dataclass(frozen=True)
class LossSpec:
    class_counts: range  # how many classes it takes; 0 for a regression
    score_per_class: bool = False  # Otherwise it has one score, an offset and standard errors.
    target_range: tuple[float, float] = (-math.inf, math.inf)
    has_counts: bool = False  # Its score is the logarithm of a mean, so it takes an exposure.
    is_survival: bool = False  # Its response is a time and an event, and it has no intercept.

    @property
    def has_classes(self) -> bool:
        return 0 not in self.class_counts

    def outputs(self, classes: int) -> int:
        """The scores that are trained for each row. Those of all classes sum to zero."""
        return classes - 1 if self.score_per_class else 1


LOSSES = {
    "logistic": LossSpec(range(2, 3)),
    "softmax": LossSpec(range(2, 2**31), score_per_class=True),
    "squared": LossSpec(range(1)),
    "poisson": LossSpec(range(1), target_range=(0, MAX_COUNT), has_counts=True),
    "quasipoisson": LossSpec(range(1), target_range=(0, MAX_COUNT), has_counts=True),
    SURVIVAL_LOSS: LossSpec(range(1), is_survival=True),
}


def default_loss(classes: int) -> str:
    """The first loss that takes this many classes. One class counts as two."""
    count = 2 if classes == 1 else classes
    return next(name for name, spec in LOSSES.items() if count in spec.class_counts)
