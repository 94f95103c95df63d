"""What `p2pagent check` tells a site: how its table suits each analysis, and what it would send."""

import textwrap
from collections.abc import Iterator

from p2pagent.config import Network
from p2pagent.config.analyses import Analysis, analyses_of
from p2pagent.config.checks import listed
from p2pagent.data import MemoryBudget, Shard, load_shard
from p2pagent.data.disclosure import check_min_count
from p2pagent.data.source import all_quoted, quoted
from p2pagent.data.summaries import USUAL_MIN_COUNT, SiteSummary
from p2pagent.errors import InputError
from p2pagent.jobs.task import task_for
from p2pagent.monitoring.screen import counted
from p2pagent.monitoring.text_table import printable
from p2pagent.study.agreement import Offer, agree
from p2pagent.study.doubts import doubts_about
from p2pagent.study.site import SiteDescription, SiteModel
from p2pagent.study.site_table import SiteTable

_Line = tuple[str, str]  # a topic and its text
_WIDTH = 100
_MASKED = (
    "With secure_aggregation, nothing below is told of this site. It goes into masked sums over "
    "all sites, and the names of levels into a union that does not show whose they are."
)


def check_site(network: Network, name: str, min_count: int | None) -> tuple[str, bool]:
    """The text, and whether the site would take part in everything. It opens no socket."""
    if network.agent(name).relay:
        return f"{name} is a relay. It needs no table, and passes on what the sites send.", True
    if network.model.is_external:
        raise InputError('model.loss is "external", so only your own program can read the data')
    table, lines, refused = SiteTable(network, name), [], []
    lines += [textwrap.fill(_MASKED, _WIDTH), ""] * network.secure_aggregation
    for analysis in analyses_of(network):
        title = analysis.name or "the model"
        lines += [f"{title}: {_purpose(analysis)}"]
        found: list[_Line] = []
        try:
            found.extend(_findings(analysis, table, min_count, is_study=network.is_study))
        except InputError as error:
            found = [("refuses", f"{error} (the others hear of it, but of no cell)")]
            refused.append(title)
        for topic, text in found:
            wrapper = textwrap.TextWrapper(_WIDTH, f"  {topic:<9}", subsequent_indent=" " * 11)
            lines.append(wrapper.fill(printable(text)))
        lines.append("")
    if any(analysis.network.data.subset is not None for analysis in analyses_of(network)):
        lines += [
            "Subsets that overlap can reveal a few rows by their difference. Read them with care."
        ]
    ending = f"{name} would refuse {listed(refused)}." if refused else f"{name} is ready."
    return "\n".join([*lines, f"{ending} Nothing was sent."]), not refused


def _purpose(analysis: Analysis) -> str:
    data, described = analysis.network.data, analysis.description
    if described is None:
        purpose = f"{analysis.network.model.loss} model {data.formula or f'of {data.label}'}"
    else:
        columns = "all columns" if described.describe is True else listed(described.describe, 99)
        purpose = f"a description of {columns}" + f", by {described.by}" * bool(described.by)
    return printable(purpose + f", in the rows with {data.subset}" * bool(data.subset))


def _findings(
    analysis: Analysis, table: SiteTable, min_count: int | None, *, is_study: bool
) -> Iterator[_Line]:
    network, name, least = analysis.network, table.name, min_count or USUAL_MIN_COUNT
    if not is_study:
        whole = load_shard(network, name, MemoryBudget(network, [name]))
        yield "rows", f"{len(whole.train.targets):,} used, {whole.dropped:,} dropped"
        yield from _of_training(network, name, whole, min_count)
        return
    if analysis.description:
        yield from _of_summary(name, SiteDescription(analysis, table, min_count).offer(), least)
        return
    offer = (site := SiteModel(analysis, table, min_count)).offer()
    yield from _of_summary(name, offer, least)
    told = {"the response": offer.classes} | {quoted(n): own for n, own in offer.levels.items()}
    if names := [
        f"{n} ({all_quoted(each.text for each in own)})" for n, own in told.items() if own
    ]:
        yield "sends", f"the names of the levels of {', '.join(names)}"
    if offer.summary and offer.summary.rows == 0:
        return
    shard = None
    if not (alone := agree(analysis, {name: offer})).failure:  # Other sites may mend a failure.
        network = alone.network(analysis)
        shard = site.shard(alone, network)
    yield from _of_training(network, name, shard, min_count)
    yield "sends", "at the end, how many rows it used and dropped, and the model's scores on them"
    yield from _of_validation(analysis.network, least, min_count)


