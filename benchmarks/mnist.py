"""MNIST softmax, 7,850 weights: the bytes needed to come within 0.5 point of the pooled fit."""

import argparse
import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import flower, mnist_ours
from benchmarks.errors import BenchmarkError
from benchmarks.measurement import Measurement
from benchmarks.mnist_data import SPLITS, Mnist, Split, load_mnist
from benchmarks.namespace import require_namespaces
from benchmarks.networks import peer_task
from benchmarks.peers.jobs import FedAvgSettings
from benchmarks.peers.local import LocalTraining
from benchmarks.report import markdown, size
from benchmarks.sweep import Tuned, tune


def _grid(
    epochs: Sequence[int], batch_sizes: Sequence[int | None], step_sizes: Sequence[float]
) -> list[FedAvgSettings]:
    return [
        FedAvgSettings(LocalTraining(step_size, count, batch_size))
        for count, batch_size, step_size in product(epochs, batch_sizes, step_sizes)
    ]


# Long local training pays only where the shards are alike.
GRIDS: dict[Split, list[FedAvgSettings]] = {
    "shuffled": _grid((1, 5, 20), (10, 20, 50), (0.1, 0.3, 0.5, 1, 2)),
    "by-class": _grid((1, 2, 4), (None, 50), (0.5, 1, 1.5, 2, 2.5, 3, 4)),
}


def run_flower(mnist: Mnist, split: Split) -> tuple[Tuned[FedAvgSettings], Measurement]:
    """Tune FedAvg in float32 on the twin, then run Flower itself with the best settings."""
    with TemporaryDirectory() as folder:
        start = np.zeros_like(mnist.pooled_weights, dtype=np.float32)
        task = peer_task(mnist.write_network(split, Path(folder)), start)
        tuned = tune(flower.twin, GRIDS[split], task, mnist.goal)
        return tuned, flower.run(task, tuned, mnist.goal)


def _flower_row(mnist: Mnist, split: Split) -> list[str]:
    tuned, measured = run_flower(mnist, split)
    name, accuracy = f"Flower {flower.VERSION} FedAvg", mnist.pooled_accuracy - measured.error
    return [split, name, f"{accuracy:.1%}", size(measured.bytes), str(tuned)]


def _our_row(split: Split, run: mnist_ours.Milestones) -> list[str]:
    return [
        split,
        "p2pagent, simulated",
        f"{run.accuracy:.1%}",
        size(run.accurate.ip_bytes),
        "defaults",
    ]


def _coding_row(mnist: Mnist, split: Split, run: mnist_ours.Milestones) -> list[str]:
    exact, sent = mnist_ours.run(mnist, split, "none").close, run.close
    means = run.update_bytes, sent.payload_bytes / sent.messages
    bits = [f"{8 * mean / mnist.pooled_weights.size:.2f}" for mean in means]
    counts = [f"{sent.messages:,}", f"{exact.messages:,}", f"{sent.messages / exact.messages:.2f}"]
    return [split, *bits, *counts, size(sent.ip_bytes), size(exact.ip_bytes)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mnist", description=__doc__)
    parser.add_argument("--splits", nargs="+", choices=SPLITS, default=SPLITS)
    arguments = parser.parse_args()
    require_namespaces()
    mnist = load_mnist()
    rows = [["pooled", "scikit-learn, C = 1", f"{mnist.pooled_accuracy:.1%}", "", ""]]
    ours = {split: mnist_ours.run(mnist, split, "symmetric") for split in arguments.splits}
    for split, run in ours.items():
        rows += [_flower_row(mnist, split), _our_row(split, run)]
    print(markdown(["Split", "Run", "Test accuracy", "Bytes", "Settings"], rows), flush=True)
    header = ["Split", "Bits a weight", "With curvature", "Messages", "In float64", "Ratio"]
    header += ["Bytes", "In float64"]
    print(f"\nTo within {mnist_ours.CLOSE:.0%} of the pooled weights:\n")
    print(markdown(header, [_coding_row(mnist, split, run) for split, run in ours.items()]))


if __name__ == "__main__":
    try:
        main()
    except BenchmarkError as error:
        sys.exit(f"error: {error}")
