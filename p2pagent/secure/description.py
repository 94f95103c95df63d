"""A description from masked sums. It has no rows by site, and its small cells are the network's.

A level or group is named if some site has enough rows of it. All others count as one, unnamed.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from p2pagent.arrays import Booleans, Floats, Integers
from p2pagent.config import Label
from p2pagent.config.analyses import Analysis
from p2pagent.config.names import name_key
from p2pagent.data.coding import SITE
from p2pagent.data.labels import positions_of
from p2pagent.data.small_cells import hidden_rows
from p2pagent.data.source import quoted
from p2pagent.data.summaries import USUAL_MIN_COUNT, SiteSummary, agreed_levels
from p2pagent.data.variables import Column as Values
from p2pagent.data.variables import as_numbers, as_texts, gaps_in
from p2pagent.limits import FEWEST_SECURE_SITES
from p2pagent.results.schema import SUPPRESSED, DescriptionRow, SiteTotals
from p2pagent.secure.agreement import (
    SOME_SITE,
    check_enough,
    common_doubts,
    common_items,
    count_sites,
    floor_in,
    levels_in,
    of_kind,
    pool_items,
)
from p2pagent.secure.fixed_point import COUNTS
from p2pagent.secure.small_cells import give_rows_away
from p2pagent.secure.statistics import Column, pooled_columns, quantiles
from p2pagent.secure.sums import SecureSums
from p2pagent.secure.union import Item
from p2pagent.study.agreement import Offer
from p2pagent.study.description import FIGURES, Description, listed_first
from p2pagent.study.site import SiteDescription

ALL_SITES = "all sites"


@dataclass
class _Variable:
    name: str
    levels: Sequence[Label]
    has_numbers: bool
    counts: Integers = field(init=False)  # (levels, the others, gaps) by (groups, the others)
    figures: dict[int, dict[str, object]] = field(default_factory=dict)  # 0 for all, then by group


class _OwnRows:
    """A site's rows, or none. The last position stands for a level or group without a name."""

    def __init__(self, site: SiteDescription | None, by: str | None, groups: Sequence[Label]):
        self._site, self._width = site, len(groups) + 1
        self._count = len(site.rows) if site else 0
        self._groups = self._positions(self._column(by) if by else None, groups)

    def _column(self, name: str) -> Values | None:
        return self._site.column(name) if self._site else None

    def _positions(self, column: Values | None, levels: Sequence[Label]) -> Integers:
        if column is None or not levels or self._site is None:
            return np.full(self._count, len(levels))
        texts = as_texts("", column)
        places = positions_of(texts.values, levels, self._site.rows.decimal)[texts.codes]
        return np.where(places < 0, len(levels), places)

    def has_values(self, name: str) -> bool:
        return (column := self._column(name)) is not None and not gaps_in(column).all()

    def counts(self, variable: _Variable) -> Integers:
        column, size = self._column(variable.name), len(variable.levels) + 2
        gaps = np.ones(self._count, bool) if column is None else gaps_in(column)
        places = np.where(gaps, size - 1, self._positions(column, variable.levels))
        return np.bincount(places * self._width + self._groups, minlength=size * self._width)

    def values(self, name: str) -> list[Floats]:
        """Sorted: all, and those of each group."""
        if (column := self._column(name)) is None or self._site is None:
            return [np.zeros(0)] * (1 + self._width)
        # A site with too few rows has not told of its text.
        column = as_numbers(column, self._site.rows.decimal)
        parts = column, *(column[self._groups == at] for at in range(self._width))
        return [np.sort(part[~np.isnan(part)]) for part in parts]


