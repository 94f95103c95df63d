"""p2pagent, through its command line, as a user would run it."""

import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.errors import BenchmarkError
from benchmarks.measurement import Goal, Measurement, Point
from benchmarks.namespace import Command, Launch, run_isolated
from benchmarks.peers.local import Array
from p2pagent.config import load_network
from p2pagent.results.schema import Result
from p2pagent.results.storage import FILE_NAME, read_results


def run(network: Path, goal: Goal, timeout_seconds: float = 120) -> Measurement:
    return _run([["run", network, "--json"]], goal, timeout_seconds)


def run_by_hand(network: Path, goal: Goal, timeout_seconds: float = 120) -> Measurement:
    """Each agent starts an interpreter of its own, as it would on its own machine."""
    names = load_network(network).agents
    return _run([["agent", network, name] for name in names], goal, timeout_seconds)


def _run(arguments: Sequence[Command], goal: Goal, timeout_seconds: float) -> Measurement:
    with TemporaryDirectory() as name:
        out = Path(name) / "results"
        commands: list[Command] = [
            [sys.executable, "-m", "p2pagent", *each, "--out", out] for each in arguments
        ]
        launch = run_isolated(commands, Path(name), timeout_seconds=timeout_seconds)
        result_at = max(path.stat().st_mtime for path in out.glob(f"*/{FILE_NAME}"))
        return measure(launch, result_at, list(read_results(out).values()), goal)


def measure(launch: Launch, result_at: float, results: Sequence[Result], goal: Goal) -> Measurement:
    for result in results:
        if result.status != "converged":
            raise BenchmarkError(f"{result.agent} ended as {result.status}: {result.reason}")
    error = goal.worst_error(map(_model, results))
    goal.check(error)
    return Measurement(
        bytes=launch.loopback_bytes,
        seconds_to_result=result_at - launch.launched_at,
        seconds_to_exit=launch.exited_at - launch.launched_at,
        training_seconds=max(result.training_seconds for result in results),
        peak_memory_bytes=max(_peak_memory_bytes(result) for result in results),
        error=error,
        curve=[*_curve(results, error), Point(launch.loopback_bytes, error)],
    )


def _model(result: Result) -> Array:
    """The weights, laid out as the peers' are."""
    weights = np.array(result.weights)
    return weights if weights.ndim == 1 else np.vstack([weights.T, result.intercept])


def _peak_memory_bytes(result: Result) -> int:
    if result.peak_memory_bytes is None:
        raise BenchmarkError(f"{result.agent} did not report its memory")
    return result.peak_memory_bytes


def _curve(results: Sequence[Result], final_error: float) -> list[Point]:
    """All agents' bytes against the worst agent's error, at each moment that any one noted.

    An agent knows only its distance from its final model; adding that model's error gives a
    bound. The agents' clocks are lined up at the end, which they reach together.
    """
    samples = sorted(
        (sample.seconds - result.seconds, result.agent, sample.ip_bytes, sample.distance)
        for result in results
        for sample in result.history
    )
    latest: dict[str, Point] = {}
    curve = []
    for _, agent, sent, distance in samples:
        latest[agent] = Point(sent, distance + final_error)
        if len(latest) == len(results):
            points = latest.values()
            curve.append(Point(sum(p.bytes for p in points), max(p.error for p in points)))
    return curve
