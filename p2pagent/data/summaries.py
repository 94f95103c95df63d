"""What a site tells of its columns. Summaries of different rows can be joined.

Quantiles come from *blocks*: the means of runs of sorted values, each of about 1% of the rows, and
of no fewer than the site's minimum count. The first and last run take the mean of the next, so that
nothing stands for the extremes. So a quantile's rank is off by at most three runs for each site.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from p2pagent.arrays import Floats
from p2pagent.config import Label
from p2pagent.data.frame import LabeledNumber, as_text
from p2pagent.data.levels import Written, are_genotypes, distinct, with_codes_unless_all_labeled
from p2pagent.data.numerals import exact_number
from p2pagent.limits import LARGEST

USUAL_MIN_COUNT = 3  # in a description, unless the site sets its own
_RUNS, _FEWEST_RUNS = 100, 3

_Count = Annotated[int, Field(ge=0, lt=2**48)]
_Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]


class Shared(BaseModel):
    """A record that travels."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Numbers(Shared):
    mean: _Number
    squares: Annotated[float, Field(ge=0, le=LARGEST**3)]  # of the distances from the mean
    blocks: Annotated[list[tuple[_Number, Annotated[_Count, Field(gt=0)]]], Field(min_length=1)]

    @classmethod
    def of(cls, ordered: Floats, least: int) -> "Numbers":
        """Of sorted values. A run has `least` of them, and no fewer than is usual."""
        runs = min(max(len(ordered) // max(least, USUAL_MIN_COUNT), 1), _RUNS)
        starts = np.arange(runs) * len(ordered) // runs
        counts, mean = np.diff(starts, append=len(ordered)), float(ordered.mean())
        means = np.add.reduceat(ordered, starts) / counts
        means = np.pad(means[1:-1], 1, mode="edge") if runs >= _FEWEST_RUNS else np.full(runs, mean)
        blocks = [(float(f"{m:.12g}"), int(count)) for m, count in zip(means, counts, strict=True)]
        return cls(mean=mean, squares=float(np.square(ordered - mean).sum()), blocks=blocks)

    @classmethod
    def joined(cls, parts: Sequence["Numbers"]) -> "Numbers":
        counts = [part.count for part in parts]
        mean = math.fsum(n * part.mean for n, part in zip(counts, parts, strict=True)) / sum(counts)
        squares = (p.squares + n * (p.mean - mean) ** 2 for n, p in zip(counts, parts, strict=True))
        blocks = sorted(block for part in parts for block in part.blocks)
        return cls.model_construct(mean=mean, squares=math.fsum(squares), blocks=blocks)

    @property
    def count(self) -> int:
        return sum(count for _, count in self.blocks)

    @property
    def deviation(self) -> float | None:
        return math.sqrt(self.squares / (self.count - 1)) if self.count > 1 else None

    @property
    def has_quantiles(self) -> bool:
        return len(self.blocks) >= _FEWEST_RUNS

    def quantiles(self, shares: Sequence[float]) -> list[float]:
        """As pandas interpolates between rows, here between the middles of the blocks."""
        means, counts = np.array(self.blocks).T
        middles = counts.cumsum() - (counts + 1) / 2
        return [float(np.interp(share * (counts.sum() - 1), middles, means)) for share in shares]


class Cell(Shared):
    """One variable in some rows. `levels` add up to less than `n` if some are suppressed."""

    n: _Count
    missing: _Count
    numbers: Numbers | None = None
    levels: dict[str, _Count] = {}


class Level(Shared):
    """As a site spells it. `code` is the number behind a value label."""

    text: str
    code: _Number | None = None


class VariableSummary(Shared):
    """A `withheld` one has only its counts. Each cell that is left out is suppressed."""

    name: str
    kind: Literal["numbers", "levels", "withheld", "absent"]
    whole: Cell | None = None
    groups: dict[str, Cell] = {}
    levels: list[Level] = []  # those in `whole`
    codes: list[_Number] = []  # that enough rows have, if the numbers are a few small whole ones
    doubts: list[str] = []


class SiteSummary(Shared):
    """`rows` is None if they are too few. The groups add up to less if some are suppressed."""

    rows: _Count | None
    dropped: _Count = 0
    groups: dict[str, _Count] = {}
    variables: list[VariableSummary] = []
    tested: dict[str, bool] = {}  # for each comparison with a text: whether enough rows have it


def agreed_levels(offers: Sequence[Sequence[Level]]) -> list[Label]:
    """Each level once, sorted as `init` sorts them, and as the first site that has it spells it."""
    seen = [
        Written(text, exact_number(text, "."), 1, site)
        for site, levels in enumerate(offers)
        for level in levels
        for text in [level.text if level.code is None else _labeled(level.code, level.text)]
    ]
    seen = with_codes_unless_all_labeled(seen)
    return distinct(seen, by_case=are_genotypes(seen)) if seen else []


def _labeled(code: float, text: str) -> str:
    return as_text(LabeledNumber.of(code, text))
