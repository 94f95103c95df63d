"""The squared loss, which writes more than a pipe holds, in every way, at its first step."""

import ctypes
import logging
import os
import subprocess
import sys
import warnings

import numpy as np

LINES = 3000


class Noisy:
    def __init__(self, features, classes):
        self._size, self._has_written = len(features), False

    def initial_weights(self, random):
        return np.zeros(self._size)

    def loss_and_gradient(self, weights, rows, targets):
        if not self._has_written:
            self._has_written = True
            _write()
        errors = rows @ weights - targets
        return errors @ errors / 2, rows.T @ errors


def _write():
    for number in range(LINES):
        filler = f"{number} {'.' * 30}"
        print(f"printed é {filler}")
        sys.stderr.write(f"complained {filler}\n")
        logging.getLogger("noisy").warning("logged %s", filler)
        os.write(2, f"raw {filler}\n".encode())
    # One call, which holds the GIL throughout.
    ctypes.PyDLL(None).puts(f"native {'.' * 200}\n".encode() * LINES)
    warnings.warn("warned", stacklevel=1)


class Spawning(Noisy):
    """It starts a process that keeps the descriptors until its standard input ends."""

    def __init__(self, features, classes):
        super().__init__(features, classes)
        self._child = subprocess.Popen(["cat"])


class Aborting(Noisy):
    def loss_and_gradient(self, weights, rows, targets):
        os.write(2, b"last words\n")
        ctypes.PyDLL(None)._exit(134)


class BadPredict(Noisy):
    def __init__(self, features, classes):
        self._size, self._has_written = len(features), True

    def predict(self, weights, rows):
        raise KeyError("threshold")
