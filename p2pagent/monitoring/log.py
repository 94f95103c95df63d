"""One agent's log: plain lines, or one JSON object a line."""

import json
import os
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import TextIO

from p2pagent.comm.interface import Event
from p2pagent.config import Network
from p2pagent.data import Shard
from p2pagent.data.row_terms import why_dropped
from p2pagent.monitoring.screen import counted, duration, forecast_facts, logged_facts, size
from p2pagent.monitoring.status import AgentStatus
from p2pagent.process.output_queue import dropped_text
from p2pagent.results import Result
from p2pagent.results.recorder import scoring_warning

FORMAT_VERSION = 1

_PROGRESS_SECONDS = 5.0


class AgentLog:
    def __init__(self, name: str, stream: TextIO, as_json: bool) -> None:
        self._name = name
        self._stream = stream
        self._as_json = as_json
        self._progress_due = _PROGRESS_SECONDS
        self._steps = 0
        self._done_text = ""

    def event(self, event: Event, **details: object) -> None:
        if event.kind == "done":
            self._done_text = event.text
        say(self._line(event, details), self._stream)

    def dropped_line(self, count: int) -> str:
        """The line that stands in the log for `count` dropped ones."""
        return self._line(Event("dropped", dropped_text(count), warning=True), {"lines": count})

    def status(self, status: AgentStatus) -> None:
        """Log progress every few seconds, as long as the agent takes steps."""
        if status.seconds < self._progress_due or status.steps == self._steps:
            return
        self._progress_due, self._steps = status.seconds + _PROGRESS_SECONDS, status.steps
        sent = status.sent_ip_bytes
        totals = progress_text(status.steps, status.disagreement, sent)
        facts = [*logged_facts(status.logged), *forecast_facts(status.forecast)]
        self.event(
            Event("progress", ", ".join([totals, *facts])),
            steps=status.steps,
            disagreement=status.disagreement,
            sent_ip_bytes=sent,
            **({"logged": status.logged} if status.logged else {}),
            share_done=status.share_done,
            seconds_left=status.seconds_left,
        )

    def result(self, result: Result) -> None:
        sent = result.wire.sent
        if not self._done_text.startswith(result.status):  # The agent logged no outcome.
            self.event(Event("done", f"{result.status}: {result.reason}", warning=True))
        if warning := scoring_warning(result):
            self.event(warning)
        text = (
            f"exiting after {counted(result.steps, 'step')} in {duration(result.seconds)}; "
            f"sent {counted(sent.messages, 'message')}, {size(sent.ip_bytes)}"
        )
        self.event(
            Event("exit", text),
            status=result.status,
            missing=result.missing,
            steps=result.steps,
            sent_ip_bytes=sent.ip_bytes,
        )

    def _line(self, event: Event, details: Mapping[str, object]) -> str:
        now = datetime.now().astimezone()
        if not self._as_json:
            return f"{now:%H:%M:%S} {self._name}: {'warning: ' * event.warning}{event.text}"
        record = {
            "version": FORMAT_VERSION,
            "time": now.isoformat(timespec="milliseconds"),
            "agent": self._name,
            "level": "warning" if event.warning else "info",
            "event": event.kind,
            "neighbor": event.neighbor,
            "text": event.text,
        }
        return json.dumps({**record, **details})


def rows_events(
    network: Network, shard: Shard, weights: int, min_count: int | None
) -> Iterator[Event]:
    if not (rows := len(shard.train.targets)):
        return
    used = counted(rows, "row")
    if network.data.missing != "refuse" or shard.dropped:
        yield Event("rows", f"training on {used}; {shard.dropped:,} {why_dropped(network.data)}")
    if rows < weights and min_count is None and len(network.agents) > 1:
        text = (
            f"it has {used} for {weights:,} weights, so what it sends may give rows away to "
            "its neighbors; `p2pagent agent --min-count 3` would refuse to"
        )
        yield Event("few_rows", text, warning=True)


def progress_text(steps: int, disagreement: float | None, sent: int) -> str:
    gap = "" if disagreement is None else f", disagreement {disagreement:.1e}"
    return f"{counted(steps, 'step')}{gap}, {size(sent)} sent"


def say(line: str, stream: TextIO) -> None:
    """Print a line, whatever the encoding, and although the pipe is closed or the disk is full."""
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(f"{line}\n".encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except BrokenPipeError:  # Or the flush at exit would fail too, and change the exit code.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    except (OSError, ValueError):  # A user's own loss may have closed the stream.
        pass
