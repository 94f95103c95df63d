"""A site's table as variables: columns of numbers or of text, by name, for a study to work on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from p2pagent.arrays import Booleans, Floats, Integers, dense
from p2pagent.config import CodingSettings, Label
from p2pagent.config.checks import near_match
from p2pagent.config.expressions import Expression
from p2pagent.config.names import name_key
from p2pagent.data.bad_cells import describe_gap
from p2pagent.data.coding import SITE, Coding
from p2pagent.data.columns import Columns, TextColumnsError
from p2pagent.data.frame import Frame, TextColumn, ValueLabel, as_text
from p2pagent.data.labeled_numbers import warn_of_labeled_gaps
from p2pagent.data.numerals import exact_number
from p2pagent.data.source import Origin, TableError, quoted

Column = Floats | TextColumn  # A gap is NaN among numbers, and the empty text among texts.
Reader = Callable[[Columns], Frame]

MOST_LEVELS = 1_000


class SiteError(TableError):
    """A fault in a table, with a `cause` that other sites may hear: it holds no cell and no row."""

    def __init__(self, message: object, cause: str) -> None:
        super().__init__(str(message))
        self.cause = cause


@dataclass(frozen=True)
class Variables:
    """Some rows of the columns that were read. `derived` ones are worked out when asked for."""

    origin: Origin
    columns: Mapping[str, Column]  # by `name_key`, as is `derived`
    header: Sequence[str]
    row_numbers: Integers
    decimal: str | None
    derived: Mapping[str, Expression] = field(default_factory=dict)
    site: str | None = None  # for the variable `site`, unless a column has that name

    def __len__(self) -> int:
        return len(self.row_numbers)

    def has(self, name: str) -> bool:
        key = name_key(name)
        return key in self.columns or key in self.derived or self.is_site(name)

    def is_site(self, name: str) -> bool:
        is_free = SITE not in self.columns and SITE not in self.derived
        return name_key(name) == SITE and is_free and self.site is not None

    def column(self, name: str) -> Column:
        """One that the table has."""
        if self.is_site(name):
            return TextColumn(name, (str(self.site),)[: len(self)], np.zeros(len(self), np.int64))
        if (column := self.columns.get(name_key(name))) is None:
            fix = near_match(name, [*filter(None, self.header)])
            if agent := self.origin.agent:
                fix = f"set derive.NAME under [agents.{agent}] to rename one, or {fix}"
            problem = self.origin.error(f"has no column {quoted(name)}; {fix}")
            raise SiteError(problem, f"its table has no column {quoted(name)}")
        return column

    def take(self, kept: Booleans) -> "Variables":
        if kept.all():
            return self
        columns = {key: take(column, kept) for key, column in self.columns.items()}
        return replace(self, columns=columns, row_numbers=self.row_numbers[kept])

    def error(self, problem: str, rows: Booleans, column: str, cause: str) -> SiteError:
        """About the first of these rows."""
        row = int(self.row_numbers[rows.argmax()])
        return SiteError(self.origin.error(problem, row, column), cause)

    def numbers(self, column: Column) -> Floats:
        """Refuses text that is no number."""
        values = as_numbers(column, self.decimal)
        if isinstance(column, TextColumn) and (words := np.isnan(values) & ~gaps_in(column)).any():
            raise self.error(
                f"{quoted(column.values[column.codes[words.argmax()]])} is not a number; write "
                "one, or list it among the missing codes if it stands for a gap",
                words,
                column.name,
                f"its column {quoted(column.name)} holds text where numbers are needed",
            )
        return values


def as_numbers(column: Column, decimal: str | None) -> Floats:
    """NaN for a gap, and for text that is no number."""
    if not isinstance(column, TextColumn):
        return column
    values = [number_in(text, decimal) if text else None for text in column.values]
    return np.array(values, float)[column.codes]


def number_in(text: str, decimal: str | None) -> float | None:
    number = text.code if isinstance(text, ValueLabel) else exact_number(text, decimal)
    return None if number is None else float(number)


def take(column: Column, kept: Booleans) -> Column:
    return column.take(kept) if isinstance(column, TextColumn) else column[kept]


def gaps_in(column: Column) -> Booleans:
    return (
        column.where(lambda text: not text) if isinstance(column, TextColumn) else np.isnan(column)
    )


def refuse_gaps(rows: Variables, name: str, gaps: Booleans) -> None:
    if gaps.any():
        cause = f"its column {quoted(name)} has gaps, which the analysis refuses"
        raise rows.error(describe_gap(rows.origin, ""), gaps, name, cause)


def as_texts(name: str, column: Column) -> TextColumn:
    if isinstance(column, TextColumn):
        return replace(column, name=name)
    values, codes = np.unique(column + 0.0, return_inverse=True)  # The sum makes 0 of -0.
    return TextColumn(name, tuple(map(as_text, values.tolist())), codes)


def read_variables(
    origin: Origin,
    read: Reader,
    settings: CodingSettings,
    names: Sequence[str] | None,
    ignore: Sequence[str] = (),
    listed: Mapping[str, Sequence[Label]] = {},
    *,
    are_to_score: bool = False,
) -> Variables:
    """Those of `names` that the table has, or else all but `ignore`.

    A column whose levels are `listed` is read as text, and none of those is a gap.
    """
    listed = {name_key(name): levels for name, levels in listed.items()}
    names = names and list({name_key(name): name for name in names}.values())
    asked = replace(
        Coding(settings, None).columns(None),
        with_codes=(),
        optional_label=are_to_score,
        levels=tuple(str(level) for levels in listed.values() for level in levels),
        ignore=() if names else ("", *ignore),
        keeps_gaps=True,
        finds_text=True,
        are_optional=True,
        stops_at_text=True,
    )
    read_keys = set(map(name_key, names)) if names else listed.keys() - map(name_key, ignore)
    texts = [key for key in listed if key in read_keys]
    while True:
        numbers = tuple(name for name in names or () if name_key(name) not in map(name_key, texts))
        try:
            frame = read(replace(asked, features=numbers if names else None, categories=(*texts,)))
        except TextColumnsError as error:
            texts += error.args
            continue
        if not frame.with_text:
            break
        texts += frame.with_text
    coding = Coding(settings.model_copy(update={"categories": listed}), None)
    warn_of_labeled_gaps(origin, coding, replace(frame, categories=()))
    by_column = np.asfortranarray(dense(frame.rows)).T
    columns: dict[str, Column] = dict(zip(map(name_key, frame.features), by_column, strict=True))
    for column in frame.categories:
        pairs = zip(column.values, coding.gap_values(frame, column), strict=True)
        columns[name_key(column.name)] = column.respelled("" if gap else t for t, gap in pairs)
    header = frame.header or frame.names
    return Variables(origin, columns, header, frame.row_numbers, frame.decimal)
