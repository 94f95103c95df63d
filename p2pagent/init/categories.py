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
from p2pagent.init.spellings import Spelling, distinct, spellings_of

_MOST_LEVELS, _LONGEST_LEVEL = 100, 80
_FEW = 10  # So many levels may each have one row, or be numbers beside a word such as 4+.
_MOST_GAP_WORDS = 3
_PERSONAL_VALUE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b|\d{1,2}[- ]?[^\W\d]{3,9}[- ]?\d{4}$|\S+@\S+\.\w+$|https?:"
)
_ID_NAME = re.compile(
    r"(.* )?(id|uuid|guid)|[^aeiou]id|uid|.+ (no|nr)|index|row ?names?|unnamed 0"
    r"|(.* )?(mrn|ssn|date|dob|timestamp)( .*)?"
    r"|(patient|subject|record|sample|case|customer|user|row) ?(id|no|nr|num|number)"
)
_PERSONAL_NAME = re.compile(
    r"((first|last|full|sur|given|family|patient|customer|user) ?)?name|patient|subject"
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
        words = [each for each in self.spellings if is_word(each.text)]
        numbers = [each for each in self.spellings if not is_word(each.text)]
        categorical = flag_text("categorical", self.name)
        with_words, with_numbers = ({each.source for each in part} for part in (words, numbers))
        is_mixed = with_words <= with_numbers and _rows(words) <= _rows(numbers)
        if is_mixed and len(_counts(words)) <= _MOST_GAP_WORDS:
            yield self._stray_words(words, categorical)
        elif kind := self._kind():
            yield self.spellings[0].source.error(
                f"column {quoted(self.name)} looks like {kind}; leave it out with "
                f"{flag_text('ignore', self.name)}, or if it is a category whose levels all sites "
                f"may see, give {categorical}",
                fix=Setting("ignore", (self.name,)),
            )
        elif coded := with_numbers - with_words:
            number = next(each for each in numbers if each.source in coded)
            yield number.error(
                f"{quoted(number.text)} is a number, but {words[0].source.path} has words such as "
                f"{quoted(words[0].text)}; code the column alike, or give "
                f"{flag_text('ignore', self.name)}, or if all are levels, {categorical}",
                Setting("ignore", (self.name,)),
            )

    def _stray_words(self, words: list[Spelling], categorical: str) -> TableError:
        texts = tuple({name_key(each.text): each.text for each in words}.values())
        is_level = len(_counts(self.spellings)) <= _FEW and all(re.search(r"\d", t) for t in texts)
        return words[0].error(
            f"most cells are numbers, but not {listed([quoted(text) for text in texts])}; write "
            f"numbers there, or for gaps give {flag_text('missing_values', texts)}, or for a "
            f"category {categorical}",
            Setting("categorical", (self.name,)) if is_level else Setting("missing_values", texts),
        )

    def _kind(self) -> str | None:
        texts, counts = [each.text for each in self.spellings], _counts(self.spellings)
        rows, lone = counts.total(), list(counts.values()).count(1)
        if 2 * _rows([each for each in self.spellings if _PERSONAL_VALUE.match(each.text)]) > rows:
            return "dates or addresses"
        is_varied = len(counts) > min(max(rows / 2, 2), _MOST_LEVELS) or len(counts) == rows
        is_named = is_named_like_an_id(self.name) or _PERSONAL_NAME.fullmatch(_words(self.name))
        is_coded = all(isinstance(text, ValueLabel) for text in texts) and lone < rows
        if is_named or (not is_coded and (is_varied or _FEW < len(counts) < 2 * lone)):
            return f"an identifier or free text, with {len(counts):,} values in {rows:,} rows"
        return "free text" if max(map(len, texts)) > _LONGEST_LEVEL and not is_coded else None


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
    return [
        TextFeature(
            category.name,
            [
                each
                for source, frame in zip(sources, frames, strict=True)
                for each in spellings_of(source, frame, frame.categories[at])
                if not gaps.holds(each.text, frame.decimal)
            ],
        )
        for at, category in enumerate(frames[0].categories if frames else ())
    ]
