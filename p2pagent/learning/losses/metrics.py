"""How well a model fits some rows. Each figure counts a row by its weight."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from p2pagent.arrays import Booleans, Floats, Integers
from p2pagent.learning.losses.likelihoods import poisson_deviances
from p2pagent.learning.losses.links import log_softmax, logits
from p2pagent.learning.losses.risk_sets import RiskSets
from p2pagent.learning.losses.site_loss import Responses

Metric = Literal["accuracy", "rmse", "deviance", "concordance", "loss"]


@dataclass(frozen=True)
class Metrics:
    """The main figure, and those that go with it. One that these rows cannot give is None."""

    metric: Metric
    value: float
    log_loss: float | None = None
    auc: float | None = None
    r2: float | None = None
    pairs: float | None = None  # that a concordance compares


def of_classes(predicted: Floats | Integers, responses: Responses) -> Metrics:
    return Metrics("accuracy", _mean(predicted == responses.targets, responses.weights))


def of_logits(scores: Floats, responses: Responses) -> Metrics:
    logs, labels = log_softmax(logits(scores)), responses.targets.astype(np.intp)
    accuracy, weights = of_classes(logits(scores).argmax(axis=1), responses), responses.weights
    log_loss = _mean(-logs[np.arange(len(logs)), labels], weights)
    held, auc = np.flatnonzero(np.bincount(labels)), None
    if len(held) > 1 and scores.shape[1] == 1:
        auc = _auc(scores[:, 0], labels == 1, weights)
    elif len(held) > 1:  # Each class against the rest.
        auc = sum(_auc(logs[:, label], labels == label, weights) for label in held) / len(held)
    return replace(accuracy, log_loss=log_loss, auc=auc)


def of_shares(scores: Floats, responses: Responses) -> Metrics:
    """As if each trial had a row."""
    weights = (np.stack([1 - responses.targets, responses.targets]) * responses.row_weights).ravel()
    labels, kept = np.repeat([0.0, 1.0], len(scores)), weights > 0
    return of_logits(np.tile(scores, (2, 1))[kept], Responses(labels[kept], weights[kept]))


def of_numbers(scores: Floats, responses: Responses) -> Metrics:
    targets, weights = responses[:2]
    error = _mean((scores.ravel() - targets) ** 2, weights)
    variance = _mean((targets - _mean(targets, weights)) ** 2, weights)
    varies = variance > 0 and np.ptp(targets) > 0
    return Metrics("rmse", math.sqrt(error), r2=1 - error / variance if varies else None)


def of_log_means(scores: Floats, responses: Responses) -> Metrics:
    deviances = poisson_deviances(scores[:, 0], responses.targets)
    return Metrics("deviance", _mean(deviances, responses.weights))


def of_risks(scores: Floats, responses: Responses) -> Metrics:
    sets = RiskSets(responses)
    concordant, pairs = sets.concordance(scores[sets.order, 0])
    return Metrics("concordance", concordant / pairs if pairs else math.nan, pairs=pairs)


def _mean(values: Floats | Booleans, weights: Floats | None) -> float:
    return float(np.average(values, weights=weights))


def _auc(scores: Floats, is_positive: Booleans, weights: Floats | None) -> float:
    """The chance that a positive row has a higher score than a negative one. A tie counts half."""
    ranks, shares = np.unique(scores, return_inverse=True)[1], 1.0 if weights is None else weights
    positive, negative = (np.bincount(ranks, shares * side) for side in (is_positive, ~is_positive))
    return float(positive @ (negative.cumsum() - negative / 2) / (positive.sum() * negative.sum()))