async def describe(
    sums: SecureSums,
    analysis: Analysis,
    site: SiteDescription | None,
    offer: Offer | None,
    min_count: int | None,
) -> Description:
    """The floor is the highest of any site."""
    await pool_items(sums, [], offer.refusal if offer else None)
    summary = offer.summary if offer else None
    (members,) = await count_sites(sums, bool(site and len(site.rows)))
    check_enough(members, "rows for it")
    own_items = [*common_items(summary, min_count), *_items(summary)] if summary else []
    items = await pool_items(sums, own_items, None)
    least, by = max(floor_in(items), USUAL_MIN_COUNT), _by(analysis)
    groups, asked = _levels(analysis, items, "group", by or ""), _variables(analysis, items)
    own, doubts = _OwnRows(site, by, groups), list(common_doubts(items, sums.sites - members))
    holders = await count_sites(sums, *(own.has_values(each.name) for each in asked))
    variables = [_Variable(by, groups, has_numbers=False)] if by else []
    for variable, count in zip(asked, holders, strict=True):
        variables += [variable] * (count >= FEWEST_SECURE_SITES)
        doubts += _doubts(variable, count, members, items)
    sizes = [(len(each.levels) + 2) * (len(groups) + 1) for each in variables]
    totals = await sums.total(
        sum(sizes) + 2,
        lambda: [*(n for v in variables for n in own.counts(v).tolist()), *_row_counts(site)],
        COUNTS,
    )
    *tables, (used, dropped) = np.split(totals.astype(np.int64), np.cumsum(sizes, dtype=int))
    for variable, table in zip(variables, tables, strict=True):
        variable.counts = table.reshape(-1, len(groups) + 1)
    await _add_figures(sums, [each for each in variables if each.has_numbers], own, least)
    rows = [
        row
        for at, v in enumerate(variables)
        for row in _rows(v, groups * bool(at or not by), least)
    ]
    in_all = SiteTotals(rows_used=int(used), rows_dropped=int(dropped))
    return Description(rows=rows, totals={ALL_SITES: in_all}, doubts=doubts)


def _doubts(
    variable: _Variable, holders: int, members: int, items: Sequence[Item]
) -> Iterator[str]:
    name, key = quoted(variable.name), name_key(variable.name)
    if holders < members:
        left_out = ", and is left out" * (holders < FEWEST_SECURE_SITES)
        yield f"{name} has values at only {holders} of the {members} sites{left_out}"
    if {"numbers", "levels"} <= _kinds(items, key):
        yield f"{name} holds text at some sites, and numbers at others; code it alike"
    for other, text in of_kind(items, "doubt"):
        yield from [f"{name} at {SOME_SITE} {text}"] * (name_key(other) == key)


def _kinds(items: Sequence[Item], key: str) -> set[str]:
    return {kind for name, kind in of_kind(items, "variable") if name_key(name) == key} - {"absent"}


def _by(analysis: Analysis) -> str | None:
    return analysis.description.by if analysis.description else None


def _row_counts(site: SiteDescription | None) -> tuple[int, int]:
    return (len(site.rows), site.dropped) if site else (0, 0)


def _items(summary: SiteSummary) -> Iterator[Item]:
    yield from (("group", "", name, None) for name in summary.groups)
    for each in summary.variables:
        is_empty = each.whole is not None and not each.whole.n
        yield "variable", each.name, "absent" if is_empty else each.kind
        yield from (("level", each.name, level.text, level.code) for level in each.levels)
        yield from (("doubt", each.name, text) for text in each.doubts)


def _levels(analysis: Analysis, items: Sequence[Item], kind: str, name: str) -> list[Label]:
    listed = (
        own for n, own in analysis.network.data.categories.items() if name_key(n) == name_key(name)
    )
    told = levels_in(items, kind, name * (kind == "level"))
    return listed_first(agreed_levels([[each] for each in told]), next(listed, ()))


