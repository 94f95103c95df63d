"""Finding the header among the first rows of a table, below any title, or that there is none."""

from collections.abc import Sequence

import numpy as np

from p2pagent.config.checks import listed
from p2pagent.config.names import name_key
from p2pagent.data.columns import Columns
from p2pagent.data.frame import Cell, Row, as_text
from p2pagent.data.numerals import cell_value, possible_marks
from p2pagent.data.source import Origin, TableError, quoted

HEAD_ROWS = 50
HEAD_CELLS = 20_000

_FALLING_BY_CHANCE = 6  # steps, in a row of measurements


class NoHeaderError(TableError):
    """A table starts with data, and no names were given."""

    row: int
    cells: list[str]


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip()


def locate_header(head: Sequence[Row], columns: Columns) -> tuple[int, int]:
    """The position in `head` of the row most like a header, and how many expected names it has."""
    expected = set(map(name_key, columns.expected))
    found = [len(expected & _keys(cells)) for _, cells in head]
    most = max(found)
    tied = [position for position, count in enumerate(found) if count == most]
    if len(tied) == 1:
        return tied[0], most
    # A line such as "Label: diagnosis" above the header has fewer words than the header.
    weigh = _words if most else _filled
    return max(tied, key=lambda position: weigh(head[position][1])), most


def split_header(origin: Origin, head: Sequence[Row], columns: Columns) -> tuple[list[str], int]:
    """The columns' names, and the position in `head` at which the data starts."""
    position, found = locate_header(head, columns)
    if not columns.expected:
        return _split_optional_header(origin, head, position)
    top = _below_title(head)
    if columns.names is not None and _keys(head[top][1]) <= {"", *map(name_key, columns.names)}:
        return _header_at(head, top)
    wordiest = max(range(len(head)), key=lambda at: _words(head[at][1]))
    for at in dict.fromkeys((position if found else wordiest, top)):
        if _is_header([cells for _, cells in head], at, columns):
            if columns.names is not None and not found:
                break
            if found:
                _refuse_data_above(origin, head, at)
            return _header_at(head, at)
    return _given_names(origin, head[top:], columns), top


def _header_at(head: Sequence[Row], position: int) -> tuple[list[str], int]:
    return [as_text(cell) for cell in head[position][1]], position + 1


def _below_title(head: Sequence[Row]) -> int:
    """The position of the first row that is more than a line of text above a wider table."""
    is_wide = max(_filled(cells) for _, cells in head) > 2
    is_title = (is_wide and _filled(cells) == _words(cells) == 1 for _, cells in head)
    return next(at for at, yes in enumerate(is_title) if not yes)


def _is_header(rows: Sequence[Sequence[Cell]], position: int, columns: Columns) -> bool:
    """Whether a row names the cells below it, and is not one of their kind.

    A name stands above numbers, or above other texts; a level comes again. Names that are numbers,
    such as years, are distinct, and whole or in order.
    """
    cells, below = rows[position], rows[position + 1 :]
    numbers, over_numbers, over_texts, recurring = [], set(), set(), 0
    for at, cell in enumerate(cells):
        if marks := possible_marks(cell):
            numbers.append(cell_value(cell, marks[0]))
        elif not columns.gaps.holds(cell):
            key = name_key(as_text(cell))
            others = [row[at] for row in below if at < len(row) and not columns.gaps.holds(row[at])]
            if 2 * _words(others) < len(others):
                over_numbers.add(key)
            elif key in _keys(others):
                recurring += 1
            else:
                over_texts.add(key)
    expected = set(map(name_key, columns.expected))
    if over_numbers & expected or len(over_numbers) > max(len(numbers) - 1, recurring - 1, 0):
        return True
    is_below_data = any(_filled(row) >= _filled(cells) for row in rows[:position])
    if is_below_data or recurring >= max(len(over_texts), 1):
        return False
    steps = np.diff(numbers)
    in_order = bool((steps > 0).all() or (len(steps) > _FALLING_BY_CHANCE and (steps < 0).all()))
    if over_texts & expected:
        return in_order or len({int(n) for n in numbers if n == int(n)}) == len(numbers)
    is_progression = len(numbers) > 2 and in_order and len(set(steps)) == 1
    return is_progression or (bool(over_texts) and not numbers)


def _refuse_data_above(origin: Origin, head: Sequence[Row], position: int) -> None:
    number, cells = head[position]
    for above, others in head[:position]:
        if _filled(others) >= _filled(cells) and _words(others) < _filled(others):
            raise origin.row_error(
                f"looks like data, but stands above the header in row {number}; move or delete it",
                above,
            )


def _given_names(origin: Origin, data: Sequence[Row], columns: Columns) -> list[str]:
    """The names for a table without a header. Rows to predict may lack the label."""
    number, first = data[0]
    width = max(at + 1 for _, cells in data for at, cell in enumerate(cells) if not is_blank(cell))
    width = min(width, len(first))
    if columns.names is None:
        error = NoHeaderError(
            f"{origin.path}, row {number}: holds data, not a header; add a row of column names "
            f"above, or give {origin.setting('columns', ['NAME', '...'])}"
        )
        error.path = origin.path
        error.row, error.cells = number, [as_text(cell) for cell in first[:width]]
        raise error
    names = list(columns.names)
    if columns.optional_label and width < len(names) > len(first):
        names = [name for name in names if name_key(name) != name_key(columns.label or "")]
    if not width <= len(names) <= len(first):
        raise origin.error(
            f"has no header, and {width} columns for the {len(columns.names)} names "
            f"{listed([quoted(name) for name in columns.names], most=6)}; give a name for each",
            number,
        )
    return names


def _keys(cells: Sequence[Cell]) -> set[str]:
    return {name_key(as_text(cell)) for cell in cells}


def _split_optional_header(
    origin: Origin, head: Sequence[Row], widest: int
) -> tuple[list[str], int]:
    """With no name to look for, the data starts at the first row that holds a number."""
    has_number = (_words(cells) < _filled(cells) for _, cells in head)
    start = next((position for position, yes in enumerate(has_number) if yes), widest + 1)
    if start:
        return [as_text(cell) for cell in head[start - 1][1]], start
    number, cells = head[0]
    if len(head) > 1 < len(cells) and all(as_text(c) == str(i) for i, c in enumerate(cells)):
        raise origin.error("may be data or a header; put a header of words in the top row", number)
    return ["" if is_blank(cell) else f"x{i}" for i, cell in enumerate(cells)], 0


def _filled(cells: Sequence[Cell]) -> int:
    return sum(not is_blank(cell) for cell in cells)


def _words(cells: Sequence[Cell]) -> int:
    return sum(not is_blank(cell) and not possible_marks(cell) for cell in cells)
