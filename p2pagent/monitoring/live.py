"""The progress view of `p2pagent run`: a live table on a terminal, and plain lines otherwise."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import TYPE_CHECKING, TextIO

from p2pagent.comm.interface import Event
from p2pagent.config import Network
from p2pagent.learning.curves import NETWORK_VALIDATION, VALIDATION
from p2pagent.monitoring.forecast import combined
from p2pagent.monitoring.log import progress_text, say
from p2pagent.monitoring.reporter import Report
from p2pagent.monitoring.screen import (
    duration,
    forecast_facts,
    line_interval,
    logged_facts,
    printable,
    size,
)
from p2pagent.monitoring.status import AgentStatus
from p2pagent.process.streams import is_behind
from p2pagent.results import Result

if TYPE_CHECKING:
    from rich.console import RenderableType

_LINES_PER_KIND = 5
_STARTUP_SECONDS = 2.0
_VALIDATIONS = VALIDATION, NETWORK_VALIDATION


class NetworkProgress:
    """The latest state and status of each agent."""

    def __init__(self, names: Sequence[str]) -> None:
        self.states = dict.fromkeys(names, "starting")
        self.statuses: dict[str, AgentStatus] = {}
        self._started = time.monotonic()
        self._shown: Counter[str] = Counter()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def update(self, name: str, report: Report) -> str | None:
        """Record a report, and return a line if it is worth showing."""
        if isinstance(report, AgentStatus):
            self.states[name], self.statuses[name] = report.phase, report
        elif isinstance(report, Result):
            self.states[name] = report.status
        else:
            if report.kind == "died":
                self.states[name] = "died"
            return self._line_for(name, report)
        return None

    def headline(self) -> str:
        statuses = self.statuses.values()
        gaps = [status.disagreement for status in statuses if status.disagreement is not None]
        states = Counter(self.states.values()).most_common()
        totals = progress_text(
            sum(status.steps for status in statuses),
            max(gaps, default=None),
            sum(status.sent_ip_bytes for status in statuses),
        )
        counts = ", ".join(f"{count} {state}" for state, count in states)
        analyses = [f"at {status.analysis}" for status in statuses if status.analysis]
        facts = ", ".join([totals, *logged_facts(self.logged()), *analyses[:1]])
        return f"{duration(self.seconds)}: {counts}; {facts}"

    def logged(self) -> dict[str, float]:
        """The sites' mean of the first figure that they log, and the network's validation."""
        figures = [status.logged for status in self.statuses.values()]
        own = (name for each in figures for name in each if name not in _VALIDATIONS)
        return {
            name: fmean(values)
            for name in (next(own, ""), NETWORK_VALIDATION)
            if (values := [each[name] for each in figures if name in each])
        }

    def outlook(self) -> list[str]:
        """The share done and the time left, going by the agents that are still at work."""
        working = [
            status.forecast
            for name, status in self.statuses.items()
            if self.states[name] in ("waiting", "training", "checking")
        ]
        return forecast_facts(combined(working))

    def _line_for(self, name: str, event: Event) -> str | None:
        """An event's line, if any. Agents often say the same, so each kind gets only a few."""
        held_up = event.kind == "waiting" and self.seconds > _STARTUP_SECONDS
        wanted = event.warning or held_up or event.kind in ("resumed", "moved")
        if not wanted or event.kind in ("done", "analysis", "doubt"):  # The summary has these.
            return None
        self._shown[event.kind] += 1
        if self._shown[event.kind] <= _LINES_PER_KIND or event.kind == "died":
            return f"{name}: {event.text}"
        return "... and more like these" if self._shown[event.kind] == _LINES_PER_KIND + 1 else None


class _LineView:
    def __init__(self, progress: NetworkProgress, stream: TextIO) -> None:
        self._progress = progress
        self._stream = stream
        self._due = 0.5

    def take(self, name: str, report: Report) -> None:
        if (line := self._progress.update(name, report)) is not None:
            say(line, self._stream)
        if (seconds := self._progress.seconds) >= self._due:
            self._due = seconds + line_interval(seconds)
            say(", ".join([self._progress.headline(), *self._progress.outlook()]), self._stream)


class _TableView:
    def __init__(self, progress: NetworkProgress, stream: TextIO) -> None:
        from rich.console import Console
        from rich.live import Live

        self._progress = progress
        self._stream = stream
        self._due = 0.0
        console = Console(file=stream, markup=False, emoji=False, highlight=False)
        self.live = Live(console=console, auto_refresh=False, transient=True)

    def take(self, name: str, report: Report) -> None:
        with contextlib.suppress(OSError):  # The terminal may be gone.
            if (line := self._progress.update(name, report)) is not None:
                self.live.console.print(line)
            if self._progress.seconds >= self._due and not is_behind(self._stream):
                self._due = self._progress.seconds + 0.2
                self.live.update(table_of(self._progress, self.live.console.height), refresh=True)


def table_of(progress: NetworkProgress, height: int) -> "RenderableType":
    from rich.console import Group
    from rich.table import Table
    from rich.text import Text

    table = Table("agent", "state", box=None, pad_edge=False)
    logged = [VALIDATION if name == NETWORK_VALIDATION else name for name in progress.logged()]
    gap = [printable(name) for name in logged] or ["disagreement"]
    for heading in ("links up", "steps", *gap, "sent", "received"):
        table.add_column(Text(heading), justify="right")
    names = list(progress.states)
    outlook = [Text(", ".join(facts))] if (facts := progress.outlook()) else []
    shown = names[: max(height - 4 - len(outlook), 1)]
    for name in shown:
        status = progress.statuses.get(name)
        table.add_row(
            Text(name), progress.states[name], *(_cells(status, logged) if status else ())
        )
    rest = [Text(f"and {len(names) - len(shown)} more")] if len(shown) < len(names) else []
    return Group(Text(progress.headline()), *outlook, table, *rest)


def _cells(status: AgentStatus, logged: Sequence[str]) -> tuple[str, ...]:
    links = status.links.values()
    figures = [f"{status.logged[name]:.4g}" if name in status.logged else "-" for name in logged]
    return (
        f"{sum(link.state == 'up' for link in links)}/{len(links)}",
        f"{status.steps:,}",
        *(figures or ["-" if status.disagreement is None else f"{status.disagreement:.1e}"]),
        size(status.sent_ip_bytes),
        size(sum(link.received.ip_bytes for link in links)),
    )


@contextlib.contextmanager
def watching(network: Network, stream: TextIO, live: bool) -> Iterator[_LineView | _TableView]:
    """Yield a view that takes the agents' reports: a table if `live`, else plain lines."""
    progress = NetworkProgress(list(network.agents))
    agents, links = len(network.agents), len(network.graph.edges)
    say(
        f"started {agents} agent{'s' * (agents != 1)} with {links} link{'s' * (links != 1)}", stream
    )
    if not live:
        yield _LineView(progress, stream)
        return
    view = _TableView(progress, stream)
    with view.live:
        yield view
