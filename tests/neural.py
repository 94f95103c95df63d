"""A ReLU net in NumPy as an own loss, and classes of blobs to train it on."""

import itertools

import numpy as np

from p2pagent.init import graphs
from tests.networks import problem_of

CLASSES, WIDTH = 6, 20


class ReluNet:
    """With `dropout`, its gradient is noisy even on the same rows."""

    def __init__(self, features, classes, hidden=32, dropout=0.0):
        self.shapes = [(len(features), hidden), (hidden,), (hidden, len(classes)), (len(classes),)]
        self.dropout, self.random = dropout, np.random.default_rng(0)

    def initial_weights(self, random):
        parts = [random.uniform(-1, 1, shape) / np.sqrt(shape[0]) for shape in self.shapes]
        return np.concatenate([part.ravel() for part in parts])

    def layers(self, weights):
        ends = np.cumsum([np.prod(shape) for shape in self.shapes])[:-1]
        return [
            part.reshape(s) for part, s in zip(np.split(weights, ends), self.shapes, strict=True)
        ]

    def predict(self, weights, rows):
        first, bias, second, last_bias = self.layers(weights)
        return (np.maximum(rows @ first + bias, 0) @ second + last_bias).argmax(axis=1)

    def loss_and_gradient(self, weights, rows, targets):
        first, bias, second, last_bias = self.layers(weights)
        gates = rows @ first + bias > 0
        if self.dropout:
            gates = gates * (self.random.random(gates.shape) > self.dropout) / (1 - self.dropout)
        hidden = (rows @ first + bias) * gates
        logits = hidden @ second + last_bias
        odds = np.exp(logits - logits.max(axis=1, keepdims=True))
        errors, labels = (
            odds / odds.sum(axis=1, keepdims=True),
            (np.arange(len(rows)), targets.astype(int)),
        )
        loss = -np.log(errors[labels] + 1e-300).sum()
        errors[labels] -= 1
        back = errors @ second.T * gates
        parts = rows.T @ back, back.sum(axis=0), hidden.T @ errors, errors.sum(axis=0)
        return loss, np.concatenate([part.ravel() for part in parts])


class UnseededNet(ReluNet):
    """Each one starts from weights of its own."""

    seeds = itertools.count()

    def initial_weights(self, random):
        return super().initial_weights(np.random.default_rng(next(self.seeds)))


class BreakingNet(ReluNet):
    """At the site with class 0, the gradient is multiplied by `factor` from call 200 on."""

    def __init__(self, features, classes, factor):
        super().__init__(features, classes)
        self.factor, self.calls = float(factor), itertools.count()

    def loss_and_gradient(self, weights, rows, targets):
        loss, gradient = super().loss_and_gradient(weights, rows, targets)
        is_broken = next(self.calls) >= 200 and 0 in targets
        return loss, gradient * (self.factor if is_broken else 1)


class StillNet(ReluNet):
    """The site with class 0 has no gradient."""

    def loss_and_gradient(self, weights, rows, targets):
        loss, gradient = super().loss_and_gradient(weights, rows, targets)
        return loss, gradient * (0 not in targets)


def blobs(count, seed):
    """Each class is three overlapping blobs, so that no line tells them apart."""
    centers = np.random.default_rng(0).standard_normal((3 * CLASSES, WIDTH)) * 0.8
    random = np.random.default_rng(seed)
    blob = random.integers(0, len(centers), count)
    return centers[blob] + random.standard_normal((count, WIDTH)), blob % CLASSES


def neural(
    pairs=None, *, skewed=False, net="ReluNet", options=None, steps=600, row_count=2400, **sections
):
    rows, labels = blobs(row_count, 1)
    order = np.argsort(labels, kind="stable") if skewed else np.arange(len(labels))
    training = {"optimizer": "sgd", "steps": steps, **sections.pop("training", {})}
    model = {"l2": 0.0, "options": options or {}, **sections.pop("model", {})}
    pairs = graphs.ring(4) if pairs is None else pairs
    table = rows[order], labels[order], f"tests.neural:{net}"
    return problem_of(*table, pairs, model=model, training=training, **sections)


def accuracy(result):
    """On fresh rows. The net gets its columns sorted by name."""
    rows, labels = blobs(3000, 2)
    rows = rows[:, [int(name[1:]) for name in result.features]]
    if result.feature_means is not None:
        rows = (rows - result.feature_means) / result.feature_scales
    net = ReluNet(result.features, result.classes, result.options.get("hidden", 32))
    return np.mean(net.predict(np.array(result.weights), rows) == labels)
