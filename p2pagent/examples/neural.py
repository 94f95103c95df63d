"""A classifier with one hidden layer: loss = "p2pagent.examples.neural:NeuralNetwork".

    hidden = tanh(rows @ W1 + b1)        scores = hidden @ W2 + b2

The loss is the cross-entropy of softmax(scores). The flat weights are W1, b1, W2, b2, in that
order. tanh is smooth; at the kinks of a ReLU the gradient would never fall below the tolerance.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class NeuralNetwork:
    def __init__(self, features: Sequence[str], classes: Sequence[object] | None, hidden: int = 8):
        if not classes or hidden < 1:
            raise ValueError("this model needs model.classes, and at least one hidden unit")
        # A layer's last row holds its biases.
        self._shapes = (len(features) + 1, hidden), (hidden + 1, len(classes))

    def initial_weights(self, random: np.random.Generator) -> Floats:
        layers = [random.normal(scale=shape[0] ** -0.5, size=shape) for shape in self._shapes]
        return np.concatenate(layers, axis=None)

    def loss_and_gradient(
        self, weights: Floats, rows: Floats, targets: Floats
    ) -> tuple[float, Floats]:
        first, second = self._layers(weights)
        hidden, scores = _forward(first, second, rows)
        scores -= scores.max(axis=1, keepdims=True)
        log_probabilities = scores - np.log(np.exp(scores).sum(axis=1, keepdims=True))
        right = np.arange(len(rows)), targets.astype(int)
        by_score = np.exp(log_probabilities)
        by_score[right] -= 1
        by_hidden = by_score @ second[:-1].T * (1 - hidden**2)
        gradient = [rows.T @ by_hidden, by_hidden.sum(0), hidden.T @ by_score, by_score.sum(0)]
        return -float(log_probabilities[right].sum()), np.concatenate(gradient, axis=None)

    def predict(self, weights: Floats, rows: Floats) -> NDArray[np.intp]:
        first, second = self._layers(weights)
        return np.asarray(_forward(first, second, rows)[1].argmax(axis=1))

    def _layers(self, weights: Floats) -> tuple[Floats, Floats]:
        first, second = self._shapes
        cut = first[0] * first[1]
        return weights[:cut].reshape(first), weights[cut:].reshape(second)


def _forward(first: Floats, second: Floats, rows: Floats) -> tuple[Floats, Floats]:
    hidden = np.tanh(rows @ first[:-1] + first[-1])
    return hidden, hidden @ second[:-1] + second[-1]
