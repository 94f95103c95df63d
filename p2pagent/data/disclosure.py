"""A site's own rule on how few rows may stand behind what its agent sends."""

from collections.abc import Iterator

import numpy as np

from p2pagent.arrays import Floats, Integers, Rows
from p2pagent.config import Network
from p2pagent.config.checks import listed
from p2pagent.data.coding import Coding
from p2pagent.data.gaps import gap_cells
from p2pagent.data.source import quoted
from p2pagent.data.table import Table
from p2pagent.errors import InputError


def check_min_count(network: Network, name: str, table: Table, weights: int, least: int) -> None:
    """Refuses fewer than `least` rows for each weight, or in a group that is not empty."""
    rows, faults = len(table.targets), []
    if rows < least * weights:
        faults.append(f"{rows:,} rows for {weights:,} weights, which need {least * weights:,}")
    groups = _groups(network, table, least)
    faults += [f"only {count} with {group}" for group, count in groups if 0 < count < least]
    if faults:
        raise InputError(
            f"{name} sends nothing, as its minimum count is {least} rows and it has "
            f"{listed(faults, most=8)}; add rows, merge rare levels, or leave columns out"
        )


def _groups(network: Network, table: Table, least: int) -> Iterator[tuple[str, int]]:
    """The classes, levels and binary columns' values that may be too small, with their rows."""
    rows, classes = len(table.targets), network.model.classes
    for position, label in enumerate(classes or ()):
        yield f"the class {quoted(label)}", int((table.targets == position).sum())
    if classes is None:
        yield "one of the label's two values", int(_rarer_value(table.targets[:, None])[0])
    coding = Coding.of(network)
    first = len(table.features) - len(coding.indicators)
    counts = iter(np.ones(rows) @ table.rows[:, first:])
    for reference, indicators in coding.indicator_groups.items():
        levels = {quoted(level): int(next(counts)) for level in indicators}
        yield quoted(reference), rows - sum(levels.values())
        yield from levels.items()
    numbers = table.rows[:, :first] if coding.indicators else table.rows
    known = rows - np.bincount(gap_cells(numbers)[1], minlength=first)
    for counted, group in (
        (_rarer_value(numbers), "one of the two values of"),
        (known, "a value in"),
    ):
        for column in np.flatnonzero((counted > 0) & (counted < min(least, rows))):
            yield f"{group} {quoted(table.features[column])}", int(counted[column])


def _rarer_value(rows: Rows) -> Integers:
    """For each column with exactly two values, the rows of the rarer; 0 for any other column."""
    count, width = rows.shape
    if isinstance(rows, np.ndarray):
        low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
        lows, highs, gaps = (at.sum(axis=0) for at in (rows == low, rows == high, np.isnan(rows)))
    else:
        columns, values = rows.indices, rows.data
        zeros = count - np.bincount(columns, minlength=width)
        low, high = np.where(zeros, 0.0, np.nan), np.where(zeros, 0.0, np.nan)
        np.fmin.at(low, columns, values)
        np.fmax.at(high, columns, values)

        def rows_at(ends: Floats) -> Integers:
            entries = np.bincount(columns[values == ends[columns]], minlength=width)
            return np.asarray(entries + zeros * (ends == 0))

        lows, highs = rows_at(low), rows_at(high)
        gaps = np.bincount(columns[np.isnan(values)], minlength=width)
    return np.where((low < high) & (lows + highs + gaps == count), np.minimum(lows, highs), 0)
