"""How the sites agree on a model's columns without telling who has which level."""

from collections.abc import Sequence

import numpy as np

from p2pagent.config import Label
from p2pagent.config.analyses import Analysis
from p2pagent.config.formula import Factor
from p2pagent.config.names import name_key
from p2pagent.data.source import quoted
from p2pagent.data.summaries import USUAL_MIN_COUNT, Level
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


async def agree(
    sums: SecureSums, analysis: Analysis, site: SiteModel | None, offer: Offer | None
) -> tuple[Agreement, int]:
    """With the count of the sites that have rows. A relay has neither a `site` nor an `offer`."""
    await pool_items(sums, [], offer.refusal if offer else None)
    has_rows = offer is not None and not (offer.summary and offer.summary.rows == 0)
    members, telling = await count_sites(
        sums, has_rows, has_rows and not (offer and offer.lacks_events)
    )
    check_enough(members, "rows for it")
    check_enough(telling, "an event")
    items = await pool_items(sums, _items(analysis, offer) if offer and has_rows else [], None)
    if len(named := of_kind(items, "named")) > 1:
        raise AnalysisError("only some sites' tables have named columns; save all in one format")
    if named == [(False,)]:
        return Agreement(), members
    columns = offer.columns if offer and has_rows else _names(items, "column")
    factors, levels, doubts = formula_of(analysis, columns).factors, {}, []
    try:
        for factor in (each for each in factors if each.knots is None):
            if (own := _levels(analysis, factor, items)) is not None:
                levels[factor.name] = own
                doubts += [f"{quoted(factor.name)} has one level, and so no term"] * (len(own) == 1)
        classes = agreed_classes(analysis, {"the sites": levels_in(items, "class", "")})
    except InputError as error:
        raise AnalysisError(str(error)) from None
    knots = await _knots(
        sums, [f for f in factors if f.knots is not None], site if has_rows else None
    )
    return Agreement(
        columns=columns, levels=levels, knots=knots, classes=classes, doubts=doubts
    ), members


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
