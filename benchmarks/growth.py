"""How the cost grows with the agents, the weights and the rows."""

import argparse
import time
import tracemalloc

import numpy as np
from sklearn.datasets import make_classification

from benchmarks.errors import run_and_exit
from benchmarks.problems import run_processes
from benchmarks.report import markdown, size
from p2pagent.init import graphs
from p2pagent.simulation import Conditions, Simulation
from tests.networks import Problem, problem_of, sent, statuses

STEPS_EACH = 10


def _many(count: int) -> Problem:
    rows, targets = make_classification(50 * count, 10, random_state=0)
    return problem_of(rows, targets, "logistic", graphs.random_regular(count, 4))


def agents() -> str:
    lines = []
    for count in (10, 100, 1000):
        problem, started = _many(count), time.process_time()
        results = problem.run()
        seconds, messages = time.process_time() - started, sent(results, "messages")
        lines.append(
            [
                f"{count:,}",
                *statuses(results),
                f"{problem.distance(results):.1e}",
                f"{messages / (4 * count):.0f}",
                f"{sent(results, 'payload_bytes') / messages:.0f} B",
                f"{1e3 * seconds / messages:.2f} ms",
            ]
        )
    header = ["Simulated agents", "Status", "Error", "Messages a link", "Payload", "CPU a message"]
    return markdown(header, lines)


def processes() -> str:
    problem = _many(100)
    launch, results = run_processes(problem, timeout_seconds=600)
    seconds = launch.exited_at - launch.launched_at
    line = [*statuses(results), f"{problem.distance(results):.1e}", size(launch.loopback_bytes)]
    return markdown(
        ["Processes", "Status", "Error", "Bytes", "Time"], [["100", *line, f"{seconds:.1f} s"]]
    )


def _step_cost(rows: int, weights: int, neighbors: int = 1) -> list[str]:
    """The first steps of agents on a complete graph, with their messages and curvature."""
    random, count = np.random.default_rng(0), neighbors + 1
    table = random.standard_normal((count * rows, weights)) / np.sqrt(weights)
    labels = random.integers(0, 2, count * rows)
    problem = problem_of(table, labels, "logistic", graphs.complete(count))
    del table
    tracemalloc.start()
    simulation = Simulation(problem.network, problem.shards, Conditions())
    while len(simulation.agents) < count:
        simulation.simulator.clock.advance(np.inf)
    started, steps = time.process_time(), 0
    while steps < STEPS_EACH * count and simulation.simulator.clock.advance(np.inf):
        steps = sum(agent.progress().steps for agent in simulation.agents.values())
    seconds, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    shape = (f"{number:,}" for number in (weights, rows, neighbors))
    return [*shape, f"{1e3 * seconds / steps:.0f} ms", size(peak / count)]


def steps() -> str:
    shapes = [(20, 10**5), (20, 10**6), (20, 10**6, 3), (10**5, 20), (10**6, 20)]
    header = ["Weights", "Rows an agent", "Neighbors", "CPU a step", "Memory beyond the table"]
    return markdown(header, [_step_cost(*shape) for shape in shapes])


def main() -> None:
    parts = {part.__name__: part for part in (agents, processes, steps)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    for name in parser.parse_args().parts:
        print(parts[name](), end="\n\n", flush=True)


if __name__ == "__main__":
    run_and_exit(main)
