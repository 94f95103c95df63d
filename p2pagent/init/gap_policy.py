"""Counting the tables' gaps by column and site, and choosing data.missing."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from p2pagent.arrays import Booleans, Integers, gap_cells
from p2pagent.config import Label
from p2pagent.config.checks import listed
from p2pagent.config.data_settings import MissingPolicy
from p2pagent.config.names import name_key
from p2pagent.data import Frame
from p2pagent.data.coding import Coding
from p2pagent.data.labels import UNLISTED, positions_of
from p2pagent.data.source import Origin, Setting, all_quoted, flag_text, quoted

_MOST_OFFERED = 30  # columns to ignore


@dataclass(frozen=True)
class SiteGaps:
    """Where one site's rows have gaps."""

    rows: int
    unlabeled: Booleans
    by_column: Mapping[str, Integers]  # the rows, for each feature that has a gap

    @classmethod
    def of(cls, coding: Coding, frame: Frame, names: Sequence[str]) -> "SiteGaps":
        """`names` are the columns as the first site spells them."""
        rows, columns = gap_cells(frame.rows)
        order = columns.argsort(kind="stable")
        found, starts = np.unique(columns[order], return_index=True)
        parts = np.split(rows[order], starts)[1:]
        by_column = {frame.features[at]: part for at, part in zip(found, parts, strict=True)}
        for category in frame.categories:
            if (gaps := coding.category_gaps(frame, category)).any():
                by_column[category.name] = np.flatnonzero(gaps)
        spelled = {name_key(name): name for name in names} if by_column else {}
        by_column = {spelled[name_key(name)]: rows for name, rows in by_column.items()}
        return cls(len(frame.row_numbers), coding.unlabeled(frame), by_column)

    def complete(self, without: Collection[str] = ()) -> int:
        """How many rows have a label, and no gap outside these columns."""
        is_complete = ~self.unlabeled
        for name, rows in self.by_column.items():
            if name not in without:
                is_complete[rows] = False
        return int(is_complete.sum())

    def keeps_most(self, without: Collection[str] = ()) -> bool:
        return 2 * self.complete(without) > self.rows


@dataclass(frozen=True)
class GapCounts:
    """The gaps of all sites. A table that `init` splits by itself counts as one."""

    label: str
    sites: Mapping[str, SiteGaps]

    @property
    def rows(self) -> int:
        return sum(site.rows for site in self.sites.values())

    @property
    def by_column(self) -> dict[str, Counter[str]]:
        """For each column with gaps, how many each site has. The one with most comes first."""
        counts: dict[str, Counter[str]] = {}
        for name, site in self.sites.items():
            of_site = {column: len(rows) for column, rows in site.by_column.items()}
            for column, count in (of_site | {self.label: int(site.unlabeled.sum())}).items():
                if count:
                    counts.setdefault(column, Counter())[name] = count
        return dict(sorted(counts.items(), key=lambda each: -each[1].total()))

    def lines(self, most: int = 12) -> Iterator[str]:
        counts = self.by_column
        for column, of_sites in list(counts.items())[:most]:
            shares = listed([f"{count:,} at {site}" for site, count in of_sites.items()], most=6)
            where = f" ({shares})" if len(self.sites) > 1 else ""
            yield f"{of_sites.total():,} of {self.rows:,} rows lack {quoted(column)}{where}"
        if len(counts) > most:
            yield f"{len(counts) - most:,} more columns have fewer gaps"

    def choose(self, origin: Origin, given: MissingPolicy | None) -> MissingPolicy:
        """The policy that was given, or else "drop" if that keeps most rows of every site."""
        if not self.by_column:
            return given or "refuse"
        self._refuse_empty(origin)
        if given == "refuse":
            raise origin.error(f"has gaps; give --missing drop, or --missing mean{self._listing}")
        if given == "mean" or all(site.keeps_most() for site in self.sites.values()):
            return given or "drop"
        if given and all(site.complete() for site in self.sites.values()):
            return given
        raise self._too_few_rows(origin)

    def _refuse_empty(self, origin: Origin) -> None:
        for name, site in self.sites.items():
            if site.unlabeled.all():
                where = f" at {name}" if len(self.sites) > 1 else ""
                raise origin.error(f"no row{where} has a label; fill them in, or check --label")
        if empty := [name for name, of in self.by_column.items() if of.total() == self.rows]:
            raise origin.error(
                f"has no value at all in {all_quoted(empty)}; give {flag_text('ignore', empty)}",
                fix=Setting("ignore", tuple(empty)),
            )

    @property
    def _listing(self) -> str:
        return "".join(f"\n      {line}" for line in self.lines())

    def _too_few_rows(self, origin: Origin) -> Exception:
        shares = [
            f"{site.complete():,} of {site.rows:,}{f' at {name}' * (len(self.sites) > 1)}"
            for name, site in self.sites.items()
            if not site.keeps_most()
        ]
        if not any(site.by_column for site in self.sites.values()):
            return origin.error(
                f"too few rows have a label ({listed(shares, most=6)}); check --label, or train "
                "on those with --missing drop",
                fix=Setting("missing", "drop"),
            )
        offers = ["fill the gaps with the network's means, with --missing mean"]
        if columns := self._columns_to_ignore():
            offers.append(f"keep most complete rows with {flag_text('ignore', columns)}")
        return origin.error(
            f"too few rows are complete ({listed(shares, most=6)}); {', or '.join(offers)}"
            f"{self._listing}",
            fix=Setting("missing", "mean"),
        )

    def _columns_to_ignore(self) -> list[str]:
        """A few columns without which every site keeps most rows. None may do."""
        chosen: list[str] = []
        while short := [site for site in self.sites.values() if not site.keeps_most(chosen)]:
            left = {name: len(rows) for name, rows in short[0].by_column.items()}
            worst = max(left.keys() - chosen, key=lambda name: (left[name], name), default=None)
            if worst is None or len(chosen) == _MOST_OFFERED:
                return []
            chosen.append(worst)
        return chosen


def lost_classes(coding: Coding, frames: Sequence[Frame], classes: Sequence[Label]) -> str | None:
    """A remark on the labels other than `classes`, whose rows are all left out for their gaps."""
    lost: set[str] = set()
    causes: Counter[str] = Counter()
    for frame in frames:
        if (labels := frame.labels) is None:
            return None
        is_lost = positions_of(labels.values, classes, frame.decimal) == UNLISTED
        is_lost &= ~coding.gap_values(frame, labels)
        lost |= set(itertools.compress(labels.values, is_lost))
        gaps = SiteGaps.of(coding, frame.take(is_lost[labels.codes]), frames[0].names)
        causes.update({name: len(rows) for name, rows in gaps.by_column.items()})
    if not lost:
        return None
    remark = f"every row labeled {listed(sorted(map(repr, lost)))} has"
    if not causes:
        return f"{remark} a weight of 0, so that is no class; check --weight"
    column = causes.most_common(1)[0][0]
    return (
        f"{remark} a gap, {'mostly ' * (len(causes) > 1)}in {quoted(column)}, so that is no class; "
        f"fill those in, or leave the column out with {flag_text('ignore', column)}"
    )
