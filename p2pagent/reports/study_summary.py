"""The summary of a finished study: a line for each analysis, and what a reader should know."""

import json
from collections.abc import Iterator, Mapping

from p2pagent.comm.interface import COMPLETE
from p2pagent.config import Network
from p2pagent.monitoring.screen import size
from p2pagent.monitoring.text_table import aligned, printable
from p2pagent.reports.summary import WORST_FIRST, Summary, summarize
from p2pagent.results import Result

StudyResults = Mapping[str, Mapping[str, Result]]  # by analysis, and then by agent


def by_analysis(results: Mapping[str, Result]) -> dict[str, dict[str, Result]]:
    """Each analysis' results, from the agents' results for a whole study."""
    found: dict[str, dict[str, Result]] = {}
    for agent, whole in results.items():
        for analysis, result in (whole.analyses or {"": whole}).items():
            found.setdefault(analysis, {})[agent] = result
    return found


class StudySummary:
    def __init__(self, network: Network | None, study: StudyResults) -> None:
        names = [*study, *(network.analyses if network else ())]
        self._study = {name: study.get(name, {}) for name in names}
        self.analyses = {name: summarize(network, own) for name, own in self._study.items()}
        statuses = (each.total.status for each in self.analyses.values())
        self.status = min(statuses, key=WORST_FIRST.index)
        self.exit_code = min({each.exit_code for each in self.analyses.values()} - {0}, default=0)

    def json(self) -> str:
        analyses = {name: json.loads(each.json()) for name, each in self.analyses.items()}
        head = {"version": 1, "status": self.status, "exit_code": self.exit_code}
        return json.dumps(head | {"analyses": analyses}, indent=1)

    def table(self) -> list[list[str]]:
        lines = [["analysis", "status", "rows", "dropped", "score", "seconds", "IP bytes"]]
        return lines + [[name, *_cells(each)] for name, each in self.analyses.items()]

    def text(self) -> str:
        notes = [*self.failures(), *(f"check: {doubt}." for doubt in self.doubts())]
        if not all(each.complete for each in self.analyses.values()):
            notes.append("The bytes are only those of the agents whose results are here.")
        return "\n".join([*aligned(self.table(), 2), *[""] * bool(notes), *map(printable, notes)])

    def failures(self) -> Iterator[str]:
        """Each different reason. A site's own has more detail than the others'."""
        for name, summary in self.analyses.items():
            if summary.total.status not in COMPLETE:
                ends = (r for r in self._study[name].values() if r.status not in COMPLETE)
                reasons = dict.fromkeys(f"{name}: {each.status}: {each.reason}." for each in ends)
                yield from reasons or [f"{name}: an agent has left no result."]

    def doubts(self) -> Iterator[str]:
        """Each once, with the analyses that it came up in."""
        found: dict[str, dict[str, None]] = {}
        for name, results in self._study.items():
            for doubt in (d for each in results.values() if each.study for d in each.study.doubts):
                found.setdefault(doubt, {})[name] = None
        yield from (f"{doubt} ({', '.join(names)})" for doubt, names in found.items())


def _cells(summary: Summary) -> list[str]:
    total = summary.total
    rows = [f"{total.rows_used:,}", f"{total.rows_dropped:,}"] if total.rows_used else ["-", "-"]
    value = total.train if total.test is None else total.test
    score = f"{'held-out ' * (total.test is not None)}{summary.metric} {value or 0:.4g}"
    timing = f"{total.seconds:.2f}", size(total.ip_bytes)
    return [total.status, *rows, "-" if value is None else score, *timing]
