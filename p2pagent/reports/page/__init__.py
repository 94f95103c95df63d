"""A finished run as one HTML page, which needs no other file, no network and no script."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from xml.etree.ElementTree import Element

from p2pagent.config.checks import listed
from p2pagent.errors import InputError
from p2pagent.learning.models.layout import Layout
from p2pagent.monitoring.screen import counted
from p2pagent.reports.coefficients import CoefficientTable
from p2pagent.reports.markup import document, html, table, tag
from p2pagent.reports.page.convergence import against_bytes, against_time
from p2pagent.reports.page.curves import learning_curves
from p2pagent.reports.page.forest import forest_plot
from p2pagent.reports.page.link_map import graph_of, link_map, link_table
from p2pagent.reports.page.overhead import overhead_bars
from p2pagent.reports.page.validation import validation_figures
from p2pagent.reports.scores import score_lines
from p2pagent.reports.study_tables import first_table
from p2pagent.reports.summary import Summary, agent_count, rows_notes, summarize
from p2pagent.results import Result
from p2pagent.results.model import best_result
from p2pagent.results.storage import MODEL_FILE

OPENING = "<!doctype html><!-- p2pagent report -->\n"

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_DESCRIBED = (
    "Quartiles are approximate. A figure is suppressed if it would tell of too few rows at a site, "
    "or of an identifier."
)
_SOURCES = {
    "kernel": "Bytes are from the kernel's counters.",
    "estimate": "IP bytes are estimated.",
    "simulated": "This run was simulated: its times and IP bytes are not measured.",
}


def render_page(results: Mapping[str, Result], title: str) -> str:
    summary, graph = summarize(None, results), graph_of(results)
    absent = [row.name for row in summary.agents if row.status == "absent"]
    progress = learning_curves(results) or [against_time(results), against_bytes(results)]
    figures = *progress, link_map(results, graph)
    return page(
        title,
        tag("h1", f"{title}: {_headline(results, absent)}"),
        *outcomes(results, absent),
        *(tag("p", text, class_="warning") for text in summary.caveats),
        tag("p", _facts(results, summary), class_="facts"),
        *(tag("p", line, class_="facts") for line in score_lines(summary.scores)),
        *result_tables(results),
        tag("main", *figures, overhead_bars(summary)),
        tag("h2", "Agents, and what each sent"),
        _summary_table(summary),
        *([link_table(results, graph)] if graph.edges else []),
    )


def page(title: str, *content: Element) -> str:
    body = html(*content)
    style = files(__package__).joinpath("style.css").read_text("utf-8")
    policy = tag("meta", http_equiv="Content-Security-Policy", content=_POLICY)
    return OPENING + document(f"{title} · p2pagent", style, body, policy)


def result_tables(results: Mapping[str, Result]) -> list[Element]:
    """The best result's description or coefficients, if it has any."""
    best = best_result(results.values())
    if best.study and (rows := best.study.description):
        by_group, by_site = (first_table(rows, each, best.study.by) for each in ("group", "site"))
        in_all = [table(by_group[0], by_group[1:])] if best.study.by else []
        of_sites = [table(by_site[0], by_site[1:])] * (len(by_site[0]) > 3 or not in_all)
        return [*in_all, *of_sites, tag("p", _DESCRIBED, class_="facts")]
    try:
        coefficients = forest_plot(CoefficientTable(best))
    except InputError:
        return []
    validation = best.study.validation if best.study else None
    return [coefficients, *(validation_figures(validation) if validation else ())]


def _summary_table(summary: Summary) -> Element:
    """The total comes first, as a hundred agents would push it out of sight."""
    total = summary.total.cells(summary.metric)
    shown = [title for title, cell in total.items() if cell]
    rows: list[list[str | Element]] = [
        [tag("b", summary.total.name), "", *(total[each] for each in shown)]
    ]
    for row in summary.agents:
        cells = {} if row.status == "absent" else row.cells(summary.metric)
        status = tag("span", row.status, class_=row.status)
        rows.append([row.name, status, *(cells.get(each, "") for each in shown)])
    return table(["agent", "status", *shown], rows)


def _headline(results: Mapping[str, Result], absent: Sequence[str]) -> str:
    counts = Counter([*(result.status for result in results.values()), *["absent"] * len(absent)])
    shown, count = counts.total(), agent_count(results)
    agents = counted(shown, "agent")
    if shown != count and (count or not absent):
        agents = f"{shown:,} of {count or 'its'} agents shown"
    if len(counts) == 1:
        return f"{agents}, {next(iter(counts))}"
    return f"{agents}, {', '.join(f'{count:,} {status}' for status, count in counts.most_common())}"


def outcomes(results: Mapping[str, Result], absent: Sequence[str]) -> Iterator[Element]:
    groups: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, result in results.items():
        groups[result.status, result.reason].append(name)
    for name in absent:
        groups["absent", "no result in this folder"].append(name)
    for (status, reason), names in groups.items():
        who = f" ({listed(names)})" if len(groups) > 1 else ""
        yield tag("p", tag("b", status, class_=status), f"{who}: {reason}.")


def _facts(results: Mapping[str, Result], summary: Summary) -> str:
    first = min(results.values(), key=lambda result: result.relay)
    classes = f". Classes: {listed([str(each) for each in first.classes])}" if first.classes else ""
    model = f"Loss: {first.loss}. Label: {first.label}{classes}. Features: {len(first.features):,}."
    model = _tensors(first) or (f"Formula: {first.design.formula}." if first.design else model)
    model = model if first.loss else "A description."
    sources = sorted({_SOURCES[result.wire.source] for result in results.values()})
    rows = rows_notes(list(results.values()), complete=summary.complete)
    return " ".join([model, *rows, *sources])


def _tensors(result: Result) -> str | None:
    """A description of the model, if that is the user's own program's."""
    if result.loss != "external":
        return None
    try:
        layout = Layout.parse(result.features)
    except ValueError:
        return None
    return (
        f"A model of {counted(layout.size, 'value')} in {counted(len(layout.tensors), 'tensor')}, "
        f"of which {layout.trained_size:,} trained from the start. "
        f"A site saves it as {MODEL_FILE}."
    )