def _variables(analysis: Analysis, items: Sequence[Item]) -> list[_Variable]:
    """In the file's order, or else by name. One that the sites code differently has only counts."""
    assert analysis.description is not None
    listed, told = analysis.description.describe, of_kind(items, "variable")
    names = {name_key(name): name for name in ([n for n, _ in told] if listed is True else listed)}
    for key in (name_key(_by(analysis) or ""), SITE):  # The latter would give each site's rows.
        names.pop(key, None)
    variables = []
    for key, name in names.items():
        kinds = _kinds(items, key)
        levels = _levels(analysis, items, "level", name) if kinds == {"levels"} else []
        variables.append(_Variable(name, levels, kinds == {"numbers"}))
    return variables


def _hidden_groups(variable: _Variable, least: int) -> Booleans:
    """Those with too few rows or values, and enough others. The last is that without a name."""
    sizes = np.stack([variable.counts.sum(axis=0), variable.counts[:-1].sum(axis=0)], axis=1)
    return hidden_rows(sizes, least)


async def _add_figures(
    sums: SecureSums, variables: Sequence[_Variable], own: _OwnRows, least: int
) -> None:
    """The groups that are not shown count as one more cell, as subtraction gives their figures."""
    cells, values = list[tuple[_Variable, int | None]](), list[Floats]()
    for variable in variables:
        filled, (whole, *parts) = variable.counts[:-1].sum(axis=0), own.values(variable.name)
        if filled.sum() < least:
            continue
        is_shown = (filled > 0) & ~_hidden_groups(variable, least)
        is_shown[-1] = False
        cells += [(variable, 0), *((variable, int(at) + 1) for at in np.flatnonzero(is_shown))]
        values += [whole, *itertools.compress(parts, is_shown)]
        if is_shown.any() and filled[~is_shown].any():
            cells.append((variable, None))
            values.append(np.sort(np.concatenate([*itertools.compress(parts, ~is_shown)])))
    columns = await pooled_columns(sums, len(cells), lambda: list(map(Column.of, values)))
    are_telling = await give_rows_away(sums, columns, values, least)
    secret = {variable.name for variable, _ in itertools.compress(cells, are_telling)}
    are_told = [at is not None and variable.name not in secret for variable, at in cells]
    shares = [
        [0.25, 0.5, 0.75] * (is_told and column.rows >= 3 * least)
        for is_told, column in zip(are_told, columns, strict=True)
    ]
    found = await quantiles(sums, columns, shares, values, least)
    for (variable, at), column, quartiles in zip(cells, columns, found, strict=True):
        if at is not None and variable.name not in secret:
            figures = column.mean, column.sample_deviation, *quartiles
            variable.figures[at] = dict(zip(FIGURES, figures, strict=False))


def _rows(variable: _Variable, groups: Sequence[Label], least: int) -> Iterator[DescriptionRow]:
    table, closed = variable.counts, _hidden_groups(variable, least)
    rare = hidden_rows(table[:-1].sum(axis=1)[:, None], least)
    open_cells = np.column_stack([table[:-1, ~closed], table[:-1, closed].sum(axis=1)])
    split = hidden_rows(open_cells, least, rare)
    is_few = 0 < table[:-1].sum() < least
    columns = [("", table.sum(axis=1), is_few, rare)]
    columns += [(str(name), table[:, at], closed[at], split) for at, name in enumerate(groups)]
    for at, (group, counts, is_closed, hidden) in enumerate(columns):
        place, n = {"variable": variable.name, "group": group}, int(counts[:-1].sum())
        sizes = [SUPPRESSED] * 2 if is_closed else [n, int(counts[-1])]
        unknown = dict.fromkeys(
            FIGURES * (variable.has_numbers and bool(n or is_closed)), SUPPRESSED
        )
        figures = {**unknown, **variable.figures.get(at, {})}
        yield DescriptionRow.model_validate(
            {**place, "n": sizes[0], "missing": sizes[1], **figures}
        )
        for level, count, is_hidden in zip(variable.levels, counts.tolist(), hidden, strict=False):
            told = SUPPRESSED if is_closed or is_hidden else count
            yield DescriptionRow.model_validate({**place, "level": str(level), "n": told})
