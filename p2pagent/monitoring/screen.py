"""The screen of `p2pagent status`, and counts, durations and sizes as text."""

import time
from collections.abc import Mapping

from p2pagent.monitoring.forecast import Forecast
from p2pagent.monitoring.status import AgentStatus, LinkStatus
from p2pagent.monitoring.text_table import aligned

_STATES = {"unseen": "down (never seen)", "up": "up", "away": "down", "lost": "down (given up)"}
_HEADER = ("neighbor", "address", "link", "last heard", "level", "sent", "received", "bad")


def status_screen(status: AgentStatus) -> str:
    facts = [status.phase, f"{counted(status.steps, 'step')} in {duration(status.seconds)}"]
    if status.disagreement is not None:
        facts.append(f"disagreement {status.disagreement:.1e}")
    if status.refusals:
        facts.append(counted(status.refusals, "refusal"))
    where = f", at {status.analysis}" if status.analysis else ""
    lines = [f"{status.agent}{where}: {', '.join(facts)}"]
    if status.logged:
        lines.append(f"  {', '.join(logged_facts(status.logged))}")
    if not status.is_stale and (outlook := forecast_facts(status.forecast)):
        lines.append(f"  {', '.join(outlook)}")
    if status.is_stale:
        silence = duration(time.time() - status.updated_at)
        lines.append(f"  NOT RUNNING: killed or frozen {silence} ago. This is its last state.")
    rows = [_row(neighbor, link, status.seconds) for neighbor, link in status.links.items()]
    if rows:
        lines += [f"  {line}" for line in aligned([_HEADER, *rows], texts=len(_HEADER))]
    return "\n".join(lines)


def _row(neighbor: str, link: LinkStatus, now: float) -> tuple[str, ...]:
    return (
        neighbor,
        link.address or "dials in",
        _STATES[link.state],
        "never" if link.heard_at is None else f"{duration(now - link.heard_at)} ago",
        "-" if link.level is None else f"{link.level:.1e}",
        size(link.sent.ip_bytes),
        size(link.received.ip_bytes),
        str(link.bad_frames),
    )


def forecast_facts(forecast: Forecast) -> list[str]:
    """What is known of "40% done" and "about 3 min left"."""
    share, left = forecast
    facts = [] if share is None else [f"{share:.0%} done"]
    if left is not None:
        rounded = f"{max(left, 1):.0f} s" if left < 120 else duration(left)
        facts.append(f"about {rounded} left")
    return facts


def logged_facts(logged: Mapping[str, float]) -> list[str]:
    return [f"{printable(name)} {value:.4g}" for name, value in logged.items()]


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def line_interval(seconds: float) -> float:
    """The time to the next progress line, which grows with the run."""
    return min(max(seconds / 4, 1.0), 30.0)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def size(count: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= scale:
            return f"{count / scale:.1f} {unit}"
    return f"{count:.0f} B"
