"""Link functions: from a fitted model's scores, `rows @ coef_.T + intercept_`, to predictions."""

from typing import Protocol

import numpy as np

from p2pagent.arrays import Floats, Integers


class LinkFunction(Protocol):
    score_per_class: bool  # Otherwise a row has one score.
    ratio: str | None  # what exp(coefficient) is called, if it means something

    def predict(self, scores: Floats) -> Floats | Integers:
        """A number for each row, or the position of its class."""

    def probabilities(self, scores: Floats) -> Floats | None:
        """A column for each class, if there are classes."""


class IdentityLink:
    score_per_class = False
    ratio: str | None = None

    def predict(self, scores: Floats) -> Floats:
        return scores[:, 0]

    def probabilities(self, scores: Floats) -> None:
        return None


class LogLink(IdentityLink):
    ratio: str | None = "rate ratio"

    def predict(self, scores: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(scores[:, 0])


class HazardLink(IdentityLink):
    """It predicts the score, which is the logarithm of the relative hazard."""

    ratio: str | None = "hazard ratio"


class LogitLink:
    """The logit link, with a score for each class or with the second class's lead on the first."""

    def __init__(self, *, score_per_class: bool) -> None:
        self.score_per_class = score_per_class
        self.ratio = None if score_per_class else "odds ratio"

    def predict(self, scores: Floats) -> Integers:
        return np.asarray(logits(scores).argmax(axis=1))

    def probabilities(self, scores: Floats) -> Floats:
        return softmax(logits(scores))


def logits(scores: Floats) -> Floats:
    """A column for each class. A single score is the second class's lead on the first."""
    return np.column_stack([np.zeros(len(scores)), scores]) if scores.shape[1] == 1 else scores


def softmax(logits: Floats) -> Floats:
    """Each probability to within a few roundoffs of itself."""
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def log_softmax(logits: Floats) -> Floats:
    """Finite also where a probability rounds to zero."""
    shifted = logits - logits.max(axis=1, keepdims=True)
    return np.asarray(shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True)))
