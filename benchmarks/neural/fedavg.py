"""The rivals with a server: FedAvg's twin in one process, its tuning, Flower itself, and DiLoCo."""

import itertools
import pickle
import sys
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import nn

from benchmarks.cache import cached, fingerprint
from benchmarks.environments import environment
from benchmarks.flower import REQUIREMENTS
from benchmarks.namespace import run_isolated
from benchmarks.neural import workloads
from benchmarks.neural.workloads import (
    OPTIMIZERS,
    Site,
    Workload,
    get_weights,
    loss,
    set_weights,
)

LOCAL_STEPS = {"skewed": (5, 20, 100), "shuffled": (20, 100, 500)}
MOMENTA = (0.0, 0.6, 0.9)
RATES = {"sgd": (0.01, 0.03, 0.1, 0.3, 1.0), "adam": (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)}
RATES |= {"momentum": (0.001, 0.003, 0.01, 0.03, 0.1), "adamw": RATES["adam"]}
OUTER_STEPS = ((0.7, 0.9), (1.0, 0.6))  # DiLoCo's rate and momentum; the first is as published
_STEPS_PER_SCORE = 100


@dataclass(frozen=True)
class Point:
    """FedAvg's test accuracy after some rounds."""

    local_steps: int
    rate: float
    momentum: float
    rounds: int
    accuracy: float

    def __str__(self) -> str:
        return f"{self.rounds} × {self.local_steps} steps, rate {self.rate:g}, β {self.momentum:g}"

    def bytes(self, workload: Workload) -> int:
        """The float32 weights alone, to each site and back. Flower sends a little more."""
        return self.rounds * 2 * workload.sites * get_weights(workload.new_model()).nbytes


def _remembered(what: object, compute: Callable[[], object]) -> object:
    return cached(f"neural-{fingerprint(what, [Path(workloads.__file__)])}", compute)


def alone(workload: Workload, sites: int = 1) -> float:
    """The accuracy of plain training on all rows, with the batches of this many sites in a step."""
    whole = replace(workload, split="shuffled", sites=1)

    def train() -> float:
        site = Site(whole, whole.shards()[0], 0, sites)
        site.train(whole.steps)
        return whole.accuracy(site.model)

    return float(_remembered(("alone", whole, sites), train))


def with_usual_rate(workload: Workload) -> Workload:
    """With the rate that its script would have without a network: the best for plain training."""
    if workload.rate:
        return workload
    return max((replace(workload, rate=rate) for rate in RATES[workload.optimizer]), key=alone)


def _rounds(
    workload: Workload, local_steps: int, momentum: float, nesterov_rate: float | None = None
) -> Iterator[nn.Module]:
    """The server's model after each round. The clients are stacked, and buffers are averaged.

    With d = x − the mean of the clients' models, and v = momentum v + d, FedAvg takes x = x − v,
    and DiLoCo takes x = x − rate (d + momentum v).
    """
    sites = [Site(workload, rows, index) for index, rows in enumerate(workload.shards())]
    model, velocity = workload.new_model(), 0.0
    stacked, buffers = torch.func.stack_module_state([site.model for site in sites])
    optimizer = OPTIMIZERS[workload.optimizer](stacked.values(), lr=workload.rate, fused=True)
    forward = torch.vmap(partial(torch.func.functional_call, sites[0].model))
    weights = get_weights(model)
    for _ in range(workload.steps // local_steps):
        for name, values in itertools.chain(model.named_parameters(), model.named_buffers()):
            (stacked | buffers)[name].detach().copy_(values.detach())
        for _ in range(local_steps):
            inputs, targets = map(torch.stack, zip(*(site.draw() for site in sites), strict=True))
            optimizer.zero_grad()
            (len(sites) * loss(forward(stacked | buffers, inputs), targets)).backward()
            optimizer.step()
        mean = torch.cat([each.detach().mean(dim=0).flatten() for each in stacked.values()])
        change = weights - mean.numpy()
        velocity = momentum * velocity + change
        step = nesterov_rate * (change + momentum * velocity) if nesterov_rate else velocity
        for name, values in model.named_buffers():
            values.copy_(buffers[name].float().mean(dim=0))
        yield set_weights(model, weights := weights - step)


def twin(workload: Workload, local_steps: int, momentum: float) -> list[Point]:
    def train() -> list[tuple[int, float]]:
        scores = []
        for rounds, model in enumerate(_rounds(workload, local_steps, momentum), 1):
            if not np.isfinite(get_weights(model)).all():
                return [*scores, (rounds, 0.0)]
            if rounds * local_steps % _STEPS_PER_SCORE == 0:
                scores.append((rounds, workload.accuracy(model)))
        print(workload, local_steps, workload.rate, momentum, scores[-1], file=sys.stderr)
        return scores

    scores = _remembered(("twin", workload, local_steps, momentum), train)
    return [Point(local_steps, workload.rate, momentum, *score) for score in scores]


def sweep(workload: Workload) -> list[Point]:
    """For each number of local steps, rate and momentum climb until no neighbor is better."""
    rates, points = RATES[workload.optimizer], set()
    place = rates.index(workload.rate), 1

    def best(at: tuple[int, int]) -> float:
        curve = twin(replace(workload, rate=rates[at[0]]), local_steps, MOMENTA[at[1]])
        points.update(curve)
        return max(point.accuracy for point in curve)

    for local_steps in LOCAL_STEPS[workload.split]:  # noqa: B007
        while True:
            i, j = place
            near = [(i, j + 1), (i, j - 1), (i - 1, j), (i + 1, j)]
            inside = (at for at in near if 0 <= at[0] < len(rates) and 0 <= at[1] < len(MOMENTA))
            if (better := next((at for at in inside if best(at) > best(place)), None)) is None:
                break
            place = better
    return sorted(points, key=lambda point: (point.rounds, -point.accuracy))


def diloco(workload: Workload) -> Point:
    """The best of four settings, each scored on the mean of its last tenth of models."""

    def train(local_steps: int, rate: float, momentum: float) -> float:
        last: deque[np.ndarray] = deque(maxlen=max(workload.steps // local_steps // 10, 1))
        for model in _rounds(workload, local_steps, momentum, rate):
            last.append(get_weights(model))
        return workload.accuracy(set_weights(model, np.mean(last, axis=0)))

    points = []
    for local_steps, outer in itertools.product(LOCAL_STEPS[workload.split][:2], OUTER_STEPS):
        setting = local_steps, *outer
        score = _remembered(("diloco", workload, setting), partial(train, *setting))
        points.append(Point(*setting, workload.steps // local_steps, score))
    return max(points, key=lambda point: point.accuracy)


def flower(workload: Workload, point: Point) -> tuple[float, int]:
    """The accuracy and the bytes of Flower itself, run up to that point."""
    python = environment("flower", REQUIREMENTS) / "python"
    with TemporaryDirectory() as name:
        folder, libraries = Path(name), Path(torch.__file__).parents[1]
        job = replace(workload, rate=point.rate), point.local_steps, point.momentum, point.rounds
        (folder / "job").write_bytes(pickle.dumps(job))
        command = [python, "-m", "benchmarks.neural.flower_node", folder, libraries]
        variables = {"FLWR_HOME": name, "FLWR_LOG_LEVEL": "ERROR"}
        launch = run_isolated([command], folder, variables, timeout_seconds=1800)
        model = set_weights(workload.new_model(), np.load(folder / "model.npy"))
    return workload.accuracy(model), launch.loopback_bytes
