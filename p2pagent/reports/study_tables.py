"""An analysis' tables: as the CSV files beside its result, and as people read a description."""

from collections.abc import Iterator, Sequence

from p2pagent.data import text_cell
from p2pagent.data.delimited import csv_bytes
from p2pagent.errors import InputError
from p2pagent.reports.coefficients import CoefficientTable
from p2pagent.reports.joint_tests import JointTest, joint_tests
from p2pagent.reports.validation import validation_csv
from p2pagent.results import Result
from p2pagent.results.schema import SUPPRESSED, DescriptionRow

TABLE_FILES = "description.csv", "coefficients.csv", "joint_tests.csv", "validation.csv"
_DESCRIPTION, _COEFFICIENTS, _JOINT_TESTS, _VALIDATION = TABLE_FILES


def table_files(result: Result) -> dict[str, bytes]:
    if result.study and (rows := result.study.description) is not None:
        lines = ([text_cell(c) if isinstance(c, str) else c for _, c in row] for row in rows)
        return {_DESCRIPTION: csv_bytes([DescriptionRow.model_fields]) + csv_bytes(lines)}
    try:
        files = {_COEFFICIENTS: CoefficientTable(result).csv()}
    except InputError:
        return {}
    if tests := [[text_cell(term), *figures] for term, *figures in joint_tests(result)]:
        files[_JOINT_TESTS] = csv_bytes([JointTest._fields]) + csv_bytes(tests)
    if result.study and result.study.validation:
        files[_VALIDATION] = validation_csv(result.study.validation)
    return files


def first_table(rows: Sequence[DescriptionRow], across: str, by: str | None) -> list[list[str]]:
    """A header and its lines, with a column for all rows and one for each "group" or "site"."""
    other = "site" if across == "group" else "group"
    rows = [row for row in rows if not getattr(row, other)]
    columns = list(dict.fromkeys(getattr(row, across) for row in rows))
    cells = {(row.variable, row.level, getattr(row, across)): row for row in rows}
    titles = [f"{by}={each}" if across == "group" else each for each in columns[1:]]
    lines = [["variable", "", "all", *titles]]
    for name in dict.fromkeys(row.variable for row in rows):
        wholes = [cells.get((name, "", column)) for column in columns]
        own = list(_lines(wholes))
        for level in (r.level for r in rows if r.variable == name and not getattr(r, across)):
            parts = [cells.get((name, level, column)) for column in columns]
            own += [[level, *map(_share, parts, wholes)]] if level else []
        lines += [[name * (at == 0), *line] for at, line in enumerate(own)]
    return lines


def _lines(cells: Sequence[DescriptionRow | None]) -> Iterator[list[str]]:
    def line(title: str, form: str, *keys: str) -> list[str]:
        figures = ([getattr(cell, key, None) for key in keys] for cell in cells)
        return [title, *(_shown(form, each) for each in figures)]

    has_gaps = any(cell and cell.missing for cell in cells)
    yield line("n (missing)", "{} ({})", "n", "missing") if has_gaps else line("n", "{}", "n")
    if any(cell and cell.mean is not None for cell in cells):
        yield line("mean (sd)", "{} ({})", "mean", "sd")
        yield line("median [q1, q3]", "{} [{}, {}]", "median", "q1", "q3")


def _shown(form: str, figures: Sequence[float | str | None]) -> str:
    if SUPPRESSED in figures:
        return SUPPRESSED
    return "" if figures[0] is None else form.format(*map(_number, figures))


def _number(value: float | str | None) -> str:
    if not isinstance(value, float):
        return "-" if value is None else f"{value:,}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def _share(level: DescriptionRow | None, whole: DescriptionRow | None) -> str:
    if level is None:
        return ""
    if isinstance(level.n, str):
        return level.n
    if whole is not None and isinstance(whole.n, int) and whole.n > 0:
        return f"{level.n:,} ({level.n / whole.n:.1%})"
    return f"{level.n:,}"
