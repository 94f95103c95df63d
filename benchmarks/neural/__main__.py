"""Local SGD on real processes: its accuracy and bytes, a straggler, and its cost."""

import argparse
import itertools
import sys
from collections.abc import Iterator
from dataclasses import replace
from statistics import mean, median

import torch

from benchmarks.errors import BenchmarkError, run_and_exit
from benchmarks.namespace import require_namespaces
from benchmarks.neural import fedavg, sites
from benchmarks.neural.sites import Job
from benchmarks.neural.workloads import MODELS, OPTIMIZERS, Workload, get_weights
from benchmarks.report import markdown, size

STEPS = {"mlp": 2000, "cnn": 1000, "transformer": 600, "large": 600}
SPLITS = ("skewed", "shuffled")
_PACE_SECONDS, _SLOWNESS = 0.005, 5

Lines = Iterator[list[str]]  # the header first


def accuracy(workloads: list[Workload], repeats: int) -> Lines:
    yield ["Workload", "Rate", "Pooled", "FedAvg's best", "p2pagent", "Flower, as far", "Ratio"]
    for workload in map(fedavg.with_usual_rate, workloads):
        points = fedavg.sweep(workload)
        best = max(points, key=lambda point: point.accuracy)
        cells = [
            *(str(workload), f"{workload.rate:g}", f"{fedavg.alone(workload, workload.sites):.1%}"),
            f"{best.accuracy:.1%} ({best})",
        ]
        try:
            runs = [sites.run(Job(workload)) for _ in range(repeats)]
        except BenchmarkError as error:  # A site may diverge.
            print(error, file=sys.stderr)
            yield [*cells, "failed", "", ""]
            continue
        ours, sent = median(run.accuracy for run in runs), median(run.bytes for run in runs)
        cheapest = next((point for point in points if point.accuracy >= ours), best)
        reached, needed = fedavg.flower(workload, cheapest)
        rival = f"{reached:.1%}, {size(needed)} ({cheapest})"
        yield [*cells, f"{ours:.1%}, {size(sent)}", rival, f"1/{needed / sent:.1f}"]


def straggler(workloads: list[Workload], repeats: int) -> Lines:
    yield ["Workload", "The last site", "Accuracy", "The others' loops"]
    for workload in map(fedavg.with_usual_rate, workloads):
        even = Job(workload, step_seconds=_PACE_SECONDS)
        slow = replace(even, slowness=_SLOWNESS)
        short = replace(slow, last_steps=workload.steps // _SLOWNESS)
        for title, job in {"as quick": even, "slower": slow, "slower, stops early": short}.items():
            runs = [sites.run(job) for _ in range(repeats)]
            seconds = median(mean(run.loop_seconds[:-1]) for run in runs)
            reached = median(run.accuracy for run in runs)
            yield [str(workload), title, f"{reached:.1%}", f"{seconds:.2f} s"]


def cost(workloads: list[Workload], repeats: int) -> Lines:
    yield ["Workload", "Weights", "Plain", "More time", "Memory a weight and link", "Bytes"]
    for workload in workloads:
        workload = replace(workload, sites=3, rate={"sgd": 0.05, "adam": 3e-4}[workload.optimizer])
        pairs = [[sites.run(Job(workload, each)) for each in (False, True)] for _ in range(repeats)]
        weights = len(get_weights(workload.new_model()))
        longer = median(joined.seconds / plain.seconds - 1 for plain, joined in pairs)
        more = median(b.peak_memory_bytes - a.peak_memory_bytes for a, b in pairs)
        yield [
            *(str(workload), f"{weights:,}", f"{median(a.seconds for a, _ in pairs):.1f} s"),
            *(f"{longer:.0%}", f"{more / weights / 2:.0f} B", size(pairs[0][1].bytes)),
        ]


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, straggler, cost)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.neural", description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["mlp", "cnn"])
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=OPTIMIZERS)
    parser.add_argument("--splits", nargs="+", choices=SPLITS, default=SPLITS)
    parser.add_argument("--rate", type=float, default=0.0, help="default: plain training's best")
    parser.add_argument("--repeats", type=int, default=1, help="the figures are medians")
    arguments = parser.parse_args()
    require_namespaces()
    torch.set_num_threads(1)
    chosen = itertools.product(arguments.models, arguments.optimizers, arguments.splits)
    lines = parts[arguments.part](
        [Workload(*c, STEPS[c[0]], arguments.rate) for c in chosen], arguments.repeats
    )
    print(markdown(next(lines), []))
    for cells in lines:
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    run_and_exit(main)
