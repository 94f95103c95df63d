"""The checks of `init`, on the sites' summaries alone."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from p2pagent.config.checks import listed
from p2pagent.config.names import name_key
from p2pagent.data.column_summary import ColumnSummary
from p2pagent.data.frame import as_text
from p2pagent.data.labels import positions_of
from p2pagent.data.site_comparison import difference, renumbered_label
from p2pagent.data.source import quoted
from p2pagent.data.summaries import Numbers, SiteSummary, VariableSummary, agreed_levels

Sites = Mapping[str, SiteSummary]
BySite = Mapping[str, VariableSummary]


def by_variable(sites: Sites) -> dict[str, dict[str, VariableSummary]]:
    """Each variable under its first spelling."""
    names: dict[str, str] = {}
    found: dict[str, dict[str, VariableSummary]] = defaultdict(dict)
    for site, summary in sites.items():
        for variable in summary.variables:
            found[names.setdefault(name_key(variable.name), variable.name)][site] = variable
    return found


def doubts_about(sites: Sites, *, is_model: bool) -> Iterator[str]:
    for text in dict.fromkeys(text for each in sites.values() for text in each.tested):
        if not any(each.tested.get(text) for each in sites.values()):
            yield f"{text}, which no site has in enough rows; check its spelling"
        elif lacking := [site for site, each in sites.items() if each.tested.get(text) is False]:
            yield f"{text}, which is rare or spelled otherwise at {listed(lacking)}"
    for site, each in sites.items():
        if each.rows == 0:
            why = f"{each.dropped:,} have gaps" if each.dropped else "none is in the subset"
            yield f"{site} adds no rows, as {why}"
        elif each.rows is None and is_model:
            yield (
                f"{site} has too few rows for the counts and scores, but the model has them, and "
                "can give them away; with --min-count, a site refuses such a model"
            )
        elif each.rows and each.dropped > each.rows:
            yield f"{site} drops {each.dropped:,} of its {each.dropped + each.rows:,} rows for gaps"
    described = [site for site, each in sites.items() if each.rows is not None and not is_model]
    for name, variables in by_variable(sites).items():
        lacking = [s for s in described if s not in variables or variables[s].kind == "absent"]
        if lacking:
            yield f"{quoted(name)} is no column at {listed(lacking)}"
        yield from _of_variable(name, variables)


def _of_variable(name: str, sites: BySite) -> Iterator[str]:
    for doubt in dict.fromkeys(doubt for each in sites.values() for doubt in each.doubts):
        where = listed([site for site, each in sites.items() if doubt in each.doubts])
        yield f"{quoted(name)} at {where} {doubt}"
    filled = {site: each for site, each in sites.items() if each.whole and each.whole.n}
    texts = {site: each for site, each in filled.items() if each.kind == "levels"}
    numeric = {site: each for site, each in filled.items() if each.kind == "numbers"}
    if texts and numeric:
        yield (
            f"{quoted(name)} holds text at {listed(texts)}, but numbers at {listed(numeric)}; "
            "code it alike"
        )
    codes = {
        site: {level.code: level.text for level in each.levels if level.code is not None}
        for site, each in texts.items()
    }
    if conflict := renumbered_label(codes):
        yield f"in {quoted(name)}, {conflict}; it is read by its labels"
    for summaries in (_of_levels(texts), _of_numbers(numeric)):
        if len(summaries) > 1 and (remark := difference(name, summaries)):
            yield remark


def _of_levels(sites: BySite) -> dict[str, ColumnSummary]:
    """A site that suppresses some levels is compared only if it shares none of the others."""
    levels, counts = agreed_levels([each.levels for each in sites.values()]), {}
    for site, each in sites.items():
        assert each.whole is not None
        places = positions_of(list(each.whole.levels), levels, ".")
        counts[site] = dict(
            zip((str(levels[at]) for at in places), each.whole.levels.values(), strict=True)
        )
    holders = Counter(level for own in counts.values() for level in own)
    return {
        site: ColumnSummary(sum(own.values()), own)
        for site, own in counts.items()
        if (whole := sites[site].whole) and own
        if sum(own.values()) == whole.n or all(holders[level] == 1 for level in own)
    }


def _of_numbers(sites: BySite) -> dict[str, ColumnSummary]:
    summaries = {}
    for site, each in sites.items():
        if not (each.whole and (numbers := each.whole.numbers) and numbers.has_quantiles):
            continue
        codes = {}
        for code in each.codes:
            codes[as_text(code)] = sum(count for mean, count in numbers.blocks if mean == code) or 1
        others = Numbers.model_construct(blocks=[block for block in numbers.blocks if block[0]])
        quartiles = None
        if others.blocks:
            low, middle, high = others.quantiles([0.25, 0.5, 0.75])
            quartiles = low, middle, high
        summaries[site] = ColumnSummary(
            numbers.count, codes, numbers.count - others.count, quartiles
        )
    return summaries
