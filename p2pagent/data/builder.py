"""From rows and blocks to a frame, so that few cells are ever Python objects at once."""

import itertools
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.data.bad_cells import (
    MOST_LONG_NUMBERS,
    describe_cell,
    describe_text_columns,
    is_gap,
    is_text,
    is_totals_row,
    long_numbers,
    warn_of_collision,
)
from p2pagent.data.blocks import Block, HeaderPositions
from p2pagent.data.columns import Columns, TextColumnsError, match_columns
from p2pagent.data.decimals import NumberReader, PlacedCell
from p2pagent.data.frame import (
    Cell,
    Frame,
    LabeledNumber,
    MergedRow,
    Row,
    TextColumn,
    TextColumnBuilder,
    as_text,
)
from p2pagent.data.header import is_blank
from p2pagent.data.numerals import possible_marks
from p2pagent.data.source import Setting, Source, quoted

CellsOf = Callable[[int], Sequence[Cell]]  # a column's cells in some rows, by its position


class FrameBuilder:
    """Checks the rows below a header, and collects their numbers and texts."""

    def __init__(self, source: Source, columns: Columns, names: list[str], is_typed: bool) -> None:
        source.check_size(1, len(names))
        if odd := next((name for name in names if "\0" in name), None):
            raise source.error(f"the name {quoted(odd)} holds a zero byte; save the table again")
        self._source, self._columns, self._names = source, columns, names
        self._positions = positions = match_columns(source, names, columns)
        self._target = positions.label if columns.numeric_label else None
        self._numeric = [*positions.features, *([] if self._target is None else [self._target])]
        label = None if columns.numeric_label else positions.label
        as_texts = (label, positions.group, *positions.categories)
        self._texts = {at: TextColumnBuilder(names[at]) for at in as_texts if at is not None}
        self._with_text: set[int] = set()
        self._own_gaps = columns.gaps.with_own_codes([names[at] for at in self._numeric])
        self._is_typed = is_typed
        self._value_labels: dict[int, dict[float, str]] = {}
        self._with_plain_numbers: set[int] = set()
        self._width = max(at for at, name in enumerate(names) if name) + 1
        passed_over = columns.features is not None or "" in columns.ignore
        self._unnamed = [] if passed_over else [at for at in range(self._width) if not names[at]]
        self._nameless = [*self._unnamed, *range(self._width, len(names))]
        numeric = np.array(self._numeric, np.int64)
        self._layout = HeaderPositions(names, numeric, [*self._texts, *self._nameless])
        self._rows, self._targets, self._row_numbers = array("d"), array("d"), array("q")
        self._last: Callable[[], list[Cell]] = list  # gives the last row
        self._long: dict[int, list[str]] = {}

    def numeric_cells(self, rows: Iterable[Row]) -> Iterator[PlacedCell]:
        for number, cells in rows:
            self._check_shape(number, cells)
            yield from ((number, self._names[at], cells[at]) for at in self._numeric)

    def add_block(self, block: Block, numbers: NumberReader) -> None:
        """The same as `add_rows` of its rows, which is left to find any fault in their shape."""
        if block.parse(self._layout, numbers.mark) and all(
            is_blank(cell) for at in self._nameless for cell in set(block.column(at))
        ):
            values = block.values(self._layout.numeric, numbers)
            self._add(
                np.arange(block.row_numbers.start, block.row_numbers.stop), values, block.column
            )
            self._last = lambda: block.rows[-1][1]
        else:
            self.add_rows(block.rows, numbers)

    def add_rows(self, rows: list[Row], numbers: NumberReader) -> None:
        for number, cells in rows:
            if len(cells) != self._width or self._unnamed:
                self._check_shape(number, cells)
            if cells == self._names:
                raise self._source.row_error("repeats the header; delete this row", number)
            if isinstance(cells, MergedRow):
                self._refuse_merged(number, cells, not self._row_numbers and number == rows[0][0])
        cells_of_numbers = [cells[at] for _, cells in rows for at in self._numeric]
        values = numbers.read(cells_of_numbers).reshape(len(rows), len(self._numeric))
        row_numbers = np.array([number for number, _ in rows])
        self._add(row_numbers, values, lambda at: [row[at] for _, row in rows])
        self._last = lambda: rows[-1][1]
        if self._is_typed:
            self._note_value_labels(cells_of_numbers, values)

    def _add(self, row_numbers: Integers, values: Floats, cells_of: CellsOf) -> None:
        """Takes the values of the numeric columns, and turns their missing codes into NaN."""
        values[:] = self._columns.gaps.mark(values)
        for column, gaps in self._own_gaps.items():
            values[:, column] = gaps.mark(values[:, column])
        if not np.isfinite(values).all():
            self._check_others(row_numbers, values, cells_of)
            if self._with_text and self._columns.stops_at_text and not self._row_numbers:
                raise TextColumnsError(*(self._names[at] for at in sorted(self._with_text)))
        for column, rows in long_numbers(values).items():
            at = self._numeric[column]
            long = self._long.setdefault(at, [])
            if room := MOST_LONG_NUMBERS - len(long):
                cells = cells_of(at)
                long += (as_text(cells[row]) for row in rows[:room])
        count = len(self._positions.features)
        self._rows.frombytes(values[:, :count].tobytes())
        self._targets.frombytes(values[:, count:].tobytes())
        self._row_numbers.frombytes(row_numbers.tobytes())
        for at, texts in self._texts.items():
            texts.add(cells_of(at))
        self._source.check_size(len(self._row_numbers), count + len(self._positions.categories))

    def finish(self, decimal: str | None) -> Frame:
        if not self._row_numbers:
            raise self._source.error("has a header but no rows; add the data")
        for at, long in sorted(self._long.items()):
            warn_of_collision(self._source, self._names[at], long)
        positions = self._positions
        rows = np.frombuffer(self._rows).reshape(len(self._row_numbers), len(positions.features))
        targets = None if self._target is None else np.frombuffer(self._targets)
        if is_totals_row(self._last(), rows, targets):
            raise self._source.row_error("sums the rows above it; delete it", self._row_numbers[-1])
        texts: dict[int | None, TextColumn] = {
            at: each.finish() for at, each in self._texts.items()
        }
        with_text = self._with_text
        if self._columns.finds_text:  # A column counts as text if all its numbers have labels.
            with_text |= self._value_labels.keys() - self._with_plain_numbers - {self._target}
        return Frame(
            features=tuple(self._names[at] for at in positions.features),
            rows=rows,
            row_numbers=np.frombuffer(self._row_numbers, np.int64),
            targets=targets,
            labels=texts.get(positions.label),
            groups=texts.get(positions.group),
            categories=tuple(texts[at] for at in positions.categories),
            ignored=positions.ignored,
            with_text=tuple(self._names[at] for at in sorted(with_text)),
            header=tuple(self._names),
            decimal=decimal,
            value_labels={self._names[at]: own for at, own in self._value_labels.items()},
        )

    def _check_shape(self, number: int, cells: list[Cell]) -> None:
        if len(cells) < self._width:
            raise self._source.row_error(
                f"the row ends here, with {len(cells)} of the header's {self._width} cells; "
                "complete the row, or delete it",
                number,
                self._names[len(cells)],
            )
        for at in range(self._width, len(cells)):
            if not is_blank(cells[at]):
                raise self._source.row_error(
                    f"{quoted(cells[at])} stands in column {at + 1}, past the header's last name; "
                    "name that column, or put quotes around a cell that holds the delimiter",
                    number,
                )
        for at in self._unnamed:
            if not is_blank(cells[at]):
                leave_out = self._source.setting("ignore", [*self._columns.ignore, ""])
                raise self._source.error(
                    f"column {at + 1} holds {quoted(cells[at])} but has no name; name it, or "
                    f"leave it out with {leave_out}",
                    number,
                    fix=Setting("ignore", ("",)),
                )

    def _refuse_merged(self, number: int, cells: MergedRow, is_first: bool) -> None:
        """A value that spans columns may hold for each, or for the first alone."""
        if is_first and cells.continues_above:
            problem = "is merged with the header; put all names in one row, and delete this one"
            raise self._source.row_error(problem, number)
        for at, value in cells.covered.items():
            name = self._names[at] if at < self._width else ""
            if name and self._columns.reads(name) and not self._columns.gaps.of(name).holds(value):
                problem = f"the cell is merged with {quoted(value)} on its left; unmerge them"
                raise self._source.row_error(f"{problem}, and fill in each", number, name)

    def _note_value_labels(self, cells: list[Cell], values: Floats) -> None:
        is_plain = ~np.isnan(values)
        if LabeledNumber in map(type, cells):
            is_labeled = np.reshape([type(cell) is LabeledNumber for cell in cells], values.shape)
            is_labeled &= is_plain
            is_plain &= ~is_labeled
            for column in np.flatnonzero(is_labeled.any(axis=0)):
                labeled = itertools.compress(
                    cells[column :: values.shape[1]], is_labeled[:, column]
                )
                own = self._value_labels.setdefault(self._numeric[column], {})
                own.update((float(cell), str(as_text(cell))) for cell in set(labeled))
        self._with_plain_numbers.update(np.compress(is_plain.any(axis=0), self._numeric).tolist())

    def _check_others(self, row_numbers: Integers, values: Floats, cells_of: CellsOf) -> None:
        """Refuses the first cell that is no number, unless it is a gap or text, and may be."""
        columns, is_other, refused = self._columns, ~np.isfinite(values), []
        for column in np.flatnonzero(is_other.any(axis=0)).tolist():
            at, gaps = self._numeric[column], self._own_gaps.get(column, columns.gaps)
            cells, rows = cells_of(at), np.flatnonzero(is_other[:, column]).tolist()
            others = [cells[row] for row in rows]
            for cell in dict.fromkeys(others):
                if columns.finds_text and at != self._target and is_text(gaps, cell):
                    self._with_text.add(at)
                elif not (columns.keeps_gaps and is_gap(gaps, cell)):
                    refused.append((rows[others.index(cell)], column))
                    break
        if refused:
            row, column = min(refused)
            at = self._numeric[column]
            problem = self._describe(cells_of, row, at)
            raise self._source.row_error(problem, int(row_numbers[row]), self._names[at])
        values[is_other] = np.nan  # All have the same bits, for the digest.

    def _describe(self, cells_of: CellsOf, row: int, at: int) -> str:
        """What is wrong with a cell. The first rows also tell which columns hold only text."""
        columns, cells = self._columns, cells_of(at)

        def is_textual(each: int) -> bool:
            gaps, own = columns.gaps.of(self._names[each]), cells_of(each)
            return not any(map(possible_marks, own)) and any(is_text(gaps, cell) for cell in own)

        if len(cells) > 1 and not self._row_numbers and not columns.finds_text:
            textual = [self._names[each] for each in filter(is_textual, self._positions.features)]
            if self._names[at] in textual:
                return describe_text_columns(self._source, columns, cells[row], textual)
        return describe_cell(self._source, columns, self._names[at], cells[row])
