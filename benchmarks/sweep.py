"""Find a peer's best settings by racing numpy twins of it."""

import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from benchmarks.cache import cached, fingerprint
from benchmarks.errors import BenchmarkError
from benchmarks.measurement import Goal
from benchmarks.peers import local
from benchmarks.peers.jobs import Task
from benchmarks.peers.local import Array, Rows

Settings = TypeVar("Settings")

# After each round, the models that are held: a server's one, or one for each agent.
Twin = Callable[[Task, Sequence[Rows], Settings], Iterator[Sequence[Array]]]

MAX_ROUNDS = 2000


@dataclass(frozen=True)
class Tuned(Generic[Settings]):
    settings: Settings
    rounds: int
    candidates: int

    def __str__(self) -> str:
        return f"{self.rounds} rounds; {self.settings}; best of {self.candidates} settings"


def tune(twin: Twin[Settings], grid: Sequence[Settings], task: Task, goal: Goal) -> Tuned[Settings]:
    """The settings that reach the goal in the fewest rounds. A tie goes to the earliest."""

    def sweep() -> tuple[int, int]:
        print(f"Sweeping {len(grid)} settings of {twin.__module__}", file=sys.stderr)
        shards = [Rows.read(path, task.start.dtype) for path in task.shards]
        return race([twin(task, shards, settings) for settings in grid], goal)

    sources = [Path(inspect.getfile(code)) for code in (twin, local, race)]
    inputs = (grid, task.neighbors, task.l2, goal.tolerance, f"{goal.error(task.start):.6g}")
    winner, rounds = cached(f"sweep-{fingerprint(inputs, [*task.shards, *sources])}", sweep)
    return Tuned(grid[winner], rounds, len(grid))


def race(runs: Sequence[Iterator[Sequence[Array]]], goal: Goal) -> tuple[int, int]:
    """The first run to reach the goal, and its rounds. No loser runs longer than the winner."""
    with np.errstate(all="ignore"):  # Steps that are too large overflow.
        for rounds in range(1, MAX_ROUNDS + 1):
            for index, run in enumerate(runs):
                if all(goal.error(model) <= goal.tolerance for model in next(run)):
                    return index, rounds
    raise BenchmarkError(f"no setting reaches the goal in {MAX_ROUNDS} rounds; widen the sweep")
