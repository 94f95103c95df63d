"""Flower: a central server and one client per shard, and its numpy twin."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.environments import environment
from benchmarks.measurement import Goal, Measurement, measure_peer
from benchmarks.namespace import Command, run_isolated
from benchmarks.peers.jobs import FedAvgJob, FedAvgSettings, Task
from benchmarks.peers.local import Array, Rows
from benchmarks.peers.record import read_records
from benchmarks.sweep import Tuned

VERSION = "1.42.0"
REQUIREMENTS = (f"flwr=={VERSION}", "grpcio==1.86.1", "numpy==2.4.6")


def twin(task: Task, shards: Sequence[Rows], settings: FedAvgSettings) -> Iterator[list[Array]]:
    """v = momentum v + x − the mean of the clients' models, weighted by rows; x = x − v."""
    weights, velocity = task.start, np.zeros_like(task.start)
    clients = [(rows, np.random.default_rng(index)) for index, rows in enumerate(shards)]
    while True:
        total = sum(
            len(rows) * settings.local.run(weights, rows, task.l2, random)
            for rows, random in clients
        )
        velocity = settings.momentum * velocity + weights - total / sum(map(len, shards))
        weights = weights - velocity
        yield [weights]


def run(task: Task, tuned: Tuned[FedAvgSettings], goal: Goal, forked: bool = False) -> Measurement:
    python = environment("flower", REQUIREMENTS) / "python"
    with TemporaryDirectory() as name:
        folder = Path(name)
        FedAvgJob(task, tuned.rounds, tuned.settings).save(folder)
        roles = ["server", *map(str, range(len(task.shards)))]
        node: Command = [python, "-m", "benchmarks.peers.flower_node", name]
        commands = [[*node, *roles]] if forked else [[*node, role] for role in roles]
        launch = run_isolated(commands, folder, {"FLWR_HOME": name, "FLWR_LOG_LEVEL": "ERROR"})
        return measure_peer(launch, read_records(folder), goal)