def _of_validation(network: Network, least: int, min_count: int | None) -> Iterator[_Line]:
    model = network.model
    if model.validation == "leave-one-site-out":
        yield "sends", "the same sums again, for a fit without each other site"
    if model.validation:
        runs = f"the means of runs of {least} or more of its rows' predictions and outcomes"
        yield "sends", f"for the validation, its scores, sums for the calibration, and {runs}"
    if model.validation and model.loss == "logistic":
        yield (
            "sends",
            f"a histogram of its predictions, without outcomes, in cells of {least} or more rows",
        )
        if min_count is None:
            yield (
                "check",
                "in a small study, that shows each row's prediction; --min-count prevents it",
            )


def _of_summary(name: str, offer: Offer, least: int) -> Iterator[_Line]:
    if (summary := offer.summary) is None:
        return
    if summary.rows is None:
        yield "rows", f"fewer than {least}, so it sends no summary"
        yield "check", "a model's sums give so few rows away; with --min-count, the site refuses it"
        return
    yield "rows", f"{summary.rows:,} used, {summary.dropped:,} dropped for gaps"
    where = f", in all and in the groups {all_quoted(summary.groups)}" * bool(summary.groups)
    numbers, levels, withheld = (
        all_quoted((each.name for each in summary.variables if each.kind == kind), 99)
        for kind in ("numbers", "levels", "withheld")
    )
    if numbers and summary.rows:
        runs = f"the means of runs of {max(least, USUAL_MIN_COUNT)} or more sorted values"
        yield "sends", f"the count, gaps, mean, deviation and {runs}{where}, of {numbers}"
    if levels and summary.rows:
        yield "sends", f"the count of each level with {least} or more rows{where}, of {levels}"
    if withheld:
        yield "sends", f"only the count and gaps of {withheld}"
    if small := all_quoted(_with_small_cells(summary), 99):
        yield "keeps", f"some figures of {small}, as they stand for fewer than {least} rows"
    untested = summary.model_copy(update={"tested": {}})  # Another site may have those levels.
    yield from (("check", doubt) for doubt in doubts_about({name: untested}, is_model=False))


def _with_small_cells(summary: SiteSummary) -> Iterator[str]:
    has_all_groups = sum(summary.groups.values()) in (0, summary.rows)
    for each in (v for v in summary.variables if v.kind not in ("withheld", "absent")):
        cells = [each.whole, *(each.groups.get(group) for group in summary.groups)]
        are_told = (c and (c.numbers or sum(c.levels.values()) == c.n) for c in cells)
        if not (has_all_groups and all(are_told)):
            yield each.name


def _of_training(
    network: Network, name: str, shard: Shard | None, min_count: int | None
) -> Iterator[_Line]:
    weights = "weights that depend on the other sites' levels"
    if shard is not None:
        size = task_for(network, shard.train).size
        weights = counted(size, "weight") + ", or more if other sites have other levels" * bool(
            network.data.categories
        )
        if min_count is not None:
            check_min_count(network, name, shard.train, size, min_count)
    curvature = "the sums of its columns' products, in full" * network.model.standard_errors
    curvature = curvature or "a rounded curvature" * network.training.share_curvature
    fits = "its own fits" * (not network.secure_aggregation)
    sums = ", ".join(filter(None, [fits, "gradients", "the columns' means", curvature]))
    yield "sends", f"while it trains, sums over its rows: {sums}; the model has {weights}"
