"""Finding the header among the first rows of a table, below any title, or that there is none."""

from collections.abc import Sequence

from p2pagent.config.names import name_key
from p2pagent.data.columns import Columns
from p2pagent.data.frame import Cell, Row, as_text
from p2pagent.data.header_evidence import weigh
from p2pagent.data.numerals import possible_marks
from p2pagent.data.source import Origin, TableError, all_quoted

HEAD_ROWS = 50
HEAD_CELLS = 20_000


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
    count = _words if most else _filled
    return max(tied, key=lambda position: count(head[position][1])), most


def split_header(origin: Origin, head: Sequence[Row], columns: Columns) -> tuple[list[str], int]:
    """The columns' names, and the position in `head` at which the data starts."""
    position, found = locate_header(head, columns)
    if not (columns.expected or columns.are_optional):
        return _split_optional_header(origin, head, position)
    rows, top = [cells for _, cells in head], _below_title(head)
    if columns.names is not None and _keys(rows[top]) <= {"", *map(name_key, columns.names)}:
        return _header_at(rows, top)
    wordiest = max(range(len(rows)), key=lambda at: _words(rows[at]))
    for at in dict.fromkeys((position if found else wordiest, top)):
        evidence = weigh(rows, at, columns)
        if evidence.is_header and (evidence.has_expected or columns.names is None):
            if found:
                _refuse_data_above(origin, head, at)
            return _header_at(rows, at)
        if evidence.is_certain:
            raise origin.error(
                "is a header, but has none of the given names of the columns; leave those out, "
                "or delete this row",
                head[at][0],
            )
    return _given_names(origin, head[top:], columns), top


def _header_at(rows: Sequence[Sequence[Cell]], position: int) -> tuple[list[str], int]:
    """R's write.table gives its first column, of row names, no cell in the header."""
    names, below = [as_text(cell) for cell in rows[position]], rows[position + 1 :]
    if len(below) > 1 and all(len(row) == len(names) + 1 and _filled(row[-1:]) for row in below):
        firsts = [as_text(row[0]) for row in below]
        are_numbers = firsts[:2] == ["1", "2"] and all(map(str.isdecimal, firsts))
        if len(set(firsts)) == len(firsts) and (are_numbers or _words(firsts) == len(firsts)):
            names.insert(0, "")
    return names, position + 1


def _below_title(head: Sequence[Row]) -> int:
    """The position of the first row that is more than a line of text above a wider table."""
    is_wide = max(len(cells) for _, cells in head) > 1
    is_title = (is_wide and len(cells) == _words(cells) == 1 for _, cells in head)
    return next(at for at, yes in enumerate(is_title) if not yes)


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
            f"above, or give {origin.setting('columns', ['NAME', '...'])}; if this row is the "
            "header, give its very names there"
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
            f"{all_quoted(columns.names, most=6)}; give a name for each",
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
