"""One DISROPT agent, started by mpirun with the job's folder as its argument."""

import sys
from pathlib import Path

from disropt.agents import Agent
from disropt.algorithms import DirectedGradientTracking, GradientTracking
from disropt.functions import AbstractFunction
from disropt.problems import Problem
from mpi4py import MPI

from benchmarks.peers.jobs import TrackingJob
from benchmarks.peers.local import Array, Rows, gradient
from benchmarks.peers.record import Record


class Loss(AbstractFunction):  # type: ignore[misc]
    """A numpy gradient, which spares DISROPT its automatic differentiation."""

    def __init__(self, rows: Rows, l2: float) -> None:
        self._rows, self._l2 = rows, l2
        self.input_shape, self.output_shape = (rows.features.shape[1], 1), (1, 1)
        super().__init__()

    def subgradient(self, x: Array) -> Array:
        return gradient(x, self._rows, self._l2)


def main(folder: Path) -> None:
    job, record, rank = TrackingJob.read(folder), Record(), MPI.COMM_WORLD.Get_rank()
    task, neighbors = job.task, list(job.task.neighbors[rank])
    weights = dict.fromkeys(neighbors, job.settings.neighbor_weight)
    agent = Agent(neighbors, neighbors, in_weights=weights, out_weights=weights)
    agent.set_problem(Problem(Loss(Rows.read(task.shards[rank], task.start.dtype), task.l2)))
    form = DirectedGradientTracking if job.settings.directed else GradientTracking
    algorithm = form(agent, task.start)
    record.note_model(task.start)
    record.note_step()
    for _ in range(job.rounds):
        algorithm.iterate_run(stepsize=job.settings.step_size)
        record.note_model(algorithm.get_result())
    record.save(folder, str(rank))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
