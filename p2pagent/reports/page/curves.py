"""The figures that the sites' training loops logged, against their steps."""

from collections.abc import Iterable, Mapping
from xml.etree.ElementTree import Element

from p2pagent.learning.curves import NETWORK_VALIDATION, VALIDATION, Points
from p2pagent.reports.markup import figure, shortened, tag
from p2pagent.reports.page.axis import MOST_TICKS, LineChart, round_numbers
from p2pagent.results import Result

_COLORS = 6
_MEAN = "weighted mean"


def learning_curves(results: Mapping[str, Result]) -> list[Element]:
    """A figure for each name, with a line for each site."""
    styles = site_styles(results, _MEAN)
    by_name: dict[str, dict[str, Points]] = {}
    for site, result in results.items():
        for name, points in result.curves.items():
            by_name.setdefault(name, {})[site] = points
    if means := by_name.pop(NETWORK_VALIDATION, None):
        by_name.setdefault(VALIDATION, {})[_MEAN] = max(means.values(), key=len)
    return [
        _figure(name, {site: points for site, points in lines.items() if points}, styles)
        for name, lines in by_name.items()
        if any(lines.values())
    ]


def _figure(name: str, lines: Mapping[str, Points], styles: Mapping[str, str]) -> Element:
    caption = "As each site logged it. A point of a long curve is the mean of several values."
    if name == VALIDATION:
        caption = "The common model's score at each site. The mean ends on the saved model's."
    return figure(f"{name} by site", caption, _chart(name, lines, styles), *legend(lines, styles))


def site_styles(sites: Iterable[str], whole: str) -> dict[str, str]:
    """The CSS class of each site's line, and of the line for all."""
    return {site: f"site{at % _COLORS}" for at, site in enumerate(sorted(sites))} | {whole: "mean"}


def legend(names: Iterable[str], styles: Mapping[str, str]) -> list[Element]:
    """None where colors repeat."""
    keys = [tag("span", shortened(name, 16), class_=f"key {styles[name]}") for name in names]
    return [tag("p", *keys)] if len(styles) <= _COLORS + 1 else []


def _chart(name: str, lines: Mapping[str, Points], styles: Mapping[str, str]) -> Element:
    every = [point for points in lines.values() for point in points]
    steps, values = [step for step, _ in every], [value for _, value in every]
    margin = 0.03 * (max(values) - min(values)) or max(0.1 * abs(values[0]), 1e-9)
    last, low, high = max(*steps, 1), min(values) - margin, max(values) + margin
    chart = LineChart(last, low, high)
    return chart.picture(
        name,
        "the site's steps",
        {step: f"{step:,.0f}" for step in round_numbers(0, last, min(MOST_TICKS, last))},
        {value: f"{value:.4g}" for value in round_numbers(low, high)},
        *(chart.line(site, points, f"curve {styles[site]}") for site, points in lines.items()),
    )
