"""Which text columns are categories, and their levels.

No value of a column that looks like free text or an identifier is kept or shown.
"""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from p2pagent.config import Label
from p2pagent.config.checks import listed
from p2pagent.config.names import cased_key, name_key
from p2pagent.data import Frame, Source
from p2pagent.data.coding import Coding
from p2pagent.data.frame import ValueLabel
from p2pagent.data.identifiers import is_named_as_personal, is_phrase, personal_kind
from p2pagent.data.levels import are_genotypes, distinct, with_codes_unless_all_labeled
from p2pagent.data.numerals import is_censored, is_word
from p2pagent.data.source import Setting, TableError, flag_text, quoted
from p2pagent.init.spellings import (
    Spelling,
    rows_with,
    spellings_of,
    takes_many_values,
)
from p2pagent.init.stray_words import beyond_limit, stray_words_error

_MOST_GAP_WORDS = _MOST_UNITS = 3
_AMOUNT = re.compile(
    r"[-(]?(?P<before>[A-Z]{0,2}[$€£¥₹₩]|USD|EUR|GBP|CHF)? ?-?\d[\d.,' ]*"
    r"(?(before)\)?|(?P<after>[%$€£¥°]|°?[^\W\d_]{1,6}(/\w{1,4})?))"
)


@dataclass(frozen=True)
class TextFeature:
    """A column that was read as text at every site, without its gaps."""

    name: str
    spellings: list[Spelling]
    is_given: bool  # by --categorical, which takes the levels as they are written

    @cached_property
    def levels(self) -> list[Label]:
        return distinct(self.spellings, by_case=self._differs_by_case)

    @property
    def _differs_by_case(self) -> bool:
        """Sites often differ in case, so only the spellings within one file tell."""
        written = {(each.source, cased_key(each.text)) for each in self.spellings}
        has_both = len({(source, name_key(text)) for source, text in written}) < len(written)
        return are_genotypes(self.spellings) or (self.is_given and has_both)

    def faults(self, frames: Sequence[Frame]) -> Iterator[TableError]:
        """Why it should not be a category unless the user says so."""
        words = [each for each in self.spellings if _is_level(each.text)]
        numbers = [each for each in self.spellings if not _is_level(each.text)]
        as_levels = Setting("categorical", (self.name,))
        categorical = flag_text(*as_levels)
        with_words, with_numbers = ({each.source for each in part} for part in (words, numbers))
        is_mixed = with_words <= with_numbers and 0 < rows_with(words) <= rows_with(numbers)
        leave_out = Setting("ignore", (self.name,))
        if not self._is_named and (error := self._amounts_as_text(words, numbers)):
            yield error
        elif is_mixed and len(_counts(words)) <= _MOST_GAP_WORDS and not self._is_named:
            yield stray_words_error(self.spellings, words, frames, as_levels)
        elif (rare := self._rare_phrase()) is not None:
            yield rare.error(
                "a long value occurs only here, and may be a note; if it is a level that all sites "
                f"may see, give {categorical}, or else correct it",
                as_levels,
            )
        elif kind := self._kind():
            yield self.spellings[0].source.error(
                f"column {quoted(self.name)} looks like {kind}; leave it out with "
                f"{flag_text(*leave_out)}, or if it is a category whose levels all sites may see, "
                f"give {categorical}",
                fix=leave_out,
            )
        elif words and (coded := with_numbers - with_words):
            number = next(each for each in numbers if each.source in coded)
            yield number.error(
                f"{quoted(number.text)} is a number, but {words[0].source.path} has words such as "
                f"{quoted(words[0].text)}; code the column alike, or if all are levels, give "
                f"{categorical}",
                bypass=leave_out,
            )

    def _amounts_as_text(self, words: list[Spelling], numbers: list[Spelling]) -> TableError | None:
        """No flag helps a column of amounts: each would drop it, or its lowest or highest rows."""
        if not takes_many_values(self.spellings):
            return None
        leave_out = Setting("ignore", (self.name,))
        if numbers and (beyond := [each for each in words if is_censored(each.text)]):
            return beyond[0].error(beyond_limit(beyond), bypass=leave_out)
        found = [(each, match) for each in words if (match := _AMOUNT.fullmatch(each.text))]
        amounts = [each for each, _ in found]
        signs = list(dict.fromkeys(quoted(m["before"] or m["after"]) for _, m in found))
        if len(signs) > _MOST_UNITS or 10 * rows_with(amounts) <= 9 * rows_with(words):
            return None
        return amounts[0].error(
            f"holds numbers with a unit or a sign of currency, {listed(signs)}; write plain "
            f"numbers, all in one unit, or for levels give {flag_text('categorical', self.name)}",
            bypass=leave_out,
        )

    def _rare_phrase(self) -> Spelling | None:
        """The first value of several words that occurs once, if all else speaks for a category."""
        counts = _counts(self.spellings)
        lone = [each for each in self.spellings if counts[name_key(each.text)] == 1]
        phrases = [each for each in lone if is_phrase(each.text)]
        if not (phrases and self._kind()) or len(counts) - len(lone) < max(len(lone), 2):
            return None
        rare = {each.text for each in phrases}
        others = [each for each in self.spellings if each.text not in rare]
        return None if replace(self, spellings=others)._kind() else phrases[0]

    @property
    def _is_named(self) -> bool:
        return is_named_as_personal(self.name, _counts(self.spellings))

    def _kind(self) -> str | None:
        counts = _counts(self.spellings)
        are_labels = all(isinstance(each.text, ValueLabel) for each in self.spellings)
        kind = personal_kind(self.name, counts, are_value_labels=are_labels)
        return kind and f"{kind}, with {len(counts):,} values in {counts.total():,} rows"


def _is_level(text: str) -> bool:
    return isinstance(text, ValueLabel) or is_word(text)


def _counts(spellings: Sequence[Spelling]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for each in spellings:
        counts[name_key(each.text)] += each.count
    return counts


def text_features(
    sources: Sequence[Source], frames: Sequence[Frame], coding: Coding, given: Collection[str]
) -> list[TextFeature]:
    features = []
    for at, category in enumerate(frames[0].categories if frames else ()):
        seen: list[Spelling] = []
        for source, frame in zip(sources, frames, strict=True):
            gaps = coding.gap_values(frame, frame.categories[at])
            seen += itertools.compress(spellings_of(source, frame, frame.categories[at]), ~gaps)
        is_given = name_key(category.name) in map(name_key, given)
        features.append(TextFeature(category.name, with_codes_unless_all_labeled(seen), is_given))
    return features
