"""A site's own rule on how few rows may stand behind what its agent sends.

Weighted rows count as Kish's effective number, (Σ w)² / Σ w². A column's sums, less those of its
median, come from the rows that differ from that median.
"""

from collections.abc import Iterator

import numpy as np

from p2pagent.arrays import Floats, Rows, dense, dense_blocks
from p2pagent.config import Network
from p2pagent.config.checks import listed
from p2pagent.data.coding import Coding
from p2pagent.data.source import quoted
from p2pagent.data.sparse import row_entries
from p2pagent.data.table import Table
from p2pagent.errors import InputError
from p2pagent.limits import MAX_TERMS

_NEGLIGIBLE = 1e-3  # of the largest term in a sum: a row with less hides nothing

_Group = tuple[str, Floats]  # what some rows have, and their weights


def check_min_count(network: Network, name: str, table: Table, weights: int, least: int) -> None:
    """Refuses fewer than `least` rows for each weight, or in a group that is not empty."""
    shares = np.ones(len(table.targets)) if table.weights is None else table.weights
    faults, rows, is_narrow = [], _effective(shares), len(table.features) <= MAX_TERMS
    if rows < least * weights:
        unit = "rows" if rows == len(shares) else "effective rows"
        faults.append(f"{rows:,} {unit} for {weights:,} weights, which need {least * weights:,}")
    if rows >= least and (is_narrow or not faults):
        for group, own in _groups(network, table, shares):
            if 0 < (count := _effective(own)) < least:
                faults.append(f"only {count}{' effective' * (count < len(own))} with {group}")
    if not faults and least > 1 and is_narrow and _isolates(table, shares):
        faults.append("a row that some columns single out together, as by differing only there")
    if faults:
        remark = ". Rows of unequal weight count as fewer effective rows" * (rows < len(shares))
        raise InputError(
            f"{name} sends nothing, as its minimum count is {least} rows and it has "
            f"{listed(faults, most=8)}; add rows, merge rare levels, or leave columns out{remark}"
        )


def _effective(weights: Floats) -> int:
    return round(weights.sum() ** 2 / (weights @ weights)) if len(weights) else 0


def _groups(network: Network, table: Table, shares: Floats) -> Iterator[_Group]:
    """The sets of rows that have a sum of their own."""
    classes, coding = network.model.classes, Coding.of(network)
    for position, label in enumerate(classes or ()):
        is_in = abs(table.targets - position) < 1  # A share of trials is in both.
        yield f"the class {quoted(label)}", shares[is_in]
    if classes is None:
        what = "the event" if network.model.is_survival else "the label"
        yield from _column_groups(what, table.targets, shares)
    if (offsets := table.offsets) is not None and network.model.has_counts:
        yield "nearly all of the exposure", shares[offsets > offsets.max() + np.log(_NEGLIGIBLE)]
    elif offsets is not None:
        yield from _column_groups("the offset", offsets, shares)
    at = first = len(table.features) - len(coding.indicators)
    for reference, indicators in coding.indicator_groups.items():
        levels = table.rows[:, at : at + len(indicators)] @ np.arange(1, len(indicators) + 1)
        at += len(indicators)
        for position, level in enumerate([reference, *indicators]):
            yield quoted(level), shares[levels == position]
    for feature, column in zip(table.features[:first], _columns(table.rows, shares), strict=False):
        yield from _column_groups(quoted(feature), *column)


def _columns(rows: Rows, shares: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Values and weights. Of a sparse column's zeros, enough of the heaviest stand for all."""
    if isinstance(rows, np.ndarray):
        yield from ((column, shares) for column in rows.T)
        return
    by_column, heaviest = rows.T.tocsr(), np.argsort(-shares)
    for column in range(rows.shape[1]):
        at, values = row_entries(by_column, column)
        zeros = np.setdiff1d(heaviest[: 2 * len(at) + 1000], at, assume_unique=True)
        yield np.pad(values, (0, len(zeros))), shares[np.append(at, zeros)]


def _column_groups(name: str, values: Floats, shares: Floats) -> Iterator[_Group]:
    is_gap = np.isnan(values)
    values, shares, of_gaps = values[~is_gap], shares[~is_gap], shares[is_gap]
    if not len(values):
        return
    if len(of_gaps):
        yield f"a value in {name}", shares
    distances = abs(values - _median(values, shares))
    differs = distances > _NEGLIGIBLE * distances.max()
    if not differs.any():  # The network's mean fills the gaps, and may be another value.
        yield f"a gap in {name}, which is otherwise constant", of_gaps
    elif np.ptp(values[differs]) or distances[~differs].any():
        yield f"a value of {name} that stands out from all the rest", shares[differs]
    else:
        rarer = min(shares[differs], shares[~differs], key=_effective)
        yield f"one of the two values of {name}", rarer


def _median(values: Floats, weights: Floats) -> float:
    """One of the values, with at most half of the weight on either side."""
    order = np.argsort(values)
    return float(values[order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]])


def _isolates(table: Table, shares: Floats) -> bool:
    """Whether a row has a leverage of 1: some combination of the columns is 0 in all others."""
    start = np.nan_to_num(dense(table.rows[:1]))  # Taking it off keeps the digits of a large mean.

    def blocks() -> Iterator[Floats]:
        at = 0
        for block in dense_blocks(table.rows):
            roots, at = np.sqrt(shares[at : at + len(block), None]), at + len(block)
            yield roots * np.column_stack([np.nan_to_num(block - start), np.ones(len(block))])

    gram = np.asarray(sum(block.T @ block for block in blocks()))
    scales = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    sizes, axes = np.linalg.eigh(gram / scales / scales[:, None])
    whitening = axes[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9]) / scales[:, None]
    return any(((block @ whitening) ** 2).sum(axis=1).max() > 1 - 1e-6 for block in blocks())
