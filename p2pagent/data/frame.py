"""A table as it was read, before its labels and categories are matched with the network's."""

from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from p2pagent.arrays import Booleans, Floats, Integers, Rows

Cell = str | float  # Workbooks and Parquet files hold numbers; in a text file all is text.
Row = tuple[int, list[Cell]]  # with the number that a spreadsheet shows beside it


class Numeral(str):
    """The text of a cell that held a fraction as a number. Its decimal mark is always a point."""


class ValueLabel(str):
    """The name that a file of Stata, SPSS or SAS gives to a number."""

    code: float


class LabeledNumber(float):
    """A cell that is its number among numbers, and its value label among texts."""

    label: ValueLabel

    @classmethod
    def of(cls, code: float, label: str) -> Self:
        cell = cls(code)
        cell.label = ValueLabel(label.strip())
        cell.label.code = code
        return cell


class LongNumber(float):
    """A cell that is rounded among numbers, and keeps all its digits among texts."""

    digits: Numeral

    @classmethod
    def of(cls, number: float, digits: str) -> Self:
        cell = cls(number)
        cell.digits = Numeral(digits)
        return cell


class MergedRow(list[Cell]):
    """A row of a sheet with merged cells. A value is repeated downward, but not across columns."""

    covered: dict[int, str]  # by the position of a cell, the value to its left that covers it
    continues_above: bool


def as_text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell).strip()
    if isinstance(cell, LabeledNumber):
        return cell.label
    if isinstance(cell, LongNumber):
        return cell.digits
    if cell != cell:
        return ""
    whole = cell.is_integer() and abs(cell) < 2**53
    return str(cell).removesuffix(".0") if whole else Numeral(cell)


@dataclass(frozen=True)
class TextColumn:
    """A column of text. Row i holds `values[codes[i]]`, and every value is in use."""

    name: str
    values: tuple[str, ...]
    codes: Integers

    @property
    def counts(self) -> list[int]:
        """The rows of each value."""
        return [int(count) for count in np.bincount(self.codes, minlength=len(self.values))]

    def where(self, test: Callable[[str], bool]) -> Booleans:
        """The rows whose text passes."""
        return np.array([test(value) for value in self.values], bool)[self.codes]

    def respelled(self, values: Iterable[str]) -> "TextColumn":
        return TextColumn(self.name, tuple(values), self.codes)

    def take(self, kept: Booleans) -> "TextColumn":
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        return TextColumn(self.name, tuple(self.values[code] for code in used), codes)


class TextColumnBuilder:
    """Encodes a column of text, a block at a time.

    The number 1.234 and the text 1.234 stay apart, as the text may mean 1234. So do two codes
    with the same value label.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._code_of: dict[str | tuple[str, float | None], int] = {}
        self._codes = array("q")

    def add(self, cells: Sequence[object]) -> None:
        if set(map(type, cells)) in ({str}, {int}):  # Equal cells then have equal texts.
            known = {cell: self._code(cell) for cell in dict.fromkeys(cells)}
            self._codes.frombytes(np.fromiter(map(known.__getitem__, cells), np.int64).tobytes())
        else:
            self._codes.extend(map(self._code, cells))

    def finish(self) -> TextColumn:
        values = tuple(key if isinstance(key, str) else key[0] for key in self._code_of)
        return TextColumn(self._name, values, np.frombuffer(self._codes, np.int64))

    def _code(self, cell: object) -> int:
        key = cell.strip() if type(cell) is str else _text_key(cell)
        return self._code_of.setdefault(key, len(self._code_of))


def _text_key(cell: object) -> str | tuple[str, float | None]:
    text = as_text(cell)
    return text if type(text) is str else (text, text.code if type(text) is ValueLabel else None)


@dataclass(frozen=True)
class Frame:
    """A parsed table. Its label is in `targets` if read as numbers, and in `labels` if as text."""

    features: tuple[str, ...]  # the columns of numbers
    rows: Rows  # (rows, features), finite but for the gaps, which are NaN
    row_numbers: Integers  # where each row stands in the file
    targets: Floats | None = None
    labels: TextColumn | None = None
    groups: TextColumn | None = None
    categories: tuple[TextColumn, ...] = ()
    ignored: tuple[str, ...] = ()  # the names in `Columns.ignore` that the file has
    with_text: tuple[str, ...] = ()  # the features that `Columns.finds_text` has found
    header: tuple[str, ...] = ()  # all the names that the table gives, read or not
    decimal: str | None = None  # the decimal mark, if it was set or the features showed it
    span: range | None = None  # the file's column numbers, if it is sparse and names no column
    weights: Floats | None = None  # These two are among the features until `Coding.prepared`.
    offsets: Floats | None = None
    # By column of numbers, the value labels of the numbers in it. Missing codes are left out.
    value_labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    has_nulls: bool = False  # The format has a type for gaps, which are "" among texts.

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of numbers, and then the categories."""
        return self.features + tuple(category.name for category in self.categories)

    @property
    def texts(self) -> tuple[TextColumn, ...]:
        """The label, if it was read as text, and then the categories."""
        return self.categories if self.labels is None else (self.labels, *self.categories)

    def first_row(self, texts: TextColumn, code: int) -> int:
        """Where in the file a text first stands."""
        return int(self.row_numbers[np.argmax(texts.codes == code)])

    def take(self, kept: Booleans) -> "Frame":
        if kept.all():
            return self
        return replace(
            self,
            rows=self.rows[kept],
            row_numbers=self.row_numbers[kept],
            targets=None if self.targets is None else self.targets[kept],
            weights=None if self.weights is None else self.weights[kept],
            offsets=None if self.offsets is None else self.offsets[kept],
            labels=self.labels and self.labels.take(kept),
            groups=self.groups and self.groups.take(kept),
            categories=tuple(category.take(kept) for category in self.categories),
        )
