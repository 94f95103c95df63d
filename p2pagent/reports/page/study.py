"""A finished study as one page: its descriptions and models, the doubts, and then the traffic."""

from collections.abc import Iterator, Mapping, Sequence
from xml.etree.ElementTree import Element

from p2pagent.comm.interface import COMPLETE
from p2pagent.reports.markup import table, tag
from p2pagent.reports.page import outcomes, page, result_tables
from p2pagent.reports.page.convergence import against_bytes, against_time
from p2pagent.reports.page.link_map import graph_of, link_map
from p2pagent.reports.scores import score_lines
from p2pagent.reports.study_summary import StudyResults, StudySummary
from p2pagent.reports.summary import Summary, rows_notes
from p2pagent.results import Result
from p2pagent.results.model import best_result


def render_study(study: StudyResults, title: str) -> str:
    summary = StudySummary(None, study)
    lines = summary.table()
    body = [tag("h1", title), _table([line[:5] for line in lines])]
    for name, results in study.items():
        body.append(
            tag("section", *_analysis(name, results, summary.analyses[name]), class_="part")
        )
    doubts = [tag("li", f"{doubt}.") for doubt in summary.doubts()]
    found = tag("ul", *doubts, class_="warning") if doubts else tag("p", "The checks found none.")
    body.append(tag("section", tag("h2", "Doubts"), found, class_="part"))
    traffic = tag("h2", "Bytes and convergence"), _table([[*each[:2], *each[5:]] for each in lines])
    body.append(tag("section", *traffic, *_convergence(study, summary), class_="part"))
    return page(title, *body)


def _table(lines: Sequence[Sequence[str]]) -> Element:
    return table(lines[0], lines[1:])


def _analysis(name: str, results: Mapping[str, Result], summary: Summary) -> Iterator[Element]:
    best = best_result(results.values())
    yield tag("h2", name)
    if best.design:
        yield tag("p", tag("code", best.design.formula))
    if best.study and best.study.subset:
        yield tag("p", "Rows with ", tag("code", best.study.subset))
    if summary.total.status not in COMPLETE:
        yield from outcomes(results, [row.name for row in summary.agents if row.status == "absent"])
    facts = [*rows_notes(list(results.values()), complete=summary.complete)]
    yield tag("p", " ".join([*facts, *score_lines(summary.scores)]), class_="facts")
    yield from result_tables(results)


def _convergence(study: StudyResults, summary: StudySummary) -> Iterator[Element]:
    whose = {name for results in study.values() for name in results}
    if not all(each.complete for each in summary.analyses.values()):
        yield tag("p", f"These are of {', '.join(sorted(whose))} alone.", class_="facts")
    for name, results in study.items():
        if any(result.history for result in results.values()):
            figures = against_time(results), against_bytes(results)
            charts = tag("main", *figures, link_map(results, graph_of(results)))
            yield tag("details", tag("summary", name), charts)
