"""What the value labels of Stata, SPSS and SAS say of columns that are read by their numbers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from p2pagent.arrays import dense
from p2pagent.config.checks import listed
from p2pagent.config.names import name_key
from p2pagent.data import Frame, exact_number
from p2pagent.data.frame import ValueLabel, as_text
from p2pagent.data.gap_codes import likely_codes
from p2pagent.data.gaps import GapSpellings
from p2pagent.data.labeled_numbers import describe_codes, doubtful_labels, lying_apart, names_a_gap
from p2pagent.data.site_comparison import relabeled_number, renumbered_label
from p2pagent.data.source import Setting, TableError, flag_text, quoted


@dataclass(frozen=True)
class LabeledColumn:
    """A column in which some numbers have a value label. Both fields are by site, without gaps."""

    name: str
    labels: Mapping[str, Mapping[float, str]]
    bare: Mapping[str, Sequence[float]]  # the numbers that have none

    @property
    def gap_labels(self) -> dict[float, str]:
        """Such as 77 for "Refused"."""
        labels = (each for of_site in self.labels.values() for each in of_site.items())
        return {code: label for code, label in sorted(labels) if names_a_gap(label)}

    @property
    def missing_codes(self) -> dict[float, str]:
        """The gap labels whose numbers lie outside all values, and so cannot be one elsewhere."""
        gaps = self.gap_labels
        values = np.setdiff1d(self._numbers, list(gaps)).tolist()
        low, high = min(values, default=0), max(values, default=0)
        return {c: text for c, text in gaps.items() if not (low <= c <= high or self._users_of(c))}

    @property
    def doubted(self) -> dict[float, str]:
        """The labeled numbers that may be no amounts, by their label or by where they lie."""
        labels = {code: text for of in self.labels.values() for code, text in of.items()}
        labels |= self.gap_labels
        likely = set(map(float, likely_codes(np.repeat(self._numbers, 2))))
        like_codes = {code: text for code, text in labels.items() if code in likely}
        return doubtful_labels(labels, self._numbers) | like_codes

    @property
    def _numbers(self) -> list[float]:
        return sorted({code for of in (*self.labels.values(), *self.bare.values()) for code in of})

    def _users_of(self, code: float) -> list[str]:
        """The sites at which a number that another labels as a gap seems to be a value."""
        gaps = self.gap_labels
        apart = lying_apart(gaps, np.setdiff1d(self._numbers, list(gaps)))
        return [
            site
            for site, labels in self.labels.items()
            if (code in self.bare[site] and code not in apart)
            or (code in labels and not names_a_gap(labels[code]))
        ]

    def as_gaps(self, codes: Sequence[float]) -> Setting:
        return Setting("missing_codes", (f"{self.name}={','.join(map(as_text, codes))}",))

    def faults(self) -> Iterator[TableError]:
        labels = {
            site: {code: label for code, label in of_site.items() if not names_a_gap(label)}
            for site, of_site in self.labels.items()
        }
        if (conflict := renumbered_label(labels)) is None:
            return
        fix = "recode the column alike"
        if site := next((site for site, numbers in self.bare.items() if numbers), None):
            shown = listed([as_text(number) for number in self.bare[site]], most=4)
            conflict += f", and {site} has {shown} without a value label"
            fix += ", or give every value its label"
            bare = sorted({code for codes in self.bare.values() for code in codes})
            if len(bare) <= 2 and all(of.keys().isdisjoint(bare) for of in labels.values()):
                fix += f", or if that is a gap, give {flag_text(*self.as_gaps(bare))}"
        error = TableError(f"in column {quoted(self.name)}, {conflict}; {fix}")
        error.bypass = Setting("ignore", (self.name,))
        yield error

    def doubts(self) -> Iterator[str]:
        if conflict := relabeled_number(self.labels):
            yield f"in {quoted(self.name)}, {conflict}; if those differ, recode it alike"
        doubted = self.doubted
        for code, label in self.gap_labels.items():
            if users := self._users_of(code):
                sites = [site for site, of in self.labels.items() if names_a_gap(of.get(code, ""))]
                yield (
                    f"{quoted(self.name)} has {describe_codes({code: label})} among its values at "
                    f"{listed(sites)}, but that number may be a value at {listed(users)}; empty "
                    f"those cells at {listed(sites)}, and wherever else it stands for a gap"
                )
                del doubted[code]
        if doubted:
            yield (
                f"{quoted(self.name)} has {describe_codes(doubted)} among its values, read by the "
                "number; if that stands for a real value, such as 0, recode it, or only if it is "
                f"a gap, give {flag_text(*self.as_gaps(list(doubted)))}"
            )


def read_by_number(
    sites: Mapping[str, Frame], gaps: GapSpellings, numeric: str | None
) -> list[LabeledColumn]:
    """The columns that have value labels, but are not read by those.

    Some of their numbers have none, or the user goes by the numbers, as in the column `numeric`.
    """
    names = {
        name_key(name): name
        for frame in sites.values()
        for name in (*frame.value_labels, *_labeled_texts(frame))
    }
    columns = []
    for key, name in names.items():
        labels, bare = {}, {}
        for site, frame in sites.items():
            values = _values(frame, key)
            kept = [code for code in sorted(values) if not gaps.of(name).holds(code)]
            labels[site] = {code: values[code] for code in kept if values[code]}
            bare[site] = [code for code in kept if not values[code]]
        is_numeric = key == name_key(numeric or "") or any(
            name in each.value_labels for each in sites.values()
        )
        if is_numeric or any(bare.values()):
            columns.append(LabeledColumn(name, labels, bare))
    return columns


def _labeled_texts(frame: Frame) -> list[str]:
    return [each.name for each in frame.texts if ValueLabel in map(type, each.values)]


def _values(frame: Frame, key: str) -> dict[float, str]:
    """A column's numbers, each with its value label or an empty one."""
    for texts in frame.texts:
        if name_key(texts.name) == key:
            numbers = (exact_number(text, frame.decimal) for text in texts.values)
            return {float(number): "" for number in numbers if number is not None} | {
                text.code: str(text) for text in texts.values if isinstance(text, ValueLabel)
            }
    keys = list(map(name_key, frame.features))
    column = frame.rows[:, [keys.index(key)]] if key in keys else frame.targets
    labels = next((of for name, of in frame.value_labels.items() if name_key(name) == key), {})
    values = np.unique(dense(column)) if column is not None else ()
    return {float(value): labels.get(value, "") for value in values}
