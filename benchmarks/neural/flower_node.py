"""Flower's server and its forked clients: `FOLDER LIBRARIES`. torch comes from the second."""

import multiprocessing
import pickle
import sys
import time
from pathlib import Path
from typing import Any

import flwr
import numpy as np
from flwr.client import start_client

from benchmarks.peers.flower_node import ADDRESS, PORT, start_server
from benchmarks.peers.kernel import is_listening

sys.path.append(sys.argv[2])

from benchmarks.neural.workloads import Site, get_weights, set_weights


class Client(flwr.client.NumPyClient):
    def __init__(self, site: Site, local_steps: int) -> None:
        self._site, self._local_steps = site, local_steps

    def fit(self, parameters: list[np.ndarray], config: Any) -> tuple[list[np.ndarray], int, Any]:
        set_weights(self._site.model, parameters[0])
        self._site.train(self._local_steps)
        return [get_weights(self._site.model)], 1, {}


def train(client: Client) -> None:
    while not is_listening(PORT):
        time.sleep(0.02)
    start_client(server_address=ADDRESS, client=client.to_client(), insecure=True)


def main(folder: Path) -> None:
    workload, local_steps, momentum, rounds = pickle.loads((folder / "job").read_bytes())
    context = multiprocessing.get_context("fork")
    clients = [Client(Site(workload, r, k), local_steps) for k, r in enumerate(workload.shards())]
    forks = [context.Process(target=train, args=(client,), daemon=True) for client in clients]
    for fork in forks:
        fork.start()
    start, save = get_weights(workload.new_model()), lambda w: np.save(folder / "model.npy", w)
    start_server(start, len(clients), rounds, momentum, save)
    for fork in forks:
        fork.join()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
