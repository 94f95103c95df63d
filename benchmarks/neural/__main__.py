"""Local SGD on real processes: its accuracy and bytes, its rivals, hard networks, and its cost."""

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
from benchmarks.neural.sites import Job, Run
from benchmarks.neural.workloads import MODELS, OPTIMIZERS, Workload, get_weights
from benchmarks.report import markdown, size

STEPS = {"mlp": 2000, "transformer": 600, "million": 600, "large": 300}  # otherwise 1,000
SPLITS = ("skewed", "shuffled")
_PACE_SECONDS, _SLOWNESS = 0.01, 5

Lines = Iterator[list[str]]  # the header first


def _runs(job: Job, seeds: int) -> list[Run]:
    return [
        sites.run(replace(job, workload=replace(job.workload, seed=seed))) for seed in range(seeds)
    ]


def _scored(job: Job, seeds: int) -> list[str]:
    try:
        runs = _runs(job, seeds)
    except BenchmarkError as error:  # A site may diverge.
        print(error, file=sys.stderr)
        return ["failed", "", "", ""]
    return [
        f"{median(run.accuracy for run in runs):.1%}",
        f"{min(run.accuracy for run in runs):.1%}",
        size(median(run.bytes for run in runs)),
        f"{median(mean(run.loop_seconds[:-1]) for run in runs):.1f} s",
    ]


_SCORES = ["Median", "Worst", "Bytes", "Loops but the last"]


def accuracy(jobs: list[Job], seeds: int) -> Lines:
    yield ["Workload", "Rate", *_SCORES]
    for job in jobs:
        yield [str(job.workload), f"{job.workload.rate:g}", *_scored(job, seeds)]


def networks(jobs: list[Job], seeds: int) -> Lines:
    yield ["Workload", "Network", *_SCORES]
    for job in jobs:
        cases = {
            "ring": replace(job, graph="ring"),
            "path": replace(job, graph="path"),
            "one site slower": replace(job, step_seconds=_PACE_SECONDS, slowness=_SLOWNESS),
            "50 ms a link": replace(job, delay=0.05),
        }
        for title, case in cases.items():
            yield [str(job.workload), title, *_scored(case, seeds)]


def rivals(jobs: list[Job], seeds: int) -> Lines:
    """Of the first seed. The bytes are those of the weights alone."""
    yield ["Workload", "Rate", "Pooled", "FedAvg's best", "DiLoCo's best"]
    for workload in (job.workload for job in jobs):
        best = max(fedavg.sweep(workload), key=lambda point: point.accuracy)
        yield [
            *(str(workload), f"{workload.rate:g}", f"{fedavg.alone(workload, workload.sites):.1%}"),
            *(
                f"{point.accuracy:.1%}, {size(point.bytes(workload))} ({point})"
                for point in (best, fedavg.diloco(workload))
            ),
        ]


def flower(jobs: list[Job], seeds: int) -> Lines:
    """Flower itself at FedAvg's best setting, as a check on the twin."""
    yield ["Workload", "The twin", "Flower"]
    for workload in (job.workload for job in jobs):
        best = max(fedavg.sweep(workload), key=lambda point: point.accuracy)
        pairs = (best.accuracy, best.bytes(workload)), fedavg.flower(workload, best)
        yield [str(workload), *(f"{reached:.1%}, {size(sent)}" for reached, sent in pairs)]


def cost(jobs: list[Job], seeds: int) -> Lines:
    yield ["Workload", "Weights", "Plain", "More time", "More memory a weight", "Bytes"]
    for job in jobs:
        both = replace(job, is_joined=False), job
        pairs = [[sites.run(each) for each in both] for _ in range(seeds)]
        weights = len(get_weights(job.workload.new_model()))
        longer = median(joined.seconds / plain.seconds - 1 for plain, joined in pairs)
        more = median(b.peak_memory_bytes - a.peak_memory_bytes for a, b in pairs)
        yield [
            *(str(job.workload), f"{weights:,}", f"{median(a.seconds for a, _ in pairs):.1f} s"),
            *(f"{longer:.0%}", f"{more / weights:.0f} B", size(pairs[0][1].bytes)),
        ]


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, networks, rivals, flower, cost)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.neural", description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["mlp", "cnn"])
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=["sgd", "adam"])
    parser.add_argument("--splits", nargs="+", choices=SPLITS, default=SPLITS)
    parser.add_argument("--rate", type=float, default=0.0, help="default: plain training's best")
    parser.add_argument("--sites", type=int, default=10)
    parser.add_argument("--graph", choices=("petersen", "ring", "path", "star"), default="petersen")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    require_namespaces()
    torch.set_num_threads(1)
    chosen = itertools.product(arguments.models, arguments.optimizers, arguments.splits)
    workloads = [
        Workload(*each, STEPS.get(each[0], 1000), arguments.rate, arguments.sites)
        for each in chosen
    ]
    jobs = [Job(fedavg.with_usual_rate(each), graph=arguments.graph) for each in workloads]
    lines = parts[arguments.part](jobs, arguments.seeds)
    print(markdown(next(lines), []))
    for cells in lines:
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    run_and_exit(main)
