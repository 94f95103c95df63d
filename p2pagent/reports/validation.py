"""A model's validation as a table, for a terminal, a CSV file or the page."""

from p2pagent.data import text_cell
from p2pagent.data.delimited import csv_bytes
from p2pagent.results.schema import Validation

_USUAL = "auc", "brier", "calibration_intercept", "calibration_slope"
_TITLES = {"auc": "AUC", "brier": "Brier", "r2": "R²"}


def _figures(validation: Validation) -> list[str]:
    names = dict.fromkeys(name for row in validation.rows for name in row.figures)
    return [*filter(names.__contains__, _USUAL), *(name for name in names if name not in _USUAL)]


def validation_csv(validation: Validation) -> bytes:
    names = list(dict.fromkeys([*_USUAL, *_figures(validation)]))
    has_note = any(row.note for row in validation.rows)
    lines = (
        [text_cell(row.site), row.rows, *map(row.figures.get, names), *[row.note] * has_note]
        for row in validation.rows
    )
    return csv_bytes([["site", "rows", *names, *["note"] * has_note]]) + csv_bytes(lines)


def validation_table(validation: Validation) -> list[list[str]]:
    """A header and its lines."""
    names = _figures(validation)
    lines = [["site", "rows", *(_TITLES.get(name, name.replace("_", " ")) for name in names)]]
    for row in validation.rows:
        # What rounding leaves of a zero would look like a finding.
        figures = (
            f"{round(row.figures[n], 9) + 0:.4g}" if n in row.figures else "-" for n in names
        )
        lines.append([row.site or "all", f"{row.rows:,}" if row.rows else "-", *figures])
    return lines


def validation_remark(validation: Validation) -> str:
    if validation.method == "leave-one-site-out":
        return "Each site's rows are scored by the model of all other sites."
    if validation.is_held_out:
        return "The model is scored on the held-out rows."
    return (
        "The model is scored on its own training rows, which flatters it; data.holdout keeps some."
    )
