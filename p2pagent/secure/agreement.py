"""How the sites agree on a model's columns without telling who has which level."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from p2pagent.config import Label
from p2pagent.config.analyses import Analysis
from p2pagent.config.formula import Factor
from p2pagent.config.names import name_key
from p2pagent.data.source import quoted
from p2pagent.data.summaries import USUAL_MIN_COUNT, Level, SiteSummary
from p2pagent.errors import InputError
from p2pagent.limits import FEWEST_SECURE_SITES
from p2pagent.secure.fixed_point import COUNTS
from p2pagent.secure.statistics import Column, pooled_columns, quantiles
from p2pagent.secure.sums import AnalysisError, SecureSums
from p2pagent.secure.union import Item, union
from p2pagent.study.agreement import (
    Agreement,
    Offer,
    agreed_classes,
    agreed_order,
    formula_of,
    knot_shares,
    spline_knots,
)
from p2pagent.study.site import SiteModel

SOME_SITE = "a site"
_NO_VALUES = np.zeros(0)


async def pool_items(sums: SecureSums, own: Sequence[Item], refusal: str | None) -> list[Item]:
    """Their union. A refusal fails the analysis, and does not say whose it is."""
    items = await union(sums, [("refusal", refusal)] if refusal else own)
    if causes := [cause for (cause,) in of_kind(items, "refusal")]:
        raise AnalysisError(". ".join(f"{SOME_SITE}: {cause}" for cause in causes))
    return items


def of_kind(items: Sequence[Item], kind: str) -> list[Item]:
    return [item[1:] for item in items if item[0] == kind]


async def count_sites(sums: SecureSums, *facts: bool) -> list[int]:
    """At how many sites each holds."""
    return list(map(round, await sums.total(len(facts), lambda: facts, COUNTS)))


def check_enough(count: int, what: str) -> None:
    if count < FEWEST_SECURE_SITES:
        raise AnalysisError(
            f"fewer than {FEWEST_SECURE_SITES} sites have {what}, so the totals would give theirs "
            "away; widen the analysis"
        )


def levels_in(items: Sequence[Item], kind: str, name: str) -> list[Level]:
    """Each spelling counts as another site's, so that those which differ only in case are one."""
    own = (each for each in of_kind(items, kind) if name_key(each[0]) == name_key(name))
    return [Level(text=text, code=code) for _, text, code in own]


class Agreed(NamedTuple):
    agreement: Agreement
    members: int  # the sites that have rows
    floor: int  # the highest minimum count of any site


def common_items(summary: SiteSummary | None, min_count: int | None) -> list[Item]:
    """What any analysis pools."""
    tested = summary.tested.items() if summary else ()
    return [("floor", min_count or 1), *(("tested", *each) for each in tested)]


def floor_in(items: Sequence[Item]) -> int:
    return int(max(floor for (floor,) in of_kind(items, "floor")))


def common_doubts(items: Sequence[Item], idle: int) -> Iterator[str]:
    for text, is_found in of_kind(items, "tested"):
        if not is_found:
            where = "some site" if ("tested", text, True) in items else "every site"
            yield f"{text}, which is rare or spelled otherwise at {where}"
    if idle:
        yield f"{idle} of the sites add no rows, by the subset or for gaps"


async def agree(
    sums: SecureSums,
    analysis: Analysis,
    site: SiteModel | None,
    offer: Offer | None,
    min_count: int | None,
) -> Agreed:
    """A relay has neither a `site` nor an `offer`."""
    await pool_items(sums, [], offer.refusal if offer else None)
    own = offer if offer and not (offer.summary and offer.summary.rows == 0) else None
    members, telling = await count_sites(sums, bool(own), bool(own and not own.lacks_events))
    check_enough(members, "rows for it")
    check_enough(telling, "an event")
    told = common_items(offer.summary, min_count) if offer else []
    items = await pool_items(sums, [*told, *(_items(analysis, own) if own else ())], None)
    if len(named := of_kind(items, "named")) > 1:
        raise AnalysisError("only some sites' tables have named columns; save all in one format")
    agreement = Agreement(doubts=list(common_doubts(items, sums.sites - members)))
    if named == [(True,)]:
        columns = own.columns if own else _names(items, "column")
        splines = [f for f in formula_of(analysis, columns).factors if f.knots is not None]
        knots = await _knots(sums, splines, site if own else None)
        try:
            agreement = _coded(analysis, items, columns, knots, agreement.doubts)
        except InputError as error:
            raise AnalysisError(str(error)) from None
    return Agreed(agreement, members, floor_in(items))


def _coded(
    analysis: Analysis,
    items: Sequence[Item],
    columns: list[str],
    knots: dict[str, list[float]],
    doubts: list[str],
) -> Agreement:
    factors = (each for each in formula_of(analysis, columns).factors if each.knots is None)
    levels = {f.name: own for f in factors if (own := _levels(analysis, f, items)) is not None}
    classes = agreed_classes(analysis, {"the sites": levels_in(items, "class", "")})
    return Agreement(
        columns=columns, levels=levels, knots=knots, classes=classes, doubts=doubts
    ).checked(analysis)


def _items(analysis: Analysis, offer: Offer) -> list[Item]:
    items: list[Item] = [("named", offer.summary is not None)]
    items += [("column", name) for name in offer.columns]
    items += [("class", "", each.text, each.code) for each in offer.classes]
    for factor in formula_of(analysis, offer.columns).factors if offer.summary else ():
        items.append(("text" if factor.name in offer.levels else "numbers", name_key(factor.name)))
    for name, levels in offer.levels.items():
        items += [("level", name, each.text, each.code) for each in levels]
    return items


def _names(items: Sequence[Item], kind: str) -> list[str]:
    return list({name_key(name): name for (name,) in of_kind(items, kind)}.values())


def _levels(analysis: Analysis, factor: Factor, items: Sequence[Item]) -> list[Label] | None:
    key = name_key(factor.name)
    if ("text", key) not in items:
        return None
    if ("numbers", key) in items:
        raise InputError(
            f"{quoted(factor.name)} holds text at some sites, and numbers at others; code it "
            "alike, such as with derive"
        )
    return agreed_order(analysis, factor, [[each] for each in levels_in(items, "level", key)])


async def _knots(
    sums: SecureSums, splines: Sequence[Factor], site: SiteModel | None
) -> dict[str, list[float]]:
    if not splines:
        return {}
    values = [np.sort(site.values_of(each)) if site else _NO_VALUES for each in splines]
    columns = await pooled_columns(sums, len(splines), lambda: list(map(Column.of, values)))
    found = await quantiles(sums, columns, list(map(knot_shares, splines)), values, USUAL_MIN_COUNT)
    knots = {}
    for factor, column, own in zip(splines, columns, found, strict=True):
        if not (spread := column.sample_deviation):
            raise AnalysisError(f"{factor.name}: the column is constant; leave the spline out")
        knots[factor.name] = spline_knots(factor, own, column.mean, spread)
    return knots
