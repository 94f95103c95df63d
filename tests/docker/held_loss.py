"""The squared loss. An agent that has a checkpoint stalls while its folder has a file `hold`."""

import time
from pathlib import Path

import numpy as np


class HeldLoss:
    def __init__(self, features, classes):
        self._size = len(features)

    def initial_weights(self, random):
        return np.zeros(self._size)

    def loss_and_gradient(self, weights, rows, targets):
        while any(
            cue.with_name("checkpoint.npz").exists() for cue in Path("/results").glob("*/hold")
        ):
            time.sleep(0.1)
        errors = rows @ weights - targets
        return errors @ errors / 2, rows.T @ errors
