"""A user's own program with no framework. `NAME:QUIRK` as an argument changes that site."""

import contextlib
import os
import sys
import time
import zlib
from pathlib import Path

import numpy as np

from p2pagent.api.inputs import load_network
from p2pagent.learning.loops import Tensors
from p2pagent.learning.models.layout import Layout, TensorSpec
from p2pagent.learning.sgd import StochasticGradients
from p2pagent.runtime.session import Session, reporting_bad_input


class Squares:
    """The mean of all sites' rows is the optimum."""

    def __init__(self, rows):
        self.rows, self.row_count = rows, len(rows)

    def evaluate(self, weights, batch):
        return 0.0, self.row_count * (weights - self.rows[batch].mean(axis=0))


class Model(StochasticGradients):
    def __init__(self, rows):
        width = rows.shape[1]
        super().__init__(Squares(rows), np.zeros(width), "sgd", 0.02, 8, np.random.default_rng(0))
        self.tensors = Tensors(Layout.of([TensorSpec("center", (width,), is_trained=True)]))

    def step(self):
        super().step()
        self._after_step()

    def calling(self, after_step):
        self._after_step = after_step
        return contextlib.nullcontext()

    def save(self, state, exact, path):
        path.write_bytes(state.trained.tobytes())

    def end_with(self, state, exact):
        self.write(state)


def rows_of(name, width=5):
    random = np.random.default_rng(zlib.crc32(name.encode()))
    return random.standard_normal(width) + 0.1 * random.standard_normal((40, width))


def main():
    name, out = os.environ["P2PAGENT_NAME"], Path(os.environ["P2PAGENT_OUT"])
    quirks = {word.partition(":")[2] for word in sys.argv if word.startswith(f"{name}:")}
    if "quits" in quirks:
        return 0
    if data := os.environ.get("P2PAGENT_DATA"):
        print(name, "has", *(path.name for path in Path(data).iterdir()), flush=True)
    rows = rows_of(name, 6 if "wider" in quirks else 5)
    model = Model(rows)
    with reporting_bad_input():
        network = load_network(os.environ["P2PAGENT_NETWORK"])
        weight = 8 if "heavy" in quirks else 1
        session = Session(model, network, name, out, fresh=False, weight=weight)
    with session as agent:
        print(name, "begins at step", agent.steps, flush=True)
        while agent.steps < 400 or "endless" in quirks:
            if agent.steps == 100 and "nan" in quirks:
                rows[:] = np.nan
            if agent.steps == 100 and "raises" in quirks:
                raise KeyError("a bug")
            while agent.steps >= 100 and "pauses" in quirks and not Path("go on").exists():
                time.sleep(0.01)
            model.step()
            is_slow = "slows" in quirks and agent.steps >= 100
            time.sleep(0.5 if is_slow else 0.001)  # as a gradient would take
    print(name, "ends as", agent.result.status, "with", model.trained().tobytes().hex(), flush=True)
    return agent.result.exit_code


if __name__ == "__main__":
    sys.exit(main())
