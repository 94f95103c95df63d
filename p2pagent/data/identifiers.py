"""Signs that a column holds identifiers, dates or free text, whose values no other site may see."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.config.names import name_key

_MOST_LEVELS, _LONGEST_LEVEL = 100, 80
_MANY_LEVELS, _ROWS_A_LEVEL = 20, 10  # Many with fewer rows each are likely people.
_ROWS_PAST_CHANCE = 20
_TIES_PAST_CHANCE = 5  # So many ties all fail to occur in one column of 150.
_PERSONAL_VALUE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b|\d{1,2}[- ]?[^\W\d]{3,9}[- ]?\d{4}$"
    r"|[^\W\d]{3,9}\.? \d{1,2},? \d{4}$|\S+@\S+\.\w+$|https?:"
)
_WHO = "patient|subject|participant|person|employee|record|sample|case|customer|client|user|row"
_ID_NAME = re.compile(
    r"(.* )?(id|uuid|guid)|[^aeiou]id|uid|u?subjid|.+ (no|nr)|index|row ?names?|unnamed 0"
    rf"|(.* )?(mrn|ssn|date|dob|timestamp)( .*)?|({_WHO}) ?(id|no|nr|num|number|code)"
)
_PERSONAL_NAME = re.compile(
    rf"((first|last|full|sur|given|family|{_WHO}) ?)?name|patient|subject|participant|person"
    r"|(.* )?(e ?mail|address|phone|comments?|notes?|remarks?)"
)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_named_like_an_id(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(_words(name)))


def is_named_as_personal(name: str, counts: Counter[str]) -> bool:
    """Like an identifier or a note. A few short codes, such as yes and no, are neither."""
    if len(counts) <= 3 and max(map(len, counts), default=0) <= 5:
        return False
    return is_named_like_an_id(name) or bool(_PERSONAL_NAME.fullmatch(_words(name)))


def is_phrase(text: str) -> bool:
    return name_key(text).count(" ") > 2


def personal_kind(name: str, counts: Counter[str], *, are_value_labels: bool) -> str | None:
    """What a column of text looks like, unless that is a category. `counts` are by `name_key`."""
    rows, lone = counts.total(), [text for text, count in counts.items() if count == 1]
    if 2 * sum(count for text, count in counts.items() if _PERSONAL_VALUE.match(text)) > rows:
        return "dates or addresses"
    is_varied = len(counts) == rows or _MANY_LEVELS < len(counts) > rows / _ROWS_A_LEVEL
    is_prose = False
    if not are_value_labels:
        is_varied |= len(counts) > min(max(rows / 2, 2), _MOST_LEVELS)
        is_varied |= len(lone) > max(len(counts) / 2, 2)
        is_prose = max(map(len, counts), default=0) > _LONGEST_LEVEL
        is_prose |= any(is_phrase(text) or _PERSONAL_VALUE.match(text) for text in lone)
    if rows and (is_named_as_personal(name, counts) or is_varied or is_prose):
        return "an identifier or free text"
    return None


def counts_rows(parts: Sequence[Floats]) -> bool:
    """Rising by 1 at each site, but for a few rows that have been left out."""
    steps = np.concatenate([np.diff(part) for part in parts])
    is_rising = len(steps) > 2 and bool(np.all(steps > 0) and np.all(steps % 1 == 0))
    return is_rising and bool(np.mean(steps == 1) > 0.5)


def may_be_codes(distinct: Floats) -> bool:
    """Whole numbers that lie too close to differ by chance, or are long and of one length."""
    ties = len(distinct) ** 2 / 2 / (np.ptp(distinct) + 1)  # that amounts would have
    lengths = {len(f"{end:.0f}") for end in distinct[[0, -1]]}
    shortest = 100 if len(distinct) < _ROWS_PAST_CHANCE else 10_000
    are_alike = len(distinct) > 4 and len(lengths) == 1 and distinct[0] >= shortest
    return bool(are_alike or ties > _TIES_PAST_CHANCE) and np.array_equal(
        distinct, distinct.round()
    )


def holds_dates(column: Floats) -> bool:
    """Such as 20240131."""
    if not (len(column) and column.min() >= 19000101):
        return False
    parts = ((column // 10_000, 1900, 2100), (column // 100 % 100, 1, 12), (column % 100, 1, 31))
    return all(np.isin(part, range(low, high + 1)).all() for part, low, high in parts)
