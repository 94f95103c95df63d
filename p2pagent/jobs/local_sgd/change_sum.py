"""The sum of local SGD: the sites' changes go up the tree, and the root's move comes down.

Each agent rounds what it passes on, and keeps the error for its next sum. A child's vectors are
added to the agent's own as they are read, so that a further child costs no memory.
"""

from collections.abc import Callable

import numpy as np

from p2pagent import heuristics
from p2pagent.arrays import Singles
from p2pagent.comm import Reader, Writer
from p2pagent.comm.all_reduce import Aggregate
from p2pagent.errors import ProtocolError
from p2pagent.jobs.local_sgd.messages import OuterStep, Report, Stage, SumPlan, Vectors
from p2pagent.jobs.local_sgd.tensors import EXACT, TensorCode, add_moments, write_moments
from p2pagent.learning.models.layout import Layout

_FINE = 1 / 16
_DOWN = 0.8  # times the level: the move's error goes straight into the model


class ChangeSum(Aggregate[Report, OuterStep]):
    """One agent's sums on one tree. `totals` holds what the agent has yet to pass on."""

    def __init__(
        self,
        layout: Layout,
        level: float | None,
        plan: SumPlan,
        decide: Callable[[Report, Vectors], OuterStep],
    ) -> None:
        self._layout, self._level, self._decide = layout, level or heuristics.TENSOR_LEVEL, decide
        self._trained, self._buffers = (TensorCode(layout, trained=each) for each in (True, False))
        self.plan, self.totals = plan, Vectors()

    def combine(self, a: Report, b: Report) -> Report:
        return a.join(b)

    def write(self, writer: Writer, value: Report) -> Writer:
        totals, self.totals = self.totals, Vectors(self.totals.change)
        if not (self.plan.stage == Stage.FLUSH or (self.plan.moves and value.share)):
            totals.change = None
        return self._write(value.write(writer), totals, self._level)

    def read(self, reader: Reader) -> Report:
        report = Report.read(reader)
        self._add(reader, self.totals)
        return report

    def conclude(self, total: Report) -> OuterStep:
        totals, self.totals = self.totals, Vectors()
        return self._decide(total, totals)

    def write_result(self, writer: Writer, result: OuterStep) -> Writer:
        result.plan.write(writer).natural(result.steps).real(result.averaging)
        writer.natural(result.score is not None)
        if result.score is not None:
            writer.real(result.score)
        return self._write(writer, result.vectors, _DOWN * self._level)

    def read_result(self, reader: Reader) -> OuterStep:
        step = OuterStep(SumPlan.read(reader), reader.natural(2**44), reader.real(), Vectors())
        if not 0 <= step.averaging <= 1:
            raise ProtocolError("a share is out of range")
        step.score = reader.real() if reader.natural(2) else None
        self._add(reader, step.vectors)
        return step

    def _write(self, writer: Writer, vectors: Vectors, level: float) -> Writer:
        change, moments, buffers = vectors.change, vectors.moments, vectors.buffers
        writer.natural(
            sum(1 << k for k, v in enumerate((change, moments, buffers)) if v is not None)
        )
        if change is not None:
            is_fine = self.plan.stage == Stage.FLUSH
            self._trained.write(writer, change, min(level, _FINE) if is_fine else level)
        if moments is not None:
            write_moments(writer, moments)
        if buffers is not None:  # A variance must not become negative.
            self._buffers.write(writer, buffers, EXACT)
        return writer

    def _add(self, reader: Reader, totals: Vectors) -> None:
        present, size = reader.natural(8), self._layout.trained_size
        if present & 1:
            totals.change = or_zeros(totals.change, size)
            self._trained.add(reader, totals.change)
        if present & 2:
            totals.moments = or_zeros(totals.moments, size)
            add_moments(reader, totals.moments)
        if present & 4:
            totals.buffers = or_zeros(totals.buffers, self._layout.size - size)
            self._buffers.add(reader, totals.buffers)
        reader.end()


def or_zeros(vector: Singles | None, size: int) -> Singles:
    return np.zeros(size, np.float32) if vector is None else vector
