"""How the sites come to code their tables alike. Each makes an offer, and the root joins them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from p2pagent.config import Label, Network
from p2pagent.config.analyses import Analysis
from p2pagent.config.checks import listed
from p2pagent.config.data_settings import Design
from p2pagent.config.expressions import Expression
from p2pagent.config.formula import Factor, Formula
from p2pagent.config.names import name_key
from p2pagent.data.coding import SITE
from p2pagent.data.compatibility import find_mismatch
from p2pagent.data.frame import as_text
from p2pagent.data.labels import UNLISTED, positions_of
from p2pagent.data.model_matrix import ModelMatrix
from p2pagent.data.source import all_quoted, quoted
from p2pagent.data.summaries import Level, Numbers, Shared, SiteSummary, agreed_levels
from p2pagent.errors import InputError
from p2pagent.study.doubts import doubts_about

_OUTER_SHARE = 0.02  # of the rows, beyond each of a spline's two outer knots


class Offer(Shared):
    """All that a site tells before an analysis."""

    refusal: str | None = None  # why it cannot take part
    summary: SiteSummary | None = None  # None for a matrix
    columns: list[str] = []  # its features, where no formula names them
    levels: dict[str, list[Level]] = {}  # of each category
    classes: list[Level] = []
    lacks_events: bool = False


class Agreement(Shared):
    """What a model's columns will be at every site, or why there is no model."""

    failure: str | None = None
    idle: list[str] = []  # the sites that have no rows for it
    without_events: list[str] = []
    columns: list[str] = []
    levels: dict[str, list[Label]] = {}
    knots: dict[str, list[float]] = {}
    classes: list[Label] = []
    doubts: list[str] = []

    def matrix(self, analysis: Analysis) -> ModelMatrix:
        intercept = analysis.network.model.has_baseline
        formula = formula_of(analysis, self.columns)
        # Without a formula, a category has a reference level whether or not there is an intercept.
        has_reference = intercept or not analysis.network.data.formula
        return ModelMatrix(formula, self.levels, self.knots, intercept=has_reference)

    def checked(self, analysis: Analysis) -> "Agreement":
        """With a doubt for each category that has no term. Raises InputError."""
        if not (matrix := self.matrix(analysis)).features:
            raise InputError("the model has no column that can vary; add one")
        network = analysis.network
        has_site = network.model.is_survival or network.data.site_effect
        by_site = [Expression.column(SITE)] if has_site else []
        matrix.check_splines([*formula_of(analysis, self.columns).strata, *by_site])
        lone = (name for name, levels in self.levels.items() if len(levels) == 1)
        doubts = [f"{quoted(name)} has one level, and so no term" for name in lone]
        return self.model_copy(update={"doubts": self.doubts + doubts})

    def design(self, analysis: Analysis) -> Design | None:
        if (formula := analysis.network.data.formula) is None:
            return None
        keys = {"formula": formula, "levels": self.levels, "knots": self.knots}
        return Design.model_validate(keys | {"intercept": analysis.network.model.has_baseline})

    def network(self, analysis: Analysis) -> Network:
        """The network file that `init` would have written. An idle site is a relay there."""
        network, data, model = analysis.network, analysis.network.data, analysis.network.model
        if self.columns or data.formula:
            label = formula_of(analysis, self.columns).response.text
            keys = {"label": label, "categories": self.matrix(analysis).categories}
            data = data.model_copy(
                update=keys | {"formula": None, "subset": None, "features": None}
            )
        if self.classes:
            model = model.model_copy(update={"classes": tuple(self.classes)})
        if model.l2 and self.idle:  # The whole penalty stays the same.
            share = 1 - len(self.idle) / len(network.sites)
            model = model.model_copy(update={"l2": model.l2 / share})
        agents = {
            name: agent.model_copy(update={"relay": agent.relay or name in self.idle})
            for name, agent in network.agents.items()
        }
        return network.model_copy(update={"data": data, "model": model, "agents": agents})


def refusal_among(causes: Mapping[str, str | None]) -> str | None:
    """The sites' causes in one sentence, if there are any."""
    sites: dict[str, list[str]] = {}
    for site, cause in sorted(causes.items()):
        if cause:
            sites.setdefault(cause, []).append(site)
    return ". ".join(f"{listed(names)}: {cause}" for cause, names in sites.items()) or None


def agree(analysis: Analysis, offers: Mapping[str, Offer]) -> Agreement:
    """At the root."""
    if refusal := refusal_among({site: offer.refusal for site, offer in offers.items()}):
        return Agreement(failure=refusal)
    offers = dict(sorted(offers.items()))
    summaries = {site: offer.summary for site, offer in offers.items() if offer.summary}
    idle = [site for site, summary in summaries.items() if summary.rows == 0]
    doubts = list(doubts_about(summaries, is_model=True))
    try:
        agreement = _agreed(analysis, {s: offer for s, offer in offers.items() if s not in idle})
    except InputError as error:
        return Agreement(failure=str(error), doubts=doubts)
    return agreement.model_copy(update={"idle": idle, "doubts": [*doubts, *agreement.doubts]})


