"""The table of a description, which the root makes from the sites' summaries.

It shows nothing that a site has not sent. So a figure for all sites is suppressed if any site's is.
"""

from collections.abc import Iterator, Mapping, Sequence

from p2pagent.config import Label
from p2pagent.config.analyses import Analysis
from p2pagent.config.names import name_key
from p2pagent.data.labels import positions_of
from p2pagent.data.summaries import (
    Cell,
    Level,
    Numbers,
    Shared,
    SiteSummary,
    VariableSummary,
    agreed_levels,
)
from p2pagent.results.schema import SUPPRESSED, DescriptionRow, SiteTotals
from p2pagent.study.agreement import Offer, refusal_among
from p2pagent.study.doubts import BySite, by_variable, doubts_about

FIGURES = "mean", "sd", "q1", "median", "q3"
_NO_ROWS = Cell(n=0, missing=0)


class Description(Shared):
    failure: str | None = None
    rows: list[DescriptionRow] = []
    totals: dict[str, SiteTotals] = {}
    doubts: list[str] = []


def describe(analysis: Analysis, offers: Mapping[str, Offer]) -> Description:
    if refusal := refusal_among({site: offer.refusal for site, offer in offers.items()}):
        return Description(failure=refusal)
    sites = {site: offer.summary for site, offer in sorted(offers.items()) if offer.summary}
    assert analysis.description is not None
    listed = {name_key(name): own for name, own in analysis.network.data.categories.items()}
    by, variables = analysis.description.by, by_variable(sites)
    told = [[Level(text=group) for group in each.groups] for each in sites.values()]
    groups = listed_first(agreed_levels(told), listed.get(name_key(by or ""), ()))
    rows = list(_rows(by, _as_variable(by, sites), sites, [], groups) if by else ())
    for name, own in variables.items():
        levels = agreed_levels([each.levels for each in own.values()])
        rows += _rows(
            name, own, sites, groups, listed_first(levels, listed.get(name_key(name), ()))
        )
    totals = {s: SiteTotals(rows_used=e.rows, rows_dropped=e.dropped) for s, e in sites.items()}
    grouping = {
        site: each.model_copy(update={"variables": [own, *each.variables]})
        for site, own in (_as_variable(by, sites) if by else {}).items()
        for each in [sites[site]]
    }
    doubts = list(doubts_about(sites | grouping, is_model=False))
    return Description(rows=rows, totals=totals, doubts=doubts)


def listed_first(levels: Sequence[Label], listed: Sequence[Label]) -> list[Label]:
    """Those that the network file lists come first, in its order."""
    places = positions_of(list(map(str, levels)), listed, ".").tolist()
    ranks = [len(listed) if place < 0 else place for place in places]
    return [levels[at] for at in sorted(range(len(levels)), key=ranks.__getitem__)]


def _as_variable(by: str, sites: Mapping[str, SiteSummary]) -> BySite:
    return {
        site: VariableSummary(
            name=by,
            kind="levels",
            whole=Cell(n=each.rows, missing=0, levels=each.groups),
            levels=[Level(text=group) for group in each.groups],
        )
        for site, each in sites.items()
        if each.rows is not None
    }


def _rows(
    name: str,
    variables: BySite,
    sites: Mapping[str, SiteSummary],
    groups: Sequence[Label],
    levels: Sequence[Label],
) -> Iterator[DescriptionRow]:
    kinds = {each.kind for each in variables.values()}
    has_numbers = any(e.kind == "numbers" and _is_filled(e) for e in variables.values())
    has_numbers |= "withheld" in kinds and not levels
    for group in [None, *groups]:
        cells = {s: _cell(each, variables.get(s), group, groups) for s, each in sites.items()}
        label = "" if group is None else str(group)
        counts = {site: _counts(cell, levels) for site, cell in cells.items()}
        for site, chosen in [("", list(cells)), *((site, [site]) for site in cells)]:
            place = {"variable": name, "group": label, "site": site}
            figures = _figures([cells[each] for each in chosen], has_numbers=has_numbers)
            yield DescriptionRow.model_validate(place | figures)
            for at, level in enumerate(levels):
                parts = [counts[each][at] for each in chosen]
                n = SUPPRESSED if None in parts else sum(filter(None, parts))
                yield DescriptionRow.model_validate(place | {"level": str(level), "n": n})


def _is_filled(variable: VariableSummary) -> bool:
    return variable.whole is None or variable.whole.n > 0


def _cell(
    site: SiteSummary,
    variable: VariableSummary | None,
    group: Label | None,
    groups: Sequence[Label],
) -> Cell | None:
    """None if it is suppressed. A column that the site lacks has a gap in every row."""
    if site.rows is None:
        return None
    if group is None:
        return variable.whole if variable else Cell(n=0, missing=site.rows)
    places = positions_of(list(site.groups), groups, ".")
    own = next((g for g, at in zip(site.groups, places, strict=True) if groups[at] == group), None)
    if own is None:
        return _NO_ROWS if sum(site.groups.values()) == site.rows else None
    return variable.groups.get(own) if variable else Cell(n=0, missing=site.groups[own])


def _counts(cell: Cell | None, levels: Sequence[Label]) -> list[int | None]:
    """A level that a site does not name has no rows there, unless the site suppresses some."""
    if cell is None:
        return [None] * len(levels)
    counts: list[int | None] = [0 if sum(cell.levels.values()) == cell.n else None] * len(levels)
    places = positions_of(list(cell.levels), levels, ".").tolist()
    for at, count in zip(places, cell.levels.values(), strict=True):
        counts[at] = (counts[at] or 0) + count
    return counts


def _figures(cells: Sequence[Cell | None], *, has_numbers: bool) -> dict[str, object]:
    unknown: dict[str, object] = dict.fromkeys(FIGURES if has_numbers else (), SUPPRESSED)
    known = [cell for cell in cells if cell is not None]
    if len(known) < len(cells):
        return {"n": SUPPRESSED, "missing": SUPPRESSED, **unknown}
    counts: dict[str, object] = {
        "n": sum(c.n for c in known),
        "missing": sum(c.missing for c in known),
    }
    parts = [cell.numbers for cell in known if cell.numbers]
    if len(parts) < sum(cell.n > 0 for cell in known):
        return counts | unknown
    if not parts:
        return counts
    numbers = Numbers.joined(parts)
    quartiles = numbers.quantiles([0.25, 0.5, 0.75]) if numbers.has_quantiles else [SUPPRESSED] * 3
    return counts | dict(zip(FIGURES, [numbers.mean, numbers.deviation, *quartiles], strict=True))
