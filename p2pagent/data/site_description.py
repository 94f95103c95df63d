"""A site's summary of its own variables, with small cells and identifiers left out."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p2pagent.arrays import Booleans, Floats, Integers
from p2pagent.config.names import name_key
from p2pagent.data import identifiers
from p2pagent.data.column_summary import are_codes
from p2pagent.data.frame import TextColumn, ValueLabel
from p2pagent.data.gap_codes import likely_codes_among
from p2pagent.data.labels import positions_of
from p2pagent.data.numerals import exact_number, is_word
from p2pagent.data.small_cells import gives_rows_away, hidden_groups, hidden_rows, value_counts
from p2pagent.data.summaries import Cell, Level, Numbers, VariableSummary, agreed_levels
from p2pagent.data.variables import MOST_LEVELS, gaps_in
from p2pagent.limits import LARGEST

_PERSONAL = "an identifier or free text"


class Levels(NamedTuple):
    """A column of text with each level spelled in one way. A gap has the code -1."""

    levels: list[Level]
    codes: Integers

    @classmethod
    def of(cls, column: TextColumn, decimal: str | None) -> "Levels":
        written = [_level(text, decimal) for text in column.values]
        labels = agreed_levels([[level for level in written if level.text]])
        positions = positions_of(column.values, labels, decimal)
        codes = dict(zip(positions.tolist(), (level.code for level in written), strict=True))
        levels = [
            Level(text=str(label), code=codes.get(at) if isinstance(label, str) else None)
            for at, label in enumerate(labels)
        ]
        return cls(levels, positions[column.codes])

    @property
    def counts(self) -> Integers:
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]


def _level(text: str, decimal: str | None) -> Level:
    if isinstance(text, ValueLabel):
        return Level(text=str(text), code=text.code)
    number = exact_number(text, decimal) if "," in text else None
    return Level(text=str(text if number is None else number))


class Groups(NamedTuple):
    """The groups of the rows, and those of them that are too small to be named."""

    names: Sequence[str]
    codes: Integers
    hidden: Booleans

    @classmethod
    def of(cls, by: Levels, least: int) -> "Groups":
        names = [level.text for level in by.levels]
        return cls(names, by.codes, hidden_rows(by.counts[:, None], least))

    @classmethod
    def none(cls, rows: int) -> "Groups":
        return cls([""], np.zeros(rows, np.int64), np.zeros(1, bool))

    @property
    def sizes(self) -> dict[str, int]:
        """Of those that may be told."""
        sizes = np.bincount(self.codes, minlength=len(self.names)).tolist()
        return {
            n: size
            for n, size, h in zip(self.names, sizes, self.hidden, strict=True)
            if n and not h
        }


def personal_kind(column: TextColumn) -> str | None:
    """What the column looks like, if its values must not leave the site."""
    if len(column.values) > MOST_LEVELS:
        return _PERSONAL
    counts: Counter[str] = Counter()
    for text, count in zip(column.values, column.counts, strict=True):
        counts.update({name_key(text): count} if text else {})
    are_labels = all(isinstance(text, ValueLabel) for text in column.values if text)
    return identifiers.personal_kind(column.name, counts, are_value_labels=are_labels)


def stray_words(column: TextColumn) -> Booleans:
    """The rows with a word, if most cells are numbers."""
    rows, is_filled = column.where(is_word), ~gaps_in(column)
    are_labels = any(isinstance(text, ValueLabel) for text in column.values)
    return np.asarray(rows & (2 * rows.sum() < is_filled.sum() and not are_labels))


class Describer:
    """Summarizes variables in the same rows."""

    def __init__(self, groups: Groups, least: int, decimal: str | None) -> None:
        self._groups, self._least, self._decimal = groups, least, decimal
        self._sizes = np.bincount(groups.codes, minlength=len(groups.names))
        order, ends = np.argsort(groups.codes, kind="stable"), self._sizes.cumsum()
        self._group_rows = np.split(order, ends)[:-1]

    def absent(self, name: str) -> VariableSummary:
        cells = {group: Cell(n=0, missing=size) for group, size in self._groups.sizes.items()}
        whole = Cell(n=0, missing=len(self._groups.codes))
        return VariableSummary(name=name, kind="absent", whole=whole, groups=cells)

    def of_texts(self, column: TextColumn, personal_kind: str | None) -> VariableSummary:
        doubts = []
        if len(column.values) <= MOST_LEVELS and stray_words(column).any():
            doubts.append("holds numbers and some text; a code for a gap goes in missing_codes")
        if personal_kind:
            doubts = doubts or [f"looks like {personal_kind}"]
            return self._withheld(column.name, gaps_in(column), doubts)
        return self.of_levels(column).model_copy(update={"doubts": doubts})

    def _withheld(self, name: str, gaps: Booleans, doubts: list[str]) -> VariableSummary:
        whole = self._counted(int((~gaps).sum()), len(gaps))
        return VariableSummary(name=name, kind="withheld", whole=whole, doubts=doubts)

    def _counted(self, n: int, rows: int, **more: object) -> Cell | None:
        """Gaps are counted however few they are, as they tell no value."""
        keys = {"n": n, "missing": rows - n, **more}
        return None if 0 < n < self._least else Cell.model_validate(keys)

    def _by_group(self, cells: Sequence[Cell | None], hidden: Booleans) -> dict[str, Cell]:
        told = zip(self._groups.names, cells, hidden, strict=True)
        return {name: cell for name, cell, is_hidden in told if name and cell and not is_hidden}

    def of_levels(self, texts: TextColumn) -> VariableSummary:
        name, column = texts.name, Levels.of(texts, self._decimal)
        least, groups, width = self._least, self._groups, len(self._groups.names)
        places = (column.codes + 1) * width + groups.codes
        table = np.bincount(places, minlength=(len(column.levels) + 1) * width).reshape(-1, width)[
            1:
        ]
        totals = table.sum(axis=1)
        closed = hidden_rows(table.sum(axis=0)[:, None], least, groups.hidden)
        rare = hidden_rows(totals[:, None], least)
        split = hidden_rows(
            np.column_stack([table[:, ~closed], table[:, closed].sum(axis=1)]), least, rare
        )

        def cell(counts: Integers, rows: int, hidden: Booleans) -> Cell | None:
            told = {column.levels[at].text: int(counts[at]) for at in np.flatnonzero(~hidden)}
            return self._counted(int(counts.sum()), rows, levels=told)

        cells = [cell(table[:, at], int(rows), split) for at, rows in enumerate(self._sizes)]
        return VariableSummary(
            name=name,
            kind="levels",
            whole=cell(totals, len(column.codes), rare),
            groups=self._by_group(cells, closed),
            levels=[column.levels[at] for at in np.flatnonzero(~rare)],
        )

    def of_numbers(self, name: str, column: Floats) -> VariableSummary:
        least, groups, gaps = self._least, self._groups, np.isnan(column)
        values, parts = column[~gaps], [np.sort(column[rows]) for rows in self._group_rows]
        parts = [part[: np.searchsorted(part, np.nan)] for part in parts]  # Gaps sort last.
        ordered = np.sort(np.concatenate([values[:0], *parts]), kind="stable")  # It merges them.
        distinct, counts = value_counts(ordered)
        if len(distinct) and max(-distinct[0], distinct[-1]) >= LARGEST:
            return self._withheld(name, gaps, [f"holds a number beyond {LARGEST:g}"])
        is_coded = are_codes(distinct, len(values))
        if not is_coded and (doubt := _identifying(name, values, distinct)):
            return self._withheld(name, gaps, [doubt])
        is_secret = gives_rows_away(ordered, least)
        hidden = hidden_groups(parts, least, groups.hidden | is_secret)
        numbers = [
            Numbers.of(part, least) if len(part) and not is_hidden else None
            for part, is_hidden in zip(parts, hidden, strict=True)
        ]
        rest = np.sort(np.concatenate([values[:0], *(parts[at] for at in np.flatnonzero(hidden))]))
        told = [*filter(None, numbers), *([Numbers.of(rest, least)] if len(rest) else [])]
        whole = Numbers.joined(told) if told and not is_secret else None
        cells = [
            self._counted(len(part), int(rows), numbers=each)
            for part, rows, each in zip(parts, self._sizes, numbers, strict=True)
        ]
        return VariableSummary(
            name=name,
            kind="numbers",
            whole=self._counted(len(values), len(column), numbers=whole),
            groups=self._by_group(cells, hidden),
            codes=distinct[counts >= least].tolist() if is_coded and whole else [],
            doubts=self._doubts(distinct, counts),
        )

    def _doubts(self, distinct: Floats, counts: Integers) -> list[str]:
        doubts = []
        if len(distinct) == counts.sum() > 1 and identifiers.may_be_codes(distinct):
            doubts.append("is unique in each row, as an identifier is")
        if codes := likely_codes_among(distinct, counts):
            told = [c for c in codes if counts[distinct == float(c)].sum() >= max(self._least, 2)]
            doubts.append(
                f"has {', '.join(told) or 'a rare value'}, which may stand for a gap; if so, "
                "list it in missing_codes"
            )
        return doubts


def _identifying(name: str, values: Floats, distinct: Floats) -> str | None:
    if len(distinct) == len(values) and identifiers.counts_rows([values]):
        return "counts the rows, as an identifier does"
    is_date = identifiers.holds_dates(distinct[distinct != 0])
    if len(values) and (is_date or identifiers.is_named_like_an_id(name)):
        return "looks like an identifier or a date"
    return None
