"""What goes up the tree in a sum of local SGD, and what comes down."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from p2pagent.arrays import Singles
from p2pagent.comm import Reader, Writer
from p2pagent.errors import ProtocolError
from p2pagent.limits import LARGEST

_MOST_SECONDS = 1e6


class Stage(IntEnum):
    """What a sum is for."""

    TRAIN = 0
    HOLD = 1  # The model stands still, as it would forget idle sites. No change travels.
    FLUSH = 2  # All loops have ended, and what rounding has left over travels finely.
    LAST = 3  # The buffers travel, and the last weights join the average.
    VALIDATE = 4  # The last scores travel.
    DONE = 5
    WIDEN = 6  # A site trains a tensor that the state lacks, so all begin again with a census.


class SumPlan(NamedTuple):
    """The root's plan for the next sum."""

    stage: Stage
    interval: int  # the steps of the quickest site
    seconds: float  # A slower site takes as many steps as fit in these.
    is_idle: bool = True  # The last sum had no step, so the next waits for one.
    wants_moments: bool = False
    wants_buffers: bool = False
    validates: bool = False  # The sites score the model as it now is.

    @property
    def moves(self) -> bool:
        return self.stage in (Stage.TRAIN, Stage.FLUSH)

    def write(self, writer: Writer) -> Writer:
        flags = self.stage << 4 | sum(flag << at for at, flag in enumerate(self[3:]))
        return writer.natural(flags).natural(self.interval).real(min(self.seconds, _MOST_SECONDS))

    @classmethod
    def read(cls, reader: Reader) -> "SumPlan":
        flags, interval, seconds = reader.natural(16 * len(Stage)), reader.natural(), reader.real()
        if not (interval and 0 <= seconds <= _MOST_SECONDS):
            raise ProtocolError("a plan is out of range")
        return cls(
            Stage(flags >> 4), interval, seconds, *(bool(flags >> at & 1) for at in range(4))
        )


class Report(NamedTuple):
    """The figures of some sites. Lengths and products are those of the layout's sample."""

    step_seconds: float = LARGEST  # of the quickest site
    wire_seconds: float = LARGEST  # the least that a site waited for the last sum's result
    training: float = 0.0  # the sites whose loops go on
    widening: float = 0.0  # that want more tensors in the state
    validating: float = 0.0  # that have yet to score the model
    steps: float = 0.0
    # Each of the rest is summed with the sites' shares as weights.
    share: float = 0.0  # of the sites that have stepped
    moments_share: float = 0.0
    buffers_share: float = 0.0
    score_share: float = 0.0
    score_seconds: float = 0.0
    interval: float = 0.0
    lag: float = 0.0
    passes: float = 0.0  # over the site's rows in this change, where that is known
    squares: float = 0.0  # of the change
    step_squares: float = 0.0  # the same, over its steps
    forgetting: float = 0.0  # at idle sites
    product: float = 0.0  # of the change with one step of an earlier one
    score: float = 0.0

    def join(self, other: "Report") -> "Report":
        pairs = list(zip(self, other, strict=True))
        return Report(*map(min, pairs[:2]), *map(sum, pairs[2:]))

    def write(self, writer: Writer) -> Writer:
        """The figures that are not 0."""
        present = sum(1 << at for at, each in enumerate(self) if each)
        return writer.natural(present).floats(np.array([each for each in self if each], float))

    @classmethod
    def read(cls, reader: Reader) -> "Report":
        present = reader.natural(2 ** len(cls._fields))
        figures = iter(reader.floats(present.bit_count()).tolist())
        report = cls(
            *(next(figures) if present >> at & 1 else 0.0 for at in range(len(cls._fields)))
        )
        shares = report.share, report.moments_share, report.buffers_share, report.score_share
        is_valid = all(each == 0 or 1e-30 < each < 2 for each in shares) and report.steps < 2**40
        if min(report[:-2]) < 0 or not is_valid:
            raise ProtocolError("a report is out of range")
        return report


@dataclass
class Vectors:
    """Sums of vectors, each times its site's share. None stands for zeros."""

    change: Singles | None = None
    moments: Singles | None = None
    buffers: Singles | None = None  # less the common ones


@dataclass
class OuterStep:
    """The root's answer to a sum."""

    plan: SumPlan
    steps: int  # that the model gains
    averaging: float  # the share of the way by which the average moves, before the weights do
    vectors: Vectors  # the move, and the means
    score: float | None = None  # of the model that was last validated, once all sites have answered
