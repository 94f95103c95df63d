"""One list of levels or classes, from the ways in which several tables spell them."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import TypeVar

from p2pagent.config import Label
from p2pagent.config.names import cased_key, name_key
from p2pagent.data.frame import ValueLabel, as_text
from p2pagent.data.numerals import exact_number

_GENOTYPE = re.compile(r"(([a-z])\W?\2\W?)+")  # such as AA, Aa and aa


@dataclass(frozen=True)
class Written:
    """One text in one column of one table."""

    text: str
    value: Decimal | None
    count: int
    source: Hashable


_W = TypeVar("_W", bound=Written)


def with_codes_unless_all_labeled(seen: list[_W]) -> list[_W]:
    """Where only some numbers have a value label, as the ends of a scale do, numbers they stay."""
    if not any(each.value is not None and not isinstance(each.text, ValueLabel) for each in seen):
        return seen
    return [
        replace(each, text=(text := as_text(each.text.code)), value=exact_number(text))
        if isinstance(each.text, ValueLabel)
        else each
        for each in seen
    ]


def distinct(seen: Sequence[Written], *, by_case: bool = False) -> list[Label]:
    """Each value once, as the first file that has it mostly spells it.

    No spelling changes their order. Value labels are in the order of their numbers.
    """
    files = {source: at for at, source in enumerate(dict.fromkeys(each.source for each in seen))}
    seen = sorted(seen, key=lambda each: (files[each.source], -each.count))
    labels = typed([each.text for each in seen], [each.value for each in seen])
    if _are_decimal_codes(seen):
        labels = [str(each.value) for each in seen]
    spelled: dict[tuple[Label, str], Label] = {}
    for label in labels:
        key = name_key(label) if isinstance(label, str) else label
        spelled.setdefault((key, cased_key(str(label)) if by_case else ""), label)
    labels = [spelled[key] for key in sorted(spelled)]
    labels.sort(key=lambda label: label.code if isinstance(label, ValueLabel) else math.inf)
    return [str(label) if isinstance(label, str) else label for label in labels]


def _are_decimal_codes(seen: Sequence[Written]) -> bool:
    """Whether one file has both of two codes such as the diagnoses 345.1 and 345.10."""
    if any(each.value is None for each in seen):
        return False
    written = {(each.source, each.value, str(each.value)) for each in seen}
    has_fractions = any(
        each.value and each.value != each.value.to_integral_value() for each in seen
    )
    return has_fractions and len({key[:2] for key in written}) < len(written)


def are_genotypes(seen: Sequence[Written]) -> bool:
    """Whether case tells levels apart, as it does AA, Aa and aa."""
    texts = {cased_key(each.text) for each in seen if _GENOTYPE.fullmatch(name_key(each.text))}
    has_mixed_case = any(text not in (text.lower(), text.upper()) for text in texts)
    return has_mixed_case and len(set(map(name_key, texts))) < len(texts) and "Ii" not in texts


def typed(texts: Sequence[str], values: Sequence[Decimal | None]) -> list[Label]:
    """All truth values, all numbers, or else all text. A code such as 007 is text."""
    if all(text.lower() in ("true", "false") for text in texts):
        return [text.lower() == "true" for text in texts]
    numbers = [value for value in values if value is not None and abs(value) < 2**63]
    if len(numbers) < len(texts) or any(re.match(r"0\d", text) for text in texts):
        return list(texts)
    whole = all(number == number.to_integral_value() for number in numbers)
    return [int(number) if whole else float(number) for number in numbers]
