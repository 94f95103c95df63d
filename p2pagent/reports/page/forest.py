"""The model's coefficients as a table, with a forest plot in its last column."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from p2pagent.reports.coefficients import CoefficientTable, Term
from p2pagent.reports.markup import figure, shortened, table, tag
from p2pagent.reports.page.axis import round_numbers

_MOST_TICKS = 5
_MARGIN = 8  # percent of the plot's width, on each side
_LONGEST_NAME = 36
_DECADE = math.log(10)


def forest_plot(coefficients: CoefficientTable) -> Element:
    terms, ratio = coefficients.shown(), coefficients.ratio
    axis = _Axis.around([term for term in terms if not term.is_intercept], is_ratio=bool(ratio))
    cells = [coefficients.cells(term) for term in terms]
    rows: list[list[str | Element]] = [
        [_name(term), *list(row.values())[1:], _strip(*axis.grid(), *_marks(term, axis))]
        for term, row in zip(terms, cells, strict=True)
    ]
    rows.append([*[""] * len(cells[0]), _strip(*axis.labels())])
    scale = f"{ratio}s, on a logarithmic axis" if ratio else "estimates"
    intervals = ", with their 95% intervals" if coefficients.has_intervals else ""
    caption = [*coefficients.remarks(), f"The forest plot shows the {scale}{intervals}."]
    plot = table([*cells[0], "forest plot"], rows)
    warnings = [tag("p", text, class_="warning") for text in coefficients.warnings()]
    header, *tests = coefficients.joint_tests()
    joint = [tag("div", table(header, tests), class_="tests")] if tests else []
    content = figure("Coefficients", " ".join(caption), *warnings, plot, *joint)
    return tag("section", content, class_="forest")


@dataclass(frozen=True)
class _Axis:
    """A range of coefficients around 0. It may be labeled with their exponentials."""

    low: float
    high: float
    is_ratio: bool

    @classmethod
    def around(cls, terms: Sequence[Term], *, is_ratio: bool) -> "_Axis":
        keys = "estimate", "lower", "upper"
        values = [0.0, *(term.figures.get(key, 0.0) for term in terms for key in keys)]
        low, high = min(values), max(values)
        return cls(low, high, is_ratio) if 1e-9 < high - low < 1e300 else cls(-1, 1, is_ratio)

    def x(self, value: float) -> str:
        return f"{_MARGIN + (100 - 2 * _MARGIN) * (value - self.low) / (self.high - self.low):.1f}%"

    def _ticks(self) -> dict[float, str]:
        low, high = self.low, self.high
        if not self.is_ratio:
            return {value: f"{value:g}" for value in round_numbers(low, high, _MOST_TICKS)}
        if high - low > 3 * _DECADE:
            powers = round_numbers(low / _DECADE, high / _DECADE, _MOST_TICKS)
            return {
                power * _DECADE: f"{10**power:g}" if abs(power) < 4 else f"1e{power:.0f}"
                for power in powers
                if power % 1 == 0
            }
        digits = (1, 3) if high - low > 1.8 * _DECADE else (1, 2, 5)
        ratios = [digit * 10.0**power for power in range(-3, 4) for digit in digits]
        if high - low < 0.7 * _DECADE:
            ratios = [1.0, *round_numbers(math.exp(low), math.exp(high), _MOST_TICKS)]
        return {math.log(each): f"{each:.10g}" for each in ratios if low <= math.log(each) <= high}

    def grid(self) -> Iterator[Element]:
        for value in self._ticks():
            kind = "null" if abs(value) < 1e-12 else "grid"
            yield tag("line", x1=self.x(value), x2=self.x(value), y1=0, y2="100%", class_=kind)

    def labels(self) -> Iterator[Element]:
        for value, text in self._ticks().items():
            yield tag("text", text, x=self.x(value), y=15, text_anchor="middle")


def _name(term: Term) -> Element:
    return tag("span", shortened(term.name, _LONGEST_NAME), title=term.name)


def _strip(*shapes: Element) -> Element:
    """One row's part of the plot. The cells beside it hold the same figures as text."""
    return tag("svg", *shapes, aria_hidden="true")


def _marks(term: Term, axis: _Axis) -> Iterator[Element]:
    figures = {} if term.is_intercept else term.figures
    if "lower" in figures:
        left, right = axis.x(figures["lower"]), axis.x(figures["upper"])
        yield tag("line", x1=left, x2=right, y1="50%", y2="50%", class_="interval")
    if figures:
        yield tag("circle", cx=axis.x(figures["estimate"]), cy="50%", r=3.5)
