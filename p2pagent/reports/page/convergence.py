"""Each agent's distance from its final model, on a logarithmic axis."""

import math
from collections.abc import Callable, Mapping
from xml.etree.ElementTree import Element

from p2pagent.reports.markup import figure, tag
from p2pagent.reports.page.axis import MOST_TICKS, LineChart, round_numbers
from p2pagent.results import Result, Sample


def against_time(results: Mapping[str, Result]) -> Element:
    simulated = any(result.simulated for result in results.values())
    unit = "simulated seconds" if simulated else "seconds"
    return figure(
        "Convergence against time",
        "A line per agent: the distance of its weights from those that it ended with.",
        _chart(results, f"{unit} since the agent started", lambda sample: sample.seconds),
    )


def against_bytes(results: Mapping[str, Result]) -> Element:
    most = max(result.wire.sent.ip_bytes for result in results.values())
    unit, scale = ("MB", 1e6) if most >= 2e6 else ("kB", 1e3)
    return figure(
        "Convergence against bytes",
        "The same distances, against all that the agent had sent by then.",
        _chart(results, f"{unit} sent by the agent", lambda sample: sample.ip_bytes / scale),
    )


def _chart(results: Mapping[str, Result], title: str, across: Callable[[Sample], float]) -> Element:
    curves = {
        name: [(across(s), math.log10(s.distance)) for s in result.history if s.distance > 0]
        for name, result in results.items()
    }
    points = [point for curve in curves.values() for point in curve]
    if not points:
        return tag("p", "No agent recorded a change of its weights.", class_="empty")
    if (right := max(points)[0]) <= 0:
        return tag("p", f"No {title}.", class_="empty")
    lowest = math.floor(min(power for _, power in points))
    highest = max(math.ceil(max(power for _, power in points)), lowest + 1)
    chart = LineChart(right, lowest, highest)
    lines = [
        chart.line(f"{name}: {results[name].status}", curve, results[name].status)
        for name, curve in curves.items()
        if curve
    ]
    powers = range(highest, lowest - 1, -math.ceil((highest - lowest) / MOST_TICKS))
    return chart.picture(
        "distance",
        title,
        {value: f"{value:g}" for value in round_numbers(0, right)},
        {power: f"{10**power:g}" if abs(power) < 3 else f"1e{power}" for power in powers},
        tag("g", *lines, stroke_opacity=max(0.2, len(lines) ** -0.3)),
    )
