"""Which text columns are categories, and their levels.

No value of a column that looks like free text or an identifier is kept or shown.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from p2pagent.config import Label
from p2pagent.config.checks import listed
from p2pagent.config.names import name_key
from p2pagent.data import Frame, Source
from p2pagent.data.frame import ValueLabel
from p2pagent.data.gaps import GapSpellings
from p2pagent.data.numerals import is_word
from p2pagent.data.source import Setting, TableError, flag_text, quoted
from p2pagent.init.spellings import (
    Spelling,
    distinct,
    may_be_gaps,
    spellings_of,
    with_codes_unless_all_labeled,
)

_MOST_LEVELS, _LONGEST_LEVEL = 100, 80
_MANY_LEVELS, _ROWS_A_LEVEL = 20, 10  # Many with fewer rows each are likely people.
_MOST_GAP_WORDS = 3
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


@dataclass(frozen=True)
class TextFeature:
    """A column that was read as text at every site, without its gaps."""

    name: str
    spellings: list[Spelling]

    @property
    def levels(self) -> list[Label]:
        return distinct(self.spellings)

    def faults(self) -> Iterator[TableError]:
        """Why it should not be a category unless the user says so."""
        words = [each for each in self.spellings if _is_level(each.text)]
        numbers = [each for each in self.spellings if not _is_level(each.text)]
        categorical = flag_text("categorical", self.name)
        with_words, with_numbers = ({each.source for each in part} for part in (words, numbers))
        is_mixed = with_words <= with_numbers and 0 < _rows(words) <= _rows(numbers)
        if is_mixed and len(_counts(words)) <= _MOST_GAP_WORDS and not self._is_named:
            yield self._stray_words(words, categorical)
        elif kind := self._kind():
            yield self.spellings[0].source.error(
                f"column {quoted(self.name)} looks like {kind}; leave it out with "
                f"{flag_text('ignore', self.name)}, or if it is a category whose levels all sites "
                f"may see, give {categorical}",
                fix=Setting("ignore", (self.name,)),
            )
        elif words and (coded := with_numbers - with_words):
            number = next(each for each in numbers if each.source in coded)
            yield number.error(
                f"{quoted(number.text)} is a number, but {words[0].source.path} has words such as "
                f"{quoted(words[0].text)}; code the column alike, or give "
                f"{flag_text('ignore', self.name)}, or if all are levels, {categorical}",
                Setting("ignore", (self.name,)),
            )

    def _stray_words(self, words: list[Spelling], categorical: str) -> TableError:
        texts = tuple({name_key(each.text): each.text for each in words}.values())
        as_gaps, as_levels = Setting("missing_values", texts), Setting("categorical", (self.name,))
        return words[0].error(
            f"most cells are numbers, but not {listed([quoted(text) for text in texts])}; write "
            f"numbers there, or for gaps give {flag_text(*as_gaps)}, or for a category "
            f"{categorical}",
            as_gaps if may_be_gaps(words, self.spellings) else as_levels,
        )

    @property
    def _is_named(self) -> bool:
        """Like an identifier or a note. A few short codes, such as yes and no, are neither."""
        counts = _counts(self.spellings)
        if len(counts) <= 3 and max(map(len, counts), default=0) <= 5:
            return False
        return is_named_like_an_id(self.name) or bool(_PERSONAL_NAME.fullmatch(_words(self.name)))

    def _kind(self) -> str | None:
        counts = _counts(self.spellings)
        rows, lone = counts.total(), [text for text, count in counts.items() if count == 1]
        if 2 * sum(count for text, count in counts.items() if _PERSONAL_VALUE.match(text)) > rows:
            return "dates or addresses"
        is_varied = len(counts) == rows or _MANY_LEVELS < len(counts) > rows / _ROWS_A_LEVEL
        is_prose = False
        if not all(isinstance(each.text, ValueLabel) for each in self.spellings):
            is_varied |= len(counts) > min(max(rows / 2, 2), _MOST_LEVELS)
            is_varied |= len(lone) > max(len(counts) / 2, 2)
            is_prose = max(map(len, counts), default=0) > _LONGEST_LEVEL
            is_prose |= any(text.count(" ") > 2 or _PERSONAL_VALUE.match(text) for text in lone)
        if rows and (self._is_named or is_varied or is_prose):
            return f"an identifier or free text, with {len(counts):,} values in {rows:,} rows"
        return None


def _is_level(text: str) -> bool:
    return isinstance(text, ValueLabel) or is_word(text)


def _rows(spellings: Sequence[Spelling]) -> int:
    return sum(each.count for each in spellings)


def _counts(spellings: Sequence[Spelling]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for each in spellings:
        counts[name_key(each.text)] += each.count
    return counts


def text_features(
    sources: Sequence[Source], frames: Sequence[Frame], gaps: GapSpellings
) -> list[TextFeature]:
    features = []
    for at, category in enumerate(frames[0].categories if frames else ()):
        seen = [
            each
            for source, frame in zip(sources, frames, strict=True)
            for each in spellings_of(source, frame, frame.categories[at])
            if not gaps.holds(each.text, frame.decimal)
        ]
        features.append(TextFeature(category.name, with_codes_unless_all_labeled(seen)))
    return features
