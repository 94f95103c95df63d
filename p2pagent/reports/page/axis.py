"""The axes of a chart: where they have ticks, and the frame of a line chart."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from p2pagent.reports.markup import picture, tag

MOST_TICKS = 7
_WIDTH, _HEIGHT = 480, 280
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 462, 10, 238


def round_numbers(low: float, high: float, most: int = MOST_TICKS) -> list[float]:
    """Multiples of 1, 2 or 5 times a power of ten, with at most `most` steps in the range."""
    unit = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(unit * each for each in (1, 2, 5, 10, 20) if (high - low) / (unit * each) <= most)
    return [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


@dataclass(frozen=True)
class LineChart:
    """It runs from `left` to `right`, and from `low` to `high`."""

    right: float
    low: float
    high: float
    left: float = 0.0

    def x(self, value: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (value - self.left) / (self.right - self.left)

    def y(self, value: float) -> float:
        return _TOP + (_BOTTOM - _TOP) * (self.high - value) / (self.high - self.low)

    def line(self, title: str, points: Iterable[tuple[float, float]], style: str) -> Element:
        """The first point is doubled, so that a lone one shows as a dot."""
        places = [f"{self.x(x):.1f},{self.y(y):.1f}" for x, y in points]
        path = " ".join([places[0], *places])
        return tag("polyline", tag("title", title), points=path, class_=style)

    def picture(
        self,
        name: str,
        across: str,
        x_ticks: Mapping[float, str],
        y_ticks: Mapping[float, str],
        *shapes: Element,
    ) -> Element:
        """Of `name` against `across`."""
        grid = [tag("text", across, x=(_LEFT + _RIGHT) / 2, y=_HEIGHT - 6, text_anchor="middle")]
        for value, label in y_ticks.items():
            y = self.y(value)
            grid.append(tag("line", x1=_LEFT, x2=_RIGHT, y1=y, y2=y, class_="grid"))
            grid.append(tag("text", label, x=_LEFT - 6, y=y + 4, text_anchor="end"))
        for value, label in x_ticks.items():
            x = self.x(value)
            grid.append(tag("line", x1=x, x2=x, y1=_TOP, y2=_BOTTOM, class_="grid"))
            grid.append(tag("text", label, x=x, y=_BOTTOM + 16, text_anchor="middle"))
        return picture(f"{name} against {across}", _WIDTH, _HEIGHT, *grid, *shapes)
