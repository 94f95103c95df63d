"""How the tables spell a label or a level, and the one spelling that the network file gets."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from p2pagent.config import Label
from p2pagent.config.names import name_key
from p2pagent.data import Frame, Source, exact_number
from p2pagent.data.frame import TextColumn, ValueLabel, as_text
from p2pagent.data.numerals import possible_marks
from p2pagent.data.source import Setting, TableError

_FEW = 10
_GAP_WORD = re.compile(r"[-*_?.]+|n\W?[adrk]\W?|unk\w*|miss\w*|refus\w*|lost|not .*|don.?t know")


@dataclass(frozen=True)
class Spelling:
    """One text in one column of one file."""

    text: str
    value: Decimal | None
    count: int
    source: Source
    frame: Frame
    column: TextColumn
    code: int

    def error(self, problem: str, fix: Setting | None = None) -> TableError:
        row = self.frame.first_row(self.column, self.code)
        return self.source.error(problem, row, self.column.name, fix=fix)


def spellings_of(source: Source, frame: Frame, column: TextColumn) -> list[Spelling]:
    return [
        Spelling(text, exact_number(text, frame.decimal), count, source, frame, column, code)
        for code, (text, count) in enumerate(zip(column.values, column.counts, strict=True))
    ]


def with_codes_unless_all_labeled(seen: list[Spelling]) -> list[Spelling]:
    """Where only some numbers have a value label, as the ends of a scale do, numbers they stay."""
    if not any(each.value is not None and not isinstance(each.text, ValueLabel) for each in seen):
        return seen
    return [
        replace(each, text=(text := as_text(each.text.code)), value=exact_number(text))
        if isinstance(each.text, ValueLabel)
        else each
        for each in seen
    ]


def may_be_gaps(words: Sequence[Spelling], seen: Sequence[Spelling]) -> bool:
    """Whether words among numbers are likelier to be gaps than levels, as 4+ or `more` are."""
    has_many_values = len({name_key(each.text) for each in seen}) > _FEW
    return has_many_values or all(_GAP_WORD.fullmatch(name_key(each.text)) for each in words)


def distinct(seen: Sequence[Spelling]) -> list[Label]:
    """Each value once, as the first file that has it mostly spells it.

    No spelling changes their order. Value labels are in the order of their numbers.
    """
    files = {source: at for at, source in enumerate(dict.fromkeys(each.source for each in seen))}
    seen = sorted(seen, key=lambda each: (files[each.source], -each.count))
    spelled: dict[Label, Label] = {}
    for label in typed([each.text for each in seen], [each.value for each in seen]):
        spelled.setdefault(name_key(label) if isinstance(label, str) else label, label)
    labels = [spelled[key] for key in sorted(spelled)]
    labels.sort(key=lambda label: label.code if isinstance(label, ValueLabel) else math.inf)
    return [str(label) if isinstance(label, str) else label for label in labels]


def typed(texts: Sequence[str], values: Sequence[Decimal | None]) -> list[Label]:
    """All truth values, all numbers, or else all text. A code such as 007 is text."""
    if all(text.lower() in ("true", "false") for text in texts):
        return [text.lower() == "true" for text in texts]
    numbers = [value for value in values if value is not None and abs(value) < 2**63]
    if len(numbers) < len(texts) or any(re.match(r"0\d", text) for text in texts):
        return list(texts)
    whole = all(number == number.to_integral_value() for number in numbers)
    return [int(number) if whole else float(number) for number in numbers]


def look_alikes(seen: Sequence[Spelling]) -> Iterator[tuple[Spelling, Spelling]]:
    """A rarer and a commoner spelling that differ by a stray period or a hidden character."""
    first: dict[str, Spelling] = {}
    for each in sorted(seen, key=lambda each: -each.count):
        shown = filter(str.isprintable, unicodedata.normalize("NFKC", name_key(each.text)))
        usual = first.setdefault("".join(shown).strip(".,;:*'\" "), each)
        if name_key(usual.text) != name_key(each.text) and not possible_marks(each.text):
            yield each, usual
