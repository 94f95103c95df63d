"""The rows of the comparison: three peers at their best, and p2pagent in several settings."""

import subprocess
import sys
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import central, disropt, flower, ours
from benchmarks.measurement import Measurement
from benchmarks.networks import AGENTS, Keys, write_network
from benchmarks.peers.jobs import FedAvgSettings, TrackingSettings
from benchmarks.peers.local import LocalTraining, Rows
from benchmarks.peers.optimizers import Newton
from benchmarks.peers.server_node import ServerJob
from benchmarks.reference import (
    TOLERANCE,
    pooled_goal,
    pooled_optimum,
    reference_task,
    smoothness,
    write_shards,
)
from benchmarks.sweep import tune


@dataclass(frozen=True)
class Entry:
    """A contender that is ready to run."""

    run: Callable[[], Measurement]
    tuning: str = ""


@dataclass(frozen=True)
class Contender:
    title: str
    prepare: Callable[[Path], Entry]  # given an empty folder
    rivals: tuple[str, ...] = ()  # the rows that its figures are divided by


def _newton(_folder: Path) -> Entry:
    task = reference_task()
    job = ServerJob(task, Newton(), pooled_optimum(task), TOLERANCE)
    return Entry(partial(central.run, job))


def _flower(_folder: Path, momenta: Sequence[float] = (0.0,), forked: bool = False) -> Entry:
    task = reference_task()
    goal, unit = pooled_goal(task), len(Rows.read(task.shards[0])) / smoothness(task)
    steps = np.arange(1, 10.1, 0.25) * unit
    grid = [
        FedAvgSettings(LocalTraining(float(step), epochs), momentum)
        for epochs, momentum, step in product((1, 2, 5), momenta, steps)
    ]
    tuned = tune(flower.twin, grid, task, goal)
    return Entry(partial(flower.run, task, tuned, goal, forked=forked), str(tuned))


def _disropt(_folder: Path) -> Entry:
    task = reference_task()
    goal, steps = pooled_goal(task), np.arange(0.5, 4.6, 0.125) / smoothness(task)
    grid = [
        TrackingSettings(float(step), float(weight), directed)
        for directed, weight, step in product((False, True), np.arange(10, 34, 2) / 100, steps)
    ]
    tuned = tune(disropt.twin, grid, task, goal)
    return Entry(partial(disropt.run, task, tuned, goal), str(tuned))


def _ours(title: str, changes: Keys | Callable[[Path], Keys], *rivals: str) -> Contender:
    def prepare(folder: Path) -> Entry:
        keys = changes(folder) if callable(changes) else changes
        network = write_network(folder / "network.toml", keys)
        return Entry(partial(ours.run, network, pooled_goal(reference_task(network))))

    return Contender(f"p2pagent, {title}", prepare, rivals or ("defaults",))


def _paced(first_agent_seconds: float) -> Keys:
    agents = {name: {"step_seconds": 0.002} for name in AGENTS}
    return {"agents": {**agents, AGENTS[0]: {"step_seconds": first_agent_seconds}}}


def curve_keys(folder: Path) -> Keys:
    """The secret keys go beside the network file, where the agents look for them."""
    keygen = [sys.executable, "-m", "p2pagent", "keygen", *AGENTS, "--out", str(folder)]
    return tomllib.loads(subprocess.run(keygen, capture_output=True, text=True, check=True).stdout)


def _by_hand(folder: Path) -> Entry:
    agents = {name: {"address": f"127.0.0.1:{7100 + index}"} for index, name in enumerate(AGENTS)}
    network = write_network(folder / "network.toml", {"agents": agents})
    return Entry(partial(ours.run_by_hand, network, pooled_goal(reference_task(network))))


_flower_with_momentum = partial(_flower, momenta=[n / 20 for n in range(1, 11)])

_PEERS = {
    "newton": Contender("Newton with a server", _newton),
    "flower": Contender(f"Flower {flower.VERSION} FedAvg", _flower),
    "flower-momentum": Contender(f"Flower {flower.VERSION} FedAvgM", _flower_with_momentum),
    "flower-forked": Contender(
        f"Flower {flower.VERSION} FedAvgM, forked", partial(_flower_with_momentum, forked=True)
    ),
    "disropt": Contender(f"DISROPT {disropt.VERSION}", _disropt),
}

CONTENDERS = {
    **_PEERS,
    "defaults": _ours("defaults", {}, *_PEERS),
    "by-hand": Contender("p2pagent, one command per agent", _by_hand, ("flower-momentum",)),
    "batch": _ours("batch_size = 32", {"training": {"batch_size": 32}}),
    "random-start": _ours("random start", {"training": {"start": "random"}}),
    "seed-1": _ours("data seed 1", partial(write_shards, seed=1)),
    "seed-2": _ours("data seed 2", partial(write_shards, seed=2)),
    "paced": _ours("2 ms a step", _paced(0.002)),
    "straggler": _ours("2 ms a step, one agent 20 ms", _paced(0.02), "paced"),
    "float64": _ours("float64 messages", {"quantization": {"quantizer": "none"}}),
    "encrypted": _ours("encrypted", curve_keys),
    "no-curvature": _ours("share_curvature = false", {"training": {"share_curvature": False}}),
}
