"""The coding of a frame: from its categories, gaps and labels to a model's numbers.

A category becomes an indicator for each level but the first. Under missing = "mean" it has one more
for its gaps, and the gaps among numbers stay NaN until the network's means are known. A site effect
is a last category, whose levels are the sites.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from p2pagent.arrays import Booleans, Integers, Rows
from p2pagent.config import CodingSettings, Label, Network
from p2pagent.config.checks import listed
from p2pagent.config.names import name_key
from p2pagent.data.bad_cells import describe_gap
from p2pagent.data.columns import Columns
from p2pagent.data.frame import Frame, TextColumn
from p2pagent.data.gaps import GapSpellings, rows_with_gaps
from p2pagent.data.labels import UNLISTED, fix_for_codes, positions_of
from p2pagent.data.row_terms import has_offset, has_weight, with_row_terms
from p2pagent.data.source import Origin, all_quoted, quoted
from p2pagent.data.sparse import with_indicators

GAP_LEVEL = "(missing)"
SITE = "site"  # the name of the site effect


class Coding:
    """A network's or a result's `CodingSettings`, at work. `classes` are None for a regression."""

    def __init__(
        self, settings: CodingSettings, classes: Sequence[Label] | None, sites: Sequence[str] = ()
    ) -> None:
        self._settings, self._classes = settings, classes
        in_order = sorted(sites, key=lambda site: (site != settings.reference_site, site))
        self.sites = in_order if settings.site_effect else []  # the site effect's levels
        self._spellings = GapSpellings(settings.missing_values, settings.missing_codes)
        self._levels = {name_key(name): levels for name, levels in settings.categories.items()}
        self._imputes = settings.missing == "mean"

    @classmethod
    def of(cls, network: Network) -> "Coding":
        return cls(network.data.coding, network.model.classes, network.sites)

    def columns(self, label: str | None, features: Sequence[str] | None = None) -> Columns:
        """What to ask of a reader. Without `features`, every other column is one."""
        settings = self._settings
        numbers = [name for name in features or () if name_key(name) not in self._levels]
        return Columns(
            features=None if features is None else (*numbers, *settings.row_terms.values()),
            with_codes=tuple(settings.missing_codes),
            label=label,
            numeric_label=self._classes is None,
            classes=tuple(map(str, self._classes or ())),
            levels=tuple(str(level) for levels in self._levels.values() for level in levels),
            categories=tuple(settings.categories),
            names=settings.columns,
            gaps=self._spellings,
            keeps_gaps=settings.missing != "refuse",
        )

    @property
    def indicator_groups(self) -> dict[str, list[str]]:
        """For each category, by its reference level's name, the features that it becomes."""
        gap = [GAP_LEVEL] * self._imputes
        levels: list[tuple[str, list[Label]]] = [
            (name, [*own, *gap]) for name, own in self._settings.categories.items()
        ]
        if self.sites:
            levels.append((SITE, [*self.sites]))
        return {
            f"{name}={first}": [f"{name}={level}" for level in others]
            for name, (first, *others) in levels
        }

    @property
    def indicators(self) -> list[str]:
        return [name for group in self.indicator_groups.values() for name in group]

    @property
    def gap_indicators(self) -> list[str]:
        return [f"{name}={GAP_LEVEL}" for name in self._settings.categories if self._imputes]

    def prepared(self, origin: Origin, frame: Frame) -> Frame:
        """A frame as it was read, with its labels grouped, and its weights and offsets apart."""
        return with_row_terms(origin, self.with_labels_grouped(frame), self._settings)

    def with_labels_grouped(self, frame: Frame) -> Frame:
        if not self._settings.label_groups or frame.labels is None:
            return frame
        return replace(frame, labels=self.grouped(frame.labels, frame.decimal))

    def grouped(self, labels: TextColumn, decimal: str | None) -> TextColumn:
        groups = self._settings.label_groups
        members = [label for own in groups.values() for label in own]
        names = [name for name, own in groups.items() for _ in own]
        pairs = zip(labels.values, positions_of(labels.values, members, decimal), strict=True)
        return labels.respelled(text if at == UNLISTED else names[at] for text, at in pairs)

    def unlabeled(self, frame: Frame) -> Booleans:
        if frame.labels is not None:
            return self.gap_values(frame, frame.labels)[frame.labels.codes]
        assert frame.targets is not None
        return np.isnan(frame.targets)

    def category_gaps(self, frame: Frame, category: TextColumn) -> Booleans:
        return self.gap_values(frame, category)[category.codes]

    def gap_values(self, frame: Frame, texts: TextColumn) -> Booleans:
        """Which of a column's values are gaps. A class or a level is none."""
        is_label = texts is frame.labels
        levels = self._classes if is_label else self._levels.get(name_key(texts.name))
        is_unlisted = positions_of(texts.values, levels or (), frame.decimal) == UNLISTED
        spellings = self._spellings.of(texts.name)
        is_gap = np.array([spellings.holds(text, frame.decimal) for text in texts.values], bool)
        return np.asarray(is_gap & is_unlisted)

    def level_keys(self, frame: Frame, texts: TextColumn) -> set[str]:
        """The names by which a column's texts match a class, a group of labels or a level."""
        labels = itertools.chain(self._classes or (), *self._settings.label_groups.values())
        levels = labels if texts is frame.labels else self._levels[name_key(texts.name)]
        return {name_key(str(level)) for level in levels}

    def usable(self, origin: Origin, frame: Frame) -> Booleans:
        """The rows whose features the model can take. Refuses a gap, if that is the policy."""
        if self._imputes:
            return has_offset(frame)
        has_gap = rows_with_gaps(frame.rows) | ~has_offset(frame)
        for category in frame.categories:
            has_gap |= self._allowed(origin, frame, category, self.category_gaps(frame, category))
        return ~has_gap

    def trainable(self, origin: Origin, frame: Frame) -> Booleans:
        """The usable rows that have a label, and a weight above 0."""
        unlabeled = self.unlabeled(frame)
        if frame.labels is not None:
            self._allowed(origin, frame, frame.labels, unlabeled)
        return self.usable(origin, frame) & ~unlabeled & has_weight(frame)

    def _allowed(self, origin: Origin, frame: Frame, texts: TextColumn, gaps: Booleans) -> Booleans:
        if self._settings.missing == "refuse" and gaps.any():
            row = int(gaps.argmax())
            what = "label" if texts is frame.labels else "cell"
            problem = describe_gap(origin, texts.values[texts.codes[row]], what)
            raise origin.error(problem, int(frame.row_numbers[row]), texts.name)
        return gaps

    def encode(self, origin: Origin, frame: Frame) -> tuple[tuple[str, ...], Rows]:
        """The features and the rows of a frame whose rows are all usable.

        For a site effect, the frame's `groups` are the rows' sites.
        """
        if self._settings.site_effect and SITE in map(name_key, frame.names):
            raise origin.error(
                f"has a column {quoted(SITE)}, which is the site effect's name; rename it, or "
                f"leave it out with {origin.setting('ignore', [SITE])}"
            )
        awaits_sites = self._settings.site_effect and not self.sites  # `init` names them last.
        if not (frame.categories or self.sites) and (frame.features or awaits_sites):
            return frame.features, frame.rows
        features = (*frame.features, *self.indicators)
        _check_features(origin, frame.features, self.indicators)
        ones = list(self._indicator_columns(origin, frame))
        return features, with_indicators(origin, frame.rows, len(self.indicators), ones)

    def _indicator_columns(self, origin: Origin, frame: Frame) -> Iterator[Integers]:
        """For each category, which indicator is 1 in each row. It is -1 for the first level."""
        start = 0
        for category, levels in zip(frame.categories, self._levels.values(), strict=True):
            positions = positions_of(category.values, levels, frame.decimal)[category.codes]
            positions[self.category_gaps(frame, category)] = len(levels)
            if UNLISTED in positions:
                fix = fix_for_codes(category, levels) or (
                    f"correct it, or add it to data.categories.{category.name} in every agent's "
                    "network file, and train with that"
                )
                choices = f"the levels {all_quoted(levels)}; {fix}"
                raise _unlisted(origin, frame, category, positions, choices)
            yield np.where(positions > 0, start + positions - 1, -1)
            start += len(levels) - 1 + self._imputes
        if self.sites and (sites := frame.groups):
            positions = positions_of(sites.values, self.sites, frame.decimal)[sites.codes]
            if UNLISTED in positions:
                choices = f"the sites {listed(self.sites)}; name one of those"
                raise _unlisted(origin, frame, sites, positions, choices)
            yield np.where(positions > 0, start + positions - 1, -1)


def _unlisted(
    origin: Origin, frame: Frame, texts: TextColumn, positions: Integers, choices: str
) -> Exception:
    row = np.argmax(positions == UNLISTED)
    problem = f"{quoted(texts.values[texts.codes[row]])} is not one of {choices}"
    return origin.error(problem, int(frame.row_numbers[row]), texts.name)


def at_site(frame: Frame, site: str) -> Frame:
    """With all its rows at this site, for a site effect."""
    return replace(frame, groups=TextColumn(SITE, (site,), np.zeros_like(frame.row_numbers)))


def _check_features(origin: Origin, numbers: Sequence[str], indicators: Sequence[str]) -> None:
    if not (numbers or indicators):
        raise origin.error("has no feature that can vary; add a column")
    taken, counts = set(map(name_key, numbers)), Counter(indicators)
    for feature in indicators:
        if name_key(feature) in taken or counts[feature] > 1:
            raise origin.error(
                f"has two features named {quoted(feature)}, one of them a category's level; "
                "rename or ignore a column"
            )
