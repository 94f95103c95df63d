"""A model's validation: its table, and the calibration plot."""

from xml.etree.ElementTree import Element

from p2pagent.reports.markup import figure, table, tag
from p2pagent.reports.page.axis import LineChart, round_numbers
from p2pagent.reports.page.curves import legend, site_styles
from p2pagent.reports.validation import validation_remark, validation_table
from p2pagent.results.schema import Validation

_ALL = "all sites"
_CAPTION = (
    "The mean outcome against the mean prediction, by tenths of all rows. A calibrated model lies "
    "on the diagonal. Tenths with too few rows are joined or left out."
)


def validation_figures(validation: Validation) -> list[Element]:
    header, *lines = validation_table(validation)
    figures = [figure("Validation", validation_remark(validation), table(header, lines))]
    return (
        [*figures, tag("main", _calibration(validation), tag("div"))]
        if validation.curves
        else figures
    )


def _calibration(validation: Validation) -> Element:
    curves = {site or _ALL: points for site, points in reversed(validation.curves.items())}
    values = [v for own in curves.values() for p in own for v in (p.predicted, p.observed)]
    margin = 0.04 * (max(values) - min(values)) or max(0.1 * abs(values[0]), 1e-9)
    low, high = min(values) - margin, max(values) + margin
    chart = LineChart(high, low, high, left=low)
    styles = site_styles(validation.curves.keys() - {""}, _ALL)
    ticks = {value: f"{value:.4g}" for value in round_numbers(low, high)}
    lines = [
        chart.line(site, [(p.predicted, p.observed) for p in own], f"curve {styles[site]}")
        for site, own in curves.items()
    ]
    diagonal = chart.line("calibrated", [(low, low), (high, high)], "null diagonal")
    plot = chart.picture("observed", "predicted", ticks, ticks, diagonal, *lines)
    return figure("Calibration", _CAPTION, plot, *legend(styles, styles))
