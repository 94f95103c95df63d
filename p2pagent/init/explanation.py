"""The text that `init` prints: what it chose, and what to do next."""

import shlex
from collections.abc import Iterable, Iterator

from p2pagent.config.checks import listed
from p2pagent.data.labeled_numbers import describe_codes
from p2pagent.init.create import NewNetwork
from p2pagent.init.inference import may_be_counts
from p2pagent.init.tables import LabeledTables
from p2pagent.init.warnings import data_warnings
from p2pagent.monitoring.screen import counted


def explain(created: NewNetwork) -> str:
    chosen = [f"  {topic:<10}{text}" for topic, text in _choices(created)]
    return "\n".join([f"Wrote {created.path}", *chosen, "", *_next_steps(created)])


def _choices(created: NewNetwork) -> Iterator[tuple[str, str]]:
    tables, topology, options = created.tables, created.topology, created.tables.options
    where = "this machine" if topology.is_local else "several machines"
    size = f"agents: {len(created.sites) + len(topology.relays)}, links: {len(topology.edges)}"
    yield "graph", f"{topology.shape}; {size}, on {where}"
    for name, address in topology.relays.items():
        yield "relay", f"{name}, at {address}; it needs no table"
    if options.columns:
        yield "header", f"none; the columns are {_quoted(options.columns)}"
    if options.keys:
        yield "keys", "every agent has one, so the links are encrypted"
    if options.subset:
        yield (
            "subset",
            f"{options.subset}; the counts below are of all rows"
            if tables.tables
            else options.subset,
        )
    if options.only_describes:
        yield "analysis", "overview, which describes every column; add models under [analyses]"
        return
    yield ("formula", options.formula) if options.formula else ("label", repr(options.label))
    yield "loss", f"{tables.chosen_model.loss} ({tables.chosen_model.reason}; --loss sets it)"
    if classes := tables.chosen_model.classes:
        counts = [f" ({_rows(count)})" if tables.tables else "" for count in tables.class_counts]
        shown = [f"{label!r}{count}" for label, count in zip(classes, counts, strict=True)]
        yield "classes", listed(shown, most=20)
    if options.loss is None and may_be_counts(tables.chosen_model, tables.targets):
        yield "counts", "the labels may be counts; if so, --loss poisson fits their rate"
    if options.standard_errors:
        yield "errors", "standard errors, with l2 = 0; neighbors see the curvature in full"
    yield from ((key, repr(name)) for key, name in tables.coding.row_terms.items())
    for key in ("trials", "cluster", "covariance", "validation"):
        yield from [("model", f"{key} {value!r}")] if (value := getattr(options, key)) else []
    if tables.chosen_model.is_survival and len(tables.tables) == 1 and not options.split_by:
        yield (
            "check",
            "each agent is a stratum, so a random split changes the model; give --split-by",
        )
    if options.site_effect:
        reference = tables.coding.reference_site or min(created.sites)
        yield "sites", f"an effect for each, against {reference!r}"
    if not tables.tables:
        return
    if features := [name for name in tables.tables[0].used.features if not options.has_role(name)]:
        yield "features", f"{len(features)} of numbers: {_quoted(features)}"
    for name, levels in tables.coding.categories.items():
        if not options.has_role(name):
            yield "category", f"{name!r}, {counted(len(levels), 'level')}: {_quoted(levels)}"
    yield from (("gaps", line) for line in _gap_lines(tables))
    if left_out := [*options.ignore, *filter(None, [options.split_by])]:
        yield "left out", listed([repr(name) for name in left_out])
    if len(tables.tables) == 1:
        how = "by label" if options.split == "label" else "evenly, at random"
        yield "split", f"by {options.split_by!r}" if options.split_by else how
    yield "tables", listed([f"{s.file} ({_rows(s.rows)})" for s in created.sites.values()], most=6)
    for warning in data_warnings(tables):
        yield "check", warning


def _gap_lines(tables: LabeledTables) -> Iterator[str]:
    for name, labels in tables.labeled_gaps.items():
        yield f"in {name!r}, the value labels make gaps of {describe_codes(labels)}"
    if not tables.gaps.by_column:
        return
    yield from tables.gaps.lines()
    used = sum(len(table.targets) for table in tables.tables)
    rest = f"{used:,} of {tables.gaps.rows:,} rows"
    if tables.coding.missing == "drop":
        yield f'missing = "drop": training uses {rest}; --missing mean fills gaps instead'
    else:
        yield f'missing = "mean": training fills gaps with the network\'s means, and uses {rest}'


def _quoted(names: Iterable[object]) -> str:
    return listed([repr(name) for name in names], most=6)


def _rows(count: int | None) -> str:
    return "1 row" if count == 1 else f"{count} rows"


def _next_steps(created: NewNetwork) -> Iterator[str]:
    path, files = shlex.quote(str(created.path)), [site.file for site in created.sites.values()]
    file = created.path.name
    if created.tables.options.keys:
        yield f"Next, put {file} beside each agent's secret key and table, and run there:"
        yield f"  p2pagent check {file} NAME    # NAME: {listed(created.sites, most=6)}"
        yield f"  p2pagent agent {file} NAME"
        yield f"The file expects the tables {listed(files, most=4)}; each site may change its own."
        return
    if created.topology.is_local:
        missing = "" if created.tables.tables else f", put {listed(files, most=4)} beside it, and"
        yield f"Next{missing}:"
        yield f"  p2pagent run {path}"
        return
    yield f"Next, give each machine {file} and its own table, and run there:"
    names = [*created.topology.relays, *created.sites]
    yield f"  p2pagent keygen NAME    # NAME: {listed(names, most=6)}"
    yield f"Put each public_key that it prints into every copy of {file}, and then run:"
    yield f"  p2pagent agent {file} NAME"