def _agreed(analysis: Analysis, offers: Mapping[str, Offer]) -> Agreement:
    if not offers:
        raise InputError("no site has a row in the subset that is free of gaps; widen the analysis")
    if all(offer.lacks_events for offer in offers.values()):
        raise InputError(
            "no site has an event in these rows; check the event, or widen the analysis"
        )
    if all(offer.summary and offer.summary.rows is None for offer in offers.values()):
        raise InputError("no site has more than a few rows for it, which a model would give away")
    if not all(offer.summary for offer in offers.values()):
        if any(offer.summary for offer in offers.values()):
            raise InputError("only some sites' tables have named columns; save all in one format")
        return Agreement()
    if found := find_mismatch([offer.columns for offer in offers.values()]):
        differ = found.describe(list(offers), "has no column")
        raise InputError(f"{differ}; name the columns with a formula, or rename one with derive")
    columns = next(iter(offers.values())).columns
    levels, knots, doubts = {}, {}, list[str]()
    for factor in formula_of(analysis, columns).factors:
        if factor.knots is not None:
            knots[factor.name] = _knots(factor, offers)
        elif (own := _levels(analysis, factor, offers)) is not None:
            levels[factor.name] = own
            if analysis.network.model.validation == "leave-one-site-out":
                doubts += _levels_of_one_site(factor.name, own, offers)
    agreement = Agreement(
        without_events=[site for site, offer in offers.items() if offer.lacks_events],
        columns=columns,
        levels=levels,
        knots=knots,
        classes=agreed_classes(analysis, {site: offer.classes for site, offer in offers.items()}),
        doubts=doubts,
    )
    return agreement.checked(analysis)


def formula_of(analysis: Analysis, columns: Sequence[str]) -> Formula:
    data = analysis.network.data
    return data.parsed_formula or Formula.of_columns(data.label, columns)


def _levels(analysis: Analysis, factor: Factor, offers: Mapping[str, Offer]) -> list[Label] | None:
    key, name = name_key(factor.name), quoted(factor.name)
    told = {
        site: own
        for site, offer in offers.items()
        for n, own in offer.levels.items()
        if name_key(n) == key
    }
    if not told:
        return None
    if numeric := [site for site in offers if site not in told]:
        raise InputError(
            f"{name} holds text at {listed(told)}, but numbers at {listed(numeric)}; code it "
            "alike, such as with derive"
        )
    return agreed_order(analysis, factor, list(told.values()))


def agreed_order(
    analysis: Analysis, factor: Factor, told: Sequence[Sequence[Level]]
) -> list[Label]:
    """A category's levels, the reference first."""
    listing, key = analysis.network.data.categories, name_key(factor.name)
    given = (own for name, own in listing.items() if name_key(name) == key)
    levels = list(next(given, None) or agreed_levels(told))
    if factor.reference is None:
        return levels
    (at,) = positions_of([as_text(factor.reference)], levels, ".")
    if at == UNLISTED:
        raise InputError(
            f"{factor.source.text}: no row has that level; choose from {all_quoted(levels)}"
        )
    return [levels.pop(at), *levels]


def _levels_of_one_site(
    name: str, levels: Sequence[Label], offers: Mapping[str, Offer]
) -> Iterator[str]:
    holders: dict[int, list[str]] = {}
    for site, offer in offers.items():
        described = (
            (v.levels for v in offer.summary.variables if v.name == name) if offer.summary else ()
        )
        told = [level.text for own in (offer.levels.get(name, []), *described) for level in own]
        for at in set(positions_of(told, levels, ".").tolist()) - {UNLISTED}:
            holders.setdefault(at, []).append(site)
    for at, (site, *others) in sorted(holders.items()):
        if not others and len(offers) > 1:
            yield f"only {site} has {name}={levels[at]}, which the fit without it cannot know"


def agreed_classes(analysis: Analysis, told: Mapping[str, Sequence[Level]]) -> list[Label]:
    model = analysis.network.model
    if not (model.spec and model.lacks_classes):
        return []
    if analysis.network.data.trials:
        return [0, 1]
    classes = agreed_levels(list(told.values()))
    if len(classes) == 1:
        raise InputError(f"the response is {quoted(classes[0])} in every row; widen the analysis")
    if len(classes) not in model.spec.class_counts:
        own = (f"{all_quoted(c.text for c in of)} at {site}" for site, of in told.items())
        raise InputError(
            f"the {model.loss} loss takes two classes, but the response has {'; '.join(own)}; "
            "code it alike, such as with derive or label_groups"
        )
    return classes


def _knots(factor: Factor, offers: Mapping[str, Offer]) -> list[float]:
    summaries = (offer.summary.variables for offer in offers.values() if offer.summary)
    cells = (v.whole for v in itertools.chain(*summaries) if v.name == factor.values.text)
    parts = [cell.numbers for cell in cells if cell and cell.numbers]
    if not parts or not (spread := (numbers := Numbers.joined(parts)).deviation):
        raise InputError(f"{factor.name}: the sites tell too few values for a spline; leave it out")
    return spline_knots(factor, numbers.quantiles(knot_shares(factor)), numbers.mean, spread)


def knot_shares(factor: Factor) -> list[float]:
    """Of the quantiles that a spline needs."""
    inner = factor.knots if isinstance(factor.knots, int) else 0
    return [_OUTER_SHARE, *np.linspace(0, 1, inner + 2)[1:-1].tolist(), 1 - _OUTER_SHARE]


def spline_knots(
    factor: Factor, quantiles: Sequence[float], mean: float, spread: float
) -> list[float]:
    """The two outer knots change the basis. They leave the curve, if it passes `check_splines`."""
    low, *found, high = quantiles
    inner = factor.knots if isinstance(factor.knots, tuple) else sorted({*found})
    first, last = (inner[0], inner[-1]) if inner else (mean, mean)
    return [min(low, first - spread / 2), *inner, max(high, last + spread / 2)]
