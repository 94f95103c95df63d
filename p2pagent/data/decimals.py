"""Turning blocks of cells into numbers, under the one decimal mark that a file uses."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import cast

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.data.frame import Cell
from p2pagent.data.numerals import MARKS, cell_value, possible_marks
from p2pagent.data.source import Source, quoted

PlacedCell = tuple[int, str, Cell]  # with its row and its column

_SEPARATOR = "\x00"


class NumberReader:
    """Parses cells as numbers. The first cell that reads only one way settles the decimal mark.

    `scan` goes through the file's numeric cells from the top. Where commas separate the cells,
    `trust_point` lets a file in which every cell is like 1.234 pass.
    """

    def __init__(
        self, source: Source, scan: Callable[[], Iterable[PlacedCell]], trust_point: bool
    ) -> None:
        self.mark = source.decimal
        self._source = source
        self._scan = scan
        self._trust_point = trust_point

    def read(self, cells: list[Cell]) -> Floats:
        """The cells as numbers, with NaN for whatever is not one."""
        try:
            text = _SEPARATOR.join(cast(list[str], cells))
            all_text = True
        except TypeError:
            text = _SEPARATOR.join(cell for cell in cells if isinstance(cell, str))
            all_text = False
        if self.mark is None and any(mark in text for mark in MARKS):
            self.mark = self._find_mark()
        mark = self.mark or "."
        if "_" not in text:  # float() would read 2024_01 as a number.
            with suppress(ValueError):
                if mark == ".":
                    return np.fromiter(map(float, cells), float, len(cells))
                if all_text and "." not in text and text.count(_SEPARATOR) < len(cells):
                    return np.fromiter(map(float, text.replace(",", ".").split(_SEPARATOR)), float)
        values = {cell: cell_value(cell, mark) for cell in set(cells)}
        return np.fromiter(map(values.__getitem__, cells), float, len(cells))

    def _find_mark(self) -> str:
        ambiguous = None
        for row, column, cell in self._scan():
            if isinstance(cell, str) and ("." in cell or "," in cell):
                marks = possible_marks(cell)
                if len(marks) == 1:
                    return marks[0]
                if marks and not ambiguous and ("," in cell or not self._trust_point):
                    ambiguous = row, column, cell
        if ambiguous is None:
            return "."
        row, column, cell = ambiguous
        point, comma = (f"{cell_value(cell, mark):g}" for mark in MARKS)
        raise self._source.error(
            f"{quoted(cell)} may be {point} or {comma}; for {point} give "
            f"{self._source.setting('decimal', '.')}, for {comma} give "
            f"{self._source.setting('decimal', ',')}",
            row,
            column,
        )
