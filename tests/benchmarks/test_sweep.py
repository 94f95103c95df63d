from itertools import count

import pytest

from benchmarks import flower
from benchmarks.errors import BenchmarkError
from benchmarks.measurement import Goal
from benchmarks.peers.jobs import FedAvgSettings
from benchmarks.peers.local import LocalTraining
from benchmarks.reference import pooled_goal, reference_task
from benchmarks.sweep import race, tune

GOAL = Goal(abs, 0.01)


def shrinking(*rates):
    return ([rate**rounds for rate in rates] for rounds in count(1))


def test_the_earliest_of_the_fastest_runs_wins():
    runs = [shrinking(float("nan")), shrinking(0.9), shrinking(0.5), shrinking(0.5)]
    assert race(runs, GOAL) == (2, 7)


def test_a_run_is_as_slow_as_its_worst_agent():
    assert race([shrinking(0.01, 0.9), shrinking(0.5, 0.5)], GOAL) == (1, 7)


def test_a_grid_without_a_winner_is_an_error():
    with pytest.raises(BenchmarkError, match="widen the sweep"):
        race([shrinking(1.0)], GOAL)


def test_a_sweep_is_repeated_only_when_its_grid_changes(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    task = reference_task()
    goal, grid = pooled_goal(task), [FedAvgSettings(LocalTraining(step)) for step in (3, 6, 30)]
    first, again, other = (tune(flower.twin, each, task, goal) for each in (grid, grid, grid[:1]))
    assert first == again
    assert (first.settings, other.settings) == (grid[1], grid[0])
    assert capsys.readouterr().err.count("Sweeping") == 2
