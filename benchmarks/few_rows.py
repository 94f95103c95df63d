"""Wide tables of raw counts with few rows, on a ring of four real processes."""

import argparse

import numpy as np

from benchmarks.errors import BenchmarkError, run_and_exit
from benchmarks.heuristics_problems import raw_counts
from benchmarks.namespace import require_namespaces
from benchmarks.problems import run_processes
from benchmarks.report import markdown
from benchmarks.uneven import most_messages
from p2pagent.init import graphs
from tests.networks import fit_in_row_span, flat, problem_of, sent

SHAPES = ((120, 1500), (400, 20_000))


def _line(count: int, width: int, loss: str) -> list[str]:
    rows, targets = raw_counts(count, width, loss, level=4)
    problem = problem_of(rows, targets, loss, graphs.ring(4))
    results = run_processes(problem, 600)[1]
    optimum = fit_in_row_span(rows, targets, loss, 4 * problem.network.l2)
    result = results["a0"]
    distance = float(np.linalg.norm(flat(result) - optimum))
    if distance > 1e-6:
        raise BenchmarkError(f"{count} rows and {width} columns did not reach scikit-learn's fit")
    figures = str(most_messages(results)), f"{sent(results) / 1e6:.1f} MB", f"{distance:.0e}"
    return [f"{count} × {width:,}", loss, *figures]


def main() -> None:
    argparse.ArgumentParser(prog="python -m benchmarks.few_rows", description=__doc__).parse_args()
    require_namespaces()
    lines = [_line(*shape, loss) for shape in SHAPES for loss in ("logistic", "squared")]
    print(markdown(["Table", "Loss", "Messages", "Bytes", "Distance"], lines))


if __name__ == "__main__":
    run_and_exit(main)
