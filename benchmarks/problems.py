"""A problem in memory, run as real processes in a namespace of their own."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomli_w

from benchmarks.namespace import Launch, run_isolated
from p2pagent.results import Result, read_results
from tests.networks import Problem


def run_processes(problem: Problem, timeout_seconds: float) -> tuple[Launch, dict[str, Result]]:
    keys = problem.network.model_dump(mode="json", exclude_unset=True)
    with TemporaryDirectory() as name:
        folder = Path(name)
        for agent, shard in problem.shards.items():
            np.savez(folder / f"{agent}.npz", X=shard.train.rows, y=shard.train.targets)
            keys["agents"][agent]["data"] = f"{agent}.npz"
        (folder / "network.toml").write_text(tomli_w.dumps(keys))
        command = [sys.executable, "-m", "p2pagent", "run", folder / "network.toml", "--json"]
        launch = run_isolated(
            [[*command, "--out", folder / "results"]], folder, timeout_seconds=timeout_seconds
        )
        return launch, read_results(folder / "results")
