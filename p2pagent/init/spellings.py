"""How the tables spell a label or a level, and where."""

import itertools
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from p2pagent.config import Label
from p2pagent.config.names import cased_key, name_key
from p2pagent.data import Frame, Source, exact_number
from p2pagent.data.frame import TextColumn, ValueLabel, as_text
from p2pagent.data.labels import UNLISTED, positions_of
from p2pagent.data.levels import Written
from p2pagent.data.numerals import possible_marks
from p2pagent.data.source import Setting, TableError, quoted

_FEW = 10


@dataclass(frozen=True)
class Spelling(Written):
    """With its place in the file."""

    source: Source
    frame: Frame
    column: TextColumn
    code: int

    @property
    def as_written(self) -> str:
        """For a message. Spacing and quotes are no part of it."""
        code = f" ({as_text(self.text.code)})" if isinstance(self.text, ValueLabel) else ""
        return quoted(cased_key(self.text)) + code

    def error(
        self, problem: str, fix: Setting | None = None, bypass: Setting | None = None
    ) -> TableError:
        row = self.frame.first_row(self.column, self.code)
        return self.source.error(problem, row, self.column.name, fix=fix, bypass=bypass)


def spellings_of(source: Source, frame: Frame, column: TextColumn) -> list[Spelling]:
    return [
        Spelling(text, exact_number(text, frame.decimal), count, source, frame, column, code)
        for code, (text, count) in enumerate(zip(column.values, column.counts, strict=True))
    ]


def rows_with(seen: Sequence[Spelling]) -> int:
    return sum(each.count for each in seen)


def takes_many_values(seen: Sequence[Spelling]) -> bool:
    """Whether the column holds amounts, and not a few codes."""
    return len({name_key(each.text) for each in seen}) > _FEW


def merged(
    seen: Sequence[Spelling], levels: Sequence[Label]
) -> Iterator[tuple[Spelling, Spelling]]:
    """Two values that differ in one file, and yet count as one of `levels`."""
    first: dict[tuple[Source, int], Spelling] = {}
    for source, of_file in itertools.groupby(seen, lambda each: each.source):
        spellings = list(of_file)
        texts, decimal = [each.text for each in spellings], spellings[0].frame.decimal
        for each, at in zip(spellings, positions_of(texts, levels, decimal).tolist(), strict=True):
            other = first.setdefault((source, at), each)
            if at != UNLISTED and other.as_written != each.as_written:
                yield other, each


def look_alikes(seen: Sequence[Spelling]) -> Iterator[tuple[Spelling, Spelling]]:
    """A rarer and a commoner spelling that differ by a stray period or a hidden character."""
    first: dict[str, Spelling] = {}
    for each in sorted(seen, key=lambda each: -each.count):
        shown = filter(str.isprintable, unicodedata.normalize("NFKC", name_key(each.text)))
        usual = first.setdefault("".join(shown).strip(".,;:*'\" "), each)
        if name_key(usual.text) != name_key(each.text) and not possible_marks(each.text):
            yield each, usual
