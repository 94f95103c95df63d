"""Which columns to read, and where a table has them."""

import difflib
import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from p2pagent.config.names import name_key
from p2pagent.data.gaps import GapSpellings
from p2pagent.data.source import Origin, Setting, TableError, all_quoted, quoted

_REPEATED = -1
_MOST_NAMES_COMPARED = 2_000
_SPLIT_FIX = "name a column of the table to split by"
_SITE_FIX = "add it with each row's site, for the site effect; `predict` also takes --site NAME"


class TextColumnsError(Exception):
    """Its arguments name the columns that hold text."""


@dataclass(frozen=True)
class Columns:
    """Which columns to read. By default all are features, and the table needs no header."""

    label: str | None = None
    numeric_label: bool = False
    optional_label: bool = False
    group: str | None = None  # a column of text to split by, or with the sites of a site effect
    ignore: tuple[str, ...] = ()
    features: tuple[str, ...] | None = None  # just these, in this order; the rest is passed over
    classes: tuple[str, ...] = ()  # labels to expect, which help to tell the code page
    levels: tuple[str, ...] = ()  # so do these
    categories: tuple[str, ...] = ()  # features to read as text; they are not among `features`
    names: tuple[str, ...] | None = None  # for a table without a header
    gaps: GapSpellings = field(default_factory=GapSpellings)
    with_codes: tuple[str, ...] = ()  # They have missing codes, which a misspelled name would lose.
    keeps_gaps: bool = False  # among numbers, which are refused otherwise
    finds_text: bool = False  # Text in a feature is no fault, and goes to `Frame.with_text`.
    are_optional: bool = False  # A feature or category may be absent.
    stops_at_text: bool = False  # Text that is found in the first rows raises `TextColumnsError`.
    check_count: Callable[[int], None] | None = None  # may refuse a matrix of so many features

    @property
    def expected(self) -> list[str]:
        """The names by which the header is known."""
        names = (self.label, self.group, *(self.features or ()), *self.categories)
        return [name for name in names if name]

    @property
    def chosen(self) -> tuple[str, ...] | None:
        """The features of either kind, if the rest is passed over."""
        return None if self.features is None else self.features + self.categories

    def reads(self, name: str) -> bool:
        """Whether a column of this name is needed. The cells of any other are never converted."""
        return name_key(name) in self._expected_keys or (
            self.features is None and name_key(name) not in self._ignored_keys
        )

    @cached_property
    def _expected_keys(self) -> set[str]:
        return set(map(name_key, self.expected))

    @cached_property
    def _ignored_keys(self) -> set[str]:
        return set(map(name_key, self.ignore))

    def check_width(self, width: int) -> None:
        """Lets `check_count` refuse a matrix before any time is spent on its columns."""
        if self.check_count is not None:
            self.check_count(width - len(self.ignore))


@dataclass(frozen=True)
class ColumnPositions:
    """Where in the header the columns that were asked for stand."""

    features: Sequence[int]
    label: int | None
    group: int | None
    ignored: tuple[str, ...]
    categories: Sequence[int] = ()


def match_columns(origin: Origin, names: Sequence[str], columns: Columns) -> ColumnPositions:
    """Finds `columns` in a header. One with no name is never a feature, and must be empty."""
    header = _Header(origin, names)
    if columns.are_optional:
        columns = _present(columns, header)
    label = group = None
    if columns.label is not None and (columns.label in header or not columns.optional_label):
        label = header.find_label(columns.label)
    if columns.group is not None:
        group = header.find(columns.group, _SITE_FIX if columns.optional_label else _SPLIT_FIX)
    for name in columns.with_codes:
        if name_key(name) not in map(name_key, columns.ignore):
            header.find(name, "take it out of the missing codes")
    ignored = tuple(name for name in columns.ignore if name in header)
    _refuse_joined(origin, header, columns.ignore)
    needed = "the model needs it, so add it"
    if not columns.optional_label:
        needed += ", or take it out of the features"
    categories = [
        header.find(name, "take it out of the categories" if columns.features is None else needed)
        for name in columns.categories
    ]
    if columns.features is not None:
        features = [header.find(name, needed) for name in columns.features]
        return ColumnPositions(features, label, group, ignored, categories)
    left_out = {"", *map(name_key, [*columns.expected, *columns.ignore])}
    features = [header.at(key) for key in header.positions if key not in left_out]
    if not (features or categories):
        raise origin.error("has no feature column; add one, or leave fewer out")
    _refuse_misspelled(origin, set(columns.ignore) - set(ignored), [names[i] for i in features])
    return ColumnPositions(features, label, group, ignored, categories)


def _present(columns: Columns, header: "_Header") -> Columns:
    def present(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(filter(header.__contains__, names))

    features = columns.features and present(columns.features)
    return replace(columns, features=features, categories=present(columns.categories))


class _Header:
    def __init__(self, origin: Origin, names: Sequence[str]) -> None:
        self._origin = origin
        self._names = names
        self.positions: dict[str, int] = {}
        for position, key in enumerate(map(name_key, names)):
            self.positions[key] = _REPEATED if key in self.positions else position

    def __contains__(self, name: str) -> bool:
        return name_key(name) in self.positions

    def at(self, key: str) -> int:
        if self.positions[key] == _REPEATED:
            a, b, *_ = (i for i, name in enumerate(self._names) if name_key(name) == key)
            raise self._origin.error(
                f"columns {a + 1} and {b + 1} are both named {quoted(self._names[b])} (letter "
                "case does not count); rename one"
            )
        return self.positions[key]

    def find_label(self, name: str) -> int:
        try:
            return self.find(name, f"name the target with {self._origin.setting('label', 'NAME')}")
        except TableError as error:
            last = next((each for each in reversed(self._names) if each), None)
            if name not in self and (guess := _closest(name, self._names) or last):
                error.fix = Setting("label", guess)
            raise

    def find(self, name: str, fix: str) -> int:
        if name in self:
            return self.at(name_key(name))
        if close := _closest(name, self._names):
            fix = f"did you mean {quoted(close)}? Rename it, or {fix}"
        found = all_quoted(filter(None, self._names[:_MOST_NAMES_COMPARED]))
        raise self._origin.error(f"has no column {quoted(name)} among {found}; {fix}")


def _refuse_joined(origin: Origin, header: _Header, ignore: Sequence[str]) -> None:
    for name in ignore:
        parts = [part.strip() for part in name.split(",") if part.strip()]
        if name not in header and any(part in header for part in parts):
            fix = (
                f"separate names with spaces: --ignore {shlex.join(parts)}"
                if origin.agent is None
                else f"quote each name by itself: {origin.setting('ignore', parts)}"
            )
            raise origin.error(f"has no column {quoted(name)} to ignore; {fix}")


def _refuse_misspelled(origin: Origin, absent: set[str], features: Sequence[str]) -> None:
    """Sites may differ in the columns that they leave out, but a typo would train on an id."""
    for name in sorted(absent):
        close = _closest(name, features)
        if close and re.findall(r"\d+", close) == re.findall(r"\d+", name):
            raise origin.error(
                f"has no column {quoted(name)} to ignore; did you mean {quoted(close)}? "
                f"Then write {origin.setting('ignore', [close])}"
            )


def _closest(name: str, names: Sequence[str]) -> str | None:
    spelled = {name_key(each): each for each in names[:_MOST_NAMES_COMPARED]}
    close = difflib.get_close_matches(name_key(name), spelled, n=1, cutoff=0.75)
    return spelled[close[0]] if close else None
