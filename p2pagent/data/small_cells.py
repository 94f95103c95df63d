"""Which cells of a site's description stay at the site, so that none stands for too few rows.

Whatever is suppressed can still be had as a total, by subtraction. So it is made to span at least
two cells, and enough rows.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from p2pagent.arrays import Booleans, Floats, Integers
from p2pagent.data.column_summary import are_codes

MOST_TOLD_CODES = 3  # whose counts follow from the rows' count, mean and deviation


def is_small(counts: Integers, least: int) -> Booleans:
    return np.asarray((counts > 0) & (counts < least))


def has_small_outcome(targets: Floats, least: int, *, has_classes: bool) -> bool:
    """Whether too few rows have some class, one of two values, or other than 0."""
    values, counts = np.unique(targets, return_counts=True)
    if len(values) > 2 and not (has_classes and np.array_equal(values, values.round())):
        zeros, ones = (int((targets == end).sum()) for end in (0, 1))
        counts = len(targets) - np.array([zeros, ones * has_classes])
    return bool(is_small(counts, least).any())


def completed(hidden: Booleans, sizes: Integers, is_safe: Callable[[Booleans], bool]) -> Booleans:
    """With the smallest other cells too, until what is hidden `is_safe` as a whole."""
    hidden = hidden.copy()
    for at in np.argsort(sizes, kind="stable"):
        filled = int(np.count_nonzero(sizes[hidden]))
        if not filled or (filled > 1 and is_safe(hidden)):
            break
        hidden[at] |= sizes[at] > 0
    return hidden


def hidden_rows(table: Integers, least: int, hidden: Booleans | None = None) -> Booleans:
    """The rows of a table of counts to suppress, if its margins may be known."""
    small = np.logical_or(is_small(table, least).any(axis=1), False if hidden is None else hidden)

    def is_safe(rows: Booleans) -> bool:
        return not is_small(table[rows].sum(axis=0), least).any()

    return completed(small, table.sum(axis=1), is_safe)


def value_counts(ordered: Floats) -> tuple[Floats, Integers]:
    """As `np.unique`, for sorted values."""
    starts = np.flatnonzero(np.append(len(ordered) > 0, ordered[1:] > ordered[:-1]))
    return ordered[starts], np.diff(starts, append=len(ordered))


def gives_rows_away(ordered: Floats, least: int) -> bool:
    """Whether the mean and deviation of these sorted values tell of fewer rows.

    They do if all other rows have one value, and they tell the counts of up to three codes.
    """
    if len(np.unique(ordered[:: len(ordered) // 100 + 1])) > least + MOST_TOLD_CODES:
        return False  # That is quick to see.
    distinct, counts = value_counts(ordered)
    return counts_give_rows_away(counts, least, is_coded=are_codes(distinct, len(ordered)))


def counts_give_rows_away(counts: Integers, least: int, *, is_coded: bool) -> bool:
    """The same, from the count of each different value."""
    if (rows := int(counts.sum())) < least or len(counts) < 2:
        return 0 < rows < least
    if len(counts) <= MOST_TOLD_CODES and is_coded:
        return bool(counts.min() < least)
    return bool(counts.max() > 1 and rows - counts.max() < least)


def hidden_groups(groups: Sequence[Floats], least: int, hidden: Booleans) -> Booleans:
    """The groups whose sorted values to leave unsummarized, beside those that are `hidden`."""

    def is_safe(chosen: Booleans) -> bool:
        values = np.concatenate(list(itertools.compress(groups, chosen)))
        return not gives_rows_away(np.sort(values), least)

    unsafe = np.array([gives_rows_away(values, least) for values in groups], bool)
    return completed(hidden | unsafe, np.array([len(values) for values in groups]), is_safe)
