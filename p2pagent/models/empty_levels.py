"""The indicators whose weights no row of the network can tell. Without l2 they are held at 0."""

from collections.abc import Sequence
from typing import Literal

from p2pagent.config.names import name_key
from p2pagent.data.coding import Coding
from p2pagent.models.moments import Moments

Inestimable = Literal["no rows", "reference", "collinear", "separation"]  # why a term has no number


def held_columns(
    coding: Coding, keys: Sequence[str], moments: Moments, *, intercept: bool, levels: bool
) -> dict[int, Inestimable]:
    """The gap indicators that no row has, by their places in `keys`; with `levels`, all such.

    Where a reference level has no rows, the first level that has some takes its place.
    """
    indicators = set(map(name_key, coding.indicators))
    at = {key: place for place, key in enumerate(keys) if key in indicators}
    held: dict[int, Inestimable] = {}
    for group in coding.indicator_groups.values() if levels else [coding.gap_indicators]:
        columns = [at[key] for key in map(name_key, group) if key in at]
        counts = {column: round(moments.means[column] * moments.count) for column in columns}
        held |= {column: "no rows" for column, count in counts.items() if not count}
        if levels and intercept and sum(counts.values()) == moments.count:
            held[next(column for column, count in counts.items() if count)] = "reference"
    return held
