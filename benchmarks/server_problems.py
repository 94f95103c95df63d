"""The problems that p2pagent and a server both solve: ten shards on disk, and their optimum."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from benchmarks.errors import BenchmarkError
from benchmarks.measurement import Goal, distance_goal
from benchmarks.networks import AGENTS, peer_task, reference_keys, write_network
from benchmarks.peers.local import Array, Rows
from benchmarks.peers.optimizers import Optimizer
from benchmarks.peers.server_node import ServerJob
from benchmarks.pooled import Pooled
from benchmarks.reference import TOLERANCE, reference_task
from benchmarks.sparse_rows import Shape, sparse_rows

REFERENCE_L2 = reference_task().l2


@dataclass(frozen=True)
class ShardedProblem:
    network: Path
    pooled: Pooled
    optimum: Array

    @property
    def goal(self) -> Goal:
        return distance_goal(self.optimum, TOLERANCE)

    def job(self, optimizer: Optimizer, csr: bool = False) -> ServerJob:
        task = peer_task(self.network, np.zeros_like(self.optimum))
        return ServerJob(task, optimizer, self.optimum, TOLERANCE, self.pooled.intercept, csr)


def reference_problem(folder: Path) -> ShardedProblem:
    shards = [Rows.read(path) for path in reference_task().shards]
    features = np.vstack([s.features for s in shards])
    labels = np.hstack([s.labels for s in shards])
    pooled = Pooled(features, labels, len(AGENTS) * REFERENCE_L2, intercept=False)
    return ShardedProblem(write_network(folder / "network.toml"), pooled, pooled.optimum())


def svmlight_problem(path: Path, folder: Path) -> ShardedProblem:
    """A file with labels ±1, on the reference network's settings."""
    try:
        features, labels = load_svmlight_file(str(path), zero_based=False)
    except (OSError, ValueError) as error:
        raise BenchmarkError(f"cannot read {path} as svmlight: {error}") from None
    if set(labels) != {-1, 1}:
        raise BenchmarkError(f"{path} must have the labels -1 and 1, and no others")
    features.indices, features.indptr = np.int32(features.indices), np.int32(features.indptr)
    return _shard(Pooled(features, labels, len(AGENTS) * REFERENCE_L2, intercept=False), folder)


def sparse_problem(shape: Shape, folder: Path) -> ShardedProblem:
    """The default l2, which is C = 1, and an intercept."""
    return _shard(Pooled(*sparse_rows(shape), l2=1.0, intercept=True), folder)


def _shard(pooled: Pooled, folder: Path) -> ShardedProblem:
    """Split the rows in order among svmlight files, and write a network file for them."""
    keys, (rows, columns) = reference_keys(), pooled.features.shape
    for name, part in zip(AGENTS, np.array_split(np.arange(rows), len(AGENTS)), strict=True):
        path = keys["agents"][name]["data"] = str(folder / f"{name}.svm")
        dump_svmlight_file(pooled.features[part], pooled.labels[part], path, zero_based=False)
    keys["data"] |= {"feature_count": columns, "first_index": 1}
    keys["model"] |= {"l2": pooled.l2 / len(AGENTS), "intercept": pooled.intercept}
    (network := folder / "network.toml").write_text(tomli_w.dumps(keys))
    return ShardedProblem(network, pooled, pooled.optimum())
