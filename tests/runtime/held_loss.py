"""The squared loss. With HOLD set, one step lasts until a line arrives on standard input."""

import os
import sys

import numpy as np


class _HeldLoss:
    def __init__(self, features, classes):
        self._size = len(features)
        self._hold = "HOLD" in os.environ

    def initial_weights(self, random):
        return np.zeros(self._size)

    def loss_and_gradient(self, weights, rows, targets):
        if self._hold and np.abs(weights).max() > 0.1:
            self._hold = False
            print("holding", flush=True)
            sys.stdin.readline()
        errors = rows @ weights - targets
        return errors @ errors / 2, rows.T @ errors


factory = _HeldLoss
