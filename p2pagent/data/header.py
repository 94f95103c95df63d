"""Finding the header among the first rows of a table, below any title."""

from collections.abc import Sequence

from p2pagent.data.columns import Columns
from p2pagent.data.frame import Cell, Row, as_text
from p2pagent.data.numerals import possible_marks
from p2pagent.data.source import Origin
from p2pagent.data.table import name_key

HEAD_ROWS = 50
HEAD_CELLS = 20_000


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip()


def locate_header(head: Sequence[Row], columns: Columns) -> tuple[int, int]:
    """The position in `head` of the row most like a header, and how many expected names it has."""
    expected = set(map(name_key, columns.expected))
    found = [len(expected & {name_key(as_text(cell)) for cell in cells}) for _, cells in head]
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
    number, cells = head[position]
    if not found and not _words(cells):
        raise origin.error("holds numbers, not a header; add a row of column names above", number)
    for above, others in head[:position] if found else ():
        if _filled(others) >= _filled(cells) and _words(others) < _filled(others):
            raise origin.error(
                f"looks like data, but stands above the header in row {number}; move or delete it",
                above,
            )
    return [as_text(cell) for cell in cells], position + 1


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
