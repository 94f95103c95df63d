"""A small summary of one column at one site: all that is needed to compare the sites."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from p2pagent.arrays import Booleans, Floats
from p2pagent.config import Label
from p2pagent.data.frame import TextColumn, as_text
from p2pagent.data.labels import positions_of

_MOST_CODES, _LARGEST_CODE = 8, 999  # More or larger numbers are amounts or years.


def are_codes(distinct: Floats, rows: int) -> bool:
    """Whether a column's different numbers are a few small whole ones."""
    are_few = len(distinct) <= min(_MOST_CODES, rows / 2)
    return are_few and bool(is_code(distinct).all())


def is_code(values: Floats) -> Booleans:
    return np.asarray((values % 1 == 0) & (abs(values) <= _LARGEST_CODE))


@dataclass(frozen=True)
class ColumnSummary:
    """Gaps are left out. Its size does not grow with the rows."""

    rows: int
    counts: Mapping[str, int] = field(default_factory=dict)  # of each level, or of a few codes
    zeros: int = 0
    quartiles: tuple[float, float, float] | None = None  # of the numbers other than 0

    @classmethod
    def of_numbers(cls, column: Floats) -> Self:
        values = column[~np.isnan(column)]
        distinct, counts = np.unique(values, return_counts=True)
        codes = zip(map(as_text, distinct.tolist()), counts.tolist(), strict=True)
        others = values[values != 0]
        quartiles = np.quantile(others, [0.25, 0.5, 0.75]).tolist() if len(others) else None
        return cls(
            rows=len(values),
            counts=dict(codes) if are_codes(distinct, len(values)) else {},
            zeros=len(values) - len(others),
            quartiles=None if quartiles is None else tuple(quartiles),
        )

    @classmethod
    def of_levels(cls, column: TextColumn, levels: Sequence[Label], decimal: str | None) -> Self:
        """`levels` are the network's. Any other text is a gap."""
        counts: Counter[str] = Counter()
        positions = positions_of(column.values, levels, decimal).tolist()
        for at, count in sorted(zip(positions, column.counts, strict=True)):
            if at >= 0:
                counts[str(levels[at])] += count
        return cls(counts.total(), counts)
