"""What a peer is told to do. It reads this from a file, so the settings cost it no bytes."""

import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from benchmarks.peers.local import Array, LocalTraining


@dataclass(frozen=True)
class FedAvgSettings:
    local: LocalTraining
    momentum: float = 0.0  # the server's; above zero, the strategy is FedAvgM

    def __str__(self) -> str:
        local = self.local
        text = (
            f"step size {local.step_size:.3g} on the loss per row, local epochs {local.epochs}, "
            f"batch size {local.batch_size or 'all'}"
        )
        return f"{text}, server momentum {self.momentum:.2g}" if self.momentum else text


@dataclass(frozen=True)
class TrackingSettings:
    step_size: float
    neighbor_weight: float
    directed: bool  # DISROPT's second form, which suits undirected graphs too

    def __str__(self) -> str:
        return (
            f"{'Directed' if self.directed else ''}GradientTracking, "
            f"step size {self.step_size:.3g}, weight of each neighbor {self.neighbor_weight:.3g}"
        )


@dataclass(frozen=True)
class Task:
    """One shard per agent, and where to start. `neighbors` holds positions in `shards`."""

    shards: tuple[Path, ...]
    neighbors: tuple[tuple[int, ...], ...]
    l2: float
    start: Array


@dataclass(frozen=True)
class _Job:
    task: Task
    rounds: int

    def save(self, folder: Path) -> None:
        (folder / "job").write_bytes(pickle.dumps(self))

    @classmethod
    def read(cls, folder: Path) -> Self:
        job: Self = pickle.loads((folder / "job").read_bytes())
        return job


@dataclass(frozen=True)
class FedAvgJob(_Job):
    settings: FedAvgSettings


@dataclass(frozen=True)
class TrackingJob(_Job):
    settings: TrackingSettings
