"""Each agent's distance from its final model, on a logarithmic axis."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from p2pagent.reports.markup import figure, picture, tag
from p2pagent.reports.page.axis import round_numbers
from p2pagent.results import Result, Sample

_WIDTH, _HEIGHT = 480, 280
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 462, 10, 238
_MOST_TICKS = 7

_Curve = list[tuple[float, float]]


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


@dataclass(frozen=True)
class _Axes:
    right: float
    lowest: int  # powers of ten
    highest: int

    @classmethod
    def around(cls, points: _Curve) -> "_Axes":
        across, distances = zip(*points, strict=True)
        lowest = math.floor(math.log10(min(distances)))
        return cls(max(across), lowest, max(math.ceil(math.log10(max(distances))), lowest + 1))

    def x(self, value: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * value / self.right

    def y(self, power: float) -> float:
        return _TOP + (_BOTTOM - _TOP) * (self.highest - power) / (self.highest - self.lowest)

    def grid(self) -> Iterator[Element]:
        stride = math.ceil((self.highest - self.lowest) / _MOST_TICKS)
        for power in range(self.highest, self.lowest - 1, -stride):
            y, label = self.y(power), f"{10**power:g}" if abs(power) < 3 else f"1e{power}"
            yield tag("line", x1=_LEFT, x2=_RIGHT, y1=y, y2=y, class_="grid")
            yield tag("text", label, x=_LEFT - 6, y=y + 4, text_anchor="end")
        for value in round_numbers(0, self.right, _MOST_TICKS):
            x = self.x(value)
            yield tag("line", x1=x, x2=x, y1=_TOP, y2=_BOTTOM, class_="grid")
            yield tag("text", f"{value:g}", x=x, y=_BOTTOM + 16, text_anchor="middle")


def _chart(results: Mapping[str, Result], title: str, across: Callable[[Sample], float]) -> Element:
    curves = {
        name: [(across(each), each.distance) for each in result.history if each.distance > 0]
        for name, result in results.items()
    }
    points = [point for curve in curves.values() for point in curve]
    if not points:
        return tag("p", "No agent recorded a change of its weights.", class_="empty")
    if max(points)[0] <= 0:
        return tag("p", f"No {title}.", class_="empty")
    axes = _Axes.around(points)
    lines = [_line(results[name], curve, axes) for name, curve in curves.items() if curve]
    return picture(
        f"distance against {title}",
        _WIDTH,
        _HEIGHT,
        *axes.grid(),
        tag("text", title, x=(_LEFT + _RIGHT) / 2, y=_HEIGHT - 6, text_anchor="middle"),
        tag("g", *lines, stroke_opacity=max(0.2, len(lines) ** -0.3)),
    )


def _line(result: Result, curve: _Curve, axes: _Axes) -> Element:
    """The first point is doubled, so that a lone one shows as a dot."""
    points = (f"{axes.x(x):.1f},{axes.y(math.log10(y)):.1f}" for x, y in [curve[0], *curve])
    title = tag("title", f"{result.agent}: {result.status}")
    return tag("polyline", title, points=" ".join(points), class_=result.status)
