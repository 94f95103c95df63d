"""The responses of more than one column, checked: times with events, and successes in trials.

The rows have no gaps in these columns. Each function raises `SiteError` for the first bad row.
"""

from collections.abc import Callable, Sequence

import numpy as np

from p2pagent.arrays import Booleans, Floats, Integers
from p2pagent.config.expressions import Expression
from p2pagent.data.evaluation import evaluate
from p2pagent.data.frame import TextColumn, as_text
from p2pagent.data.site_description import Levels
from p2pagent.data.source import quoted
from p2pagent.data.variables import Variables, as_numbers, as_texts
from p2pagent.limits import MAX_COUNT


def events_of(event: Expression, rows: Variables) -> Floats:
    column = evaluate(event, rows)
    values = as_numbers(column, rows.decimal)

    def problem(at: int) -> str:
        cell = column.values[column.codes[at]] if isinstance(column, TextColumn) else values[at]
        value = quoted(cell) if np.isnan(values[at]) else as_text(float(values[at]))
        return (
            f"the event is {value}, but must be 1, or 0 if the row is censored; correct it, or "
            f"name the value that is an event, as in Surv(time, {event.text} == {value})"
        )

    fault = f"an event that is not 0 or 1 (write {event.text} == VALUE for another coding)"
    _refuse(rows, (values != 0) & (values != 1), event, problem, fault)
    return values


def times_of(time: Expression, rows: Variables) -> Floats:
    times = rows.numbers(evaluate(time, rows))

    def problem(at: int) -> str:
        return (
            f"the time is {times[at]:g}, but must be 0 or more; correct it, or list it among the "
            "missing codes if it stands for a gap"
        )

    _refuse(rows, times < 0, time, problem, "a time below 0")
    return times


def successes_and_trials(label: Expression, name: str, rows: Variables) -> tuple[Floats, Floats]:
    of_trials = Expression.column(name)
    successes, trials = (rows.numbers(evaluate(each, rows)) for each in (label, of_trials))
    for source, counts in ((label, successes), (of_trials, trials)):
        _refuse_non_counts(rows, source, counts)

    def problem(at: int) -> str:
        return (
            f"{successes[at]:g} successes are more than the {trials[at]:g} trials in "
            f"{quoted(name)}; correct the row, and count the successes among the trials"
        )

    _refuse(rows, successes > trials, label, problem, "more successes than trials")
    return successes, trials


def _refuse_non_counts(rows: Variables, source: Expression, counts: Floats) -> None:
    def problem(at: int) -> str:
        return f"{counts[at]:g} is no count; successes and trials are whole numbers from 0 up"

    is_bad = (counts < 0) | (counts > MAX_COUNT) | (counts % 1 > 0)
    _refuse(rows, is_bad, source, problem, "a number that is no count")


def clusters_of(name: str, rows: Variables) -> Integers:
    """A number for each value. Identifiers match only as they are written."""
    texts = as_texts(name, evaluate(Expression.column(name), rows))
    return np.unique(texts.values, return_inverse=True)[1][texts.codes]


def groups_of(sources: Sequence[Expression], rows: Variables) -> Integers | None:
    """A number for each combination of their values. Texts match as levels do."""
    if not sources:
        return None
    columns = (evaluate(each, rows) for each in sources)
    keys = [Levels.of(c, rows.decimal).codes if isinstance(c, TextColumn) else c for c in columns]
    return np.unique(np.column_stack(keys) + 0.0, axis=0, return_inverse=True)[1].ravel()


def _refuse(
    rows: Variables, bad: Booleans, source: Expression, problem: Callable[[int], str], fault: str
) -> None:
    if bad.any():
        cause = f"{quoted(source.text)} in its table has {fault}"
        raise rows.error(problem(int(bad.argmax())), bad, source.columns[0], cause)
