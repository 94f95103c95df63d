"""Flower's processes: `FOLDER ROLE...`, where a role is `server` or a client's index.

This is Flower's leanest transport, one gRPC stream per client, with no evaluation rounds.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flwr
import numpy as np
from flwr.client import start_client

from benchmarks.peers.jobs import FedAvgJob
from benchmarks.peers.kernel import is_listening
from benchmarks.peers.local import Array, Rows
from benchmarks.peers.record import Record

PORT = 8080  # Free, as the namespace is new.
ADDRESS = f"127.0.0.1:{PORT}"


class Client(flwr.client.NumPyClient):  # type: ignore[misc]
    def __init__(self, job: FedAvgJob, index: int, record: Record) -> None:
        self._job, self._record = job, record
        self._rows = Rows.read(job.task.shards[index], job.task.start.dtype)
        self._random = np.random.default_rng(index)

    def fit(self, parameters: list[Array], config: Any) -> tuple[list[Array], int, dict[str, Any]]:
        self._record.note_step()
        job = self._job
        weights = job.settings.local.run(parameters[0], self._rows, job.task.l2, self._random)
        return [weights], len(self._rows), {}


def start_server(
    start: Array, clients: int, rounds: int, momentum: float, on_model: Callable[[Array], None]
) -> None:
    options = {
        "fraction_evaluate": 0.0,
        "min_fit_clients": clients,
        "min_available_clients": clients,
        "initial_parameters": flwr.common.ndarrays_to_parameters([start]),
        "evaluate_fn": lambda _round, parameters, _config: on_model(parameters[0]),
    }
    strategies = flwr.server.strategy
    flwr.server.start_server(
        server_address=ADDRESS,
        config=flwr.server.ServerConfig(num_rounds=rounds),
        strategy=strategies.FedAvgM(server_momentum=momentum, **options)
        if momentum
        else strategies.FedAvg(**options),
    )


def train(job: FedAvgJob, index: int, record: Record) -> None:
    client = Client(job, index, record).to_client()
    while not is_listening(PORT):
        time.sleep(0.02)
    start_client(server_address=ADDRESS, client=client, insecure=True)


def play(folder: Path, role: str) -> None:
    job, record = FedAvgJob.read(folder), Record()
    if role == "server":
        task, momentum = job.task, job.settings.momentum
        start_server(task.start, len(task.shards), job.rounds, momentum, record.note_model)
    else:
        train(job, int(role), record)
    record.save(folder, role)


def main(folder: Path, first: str, *others: str) -> None:
    """Roles after the first are forks, which spares them their imports."""
    context = multiprocessing.get_context("fork")
    forks = [context.Process(target=play, args=(folder, role), daemon=True) for role in others]
    for fork in forks:
        fork.start()
    play(folder, first)
    for fork in forks:
        fork.join()


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
