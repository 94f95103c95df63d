"""From arrays to a frame: those of an NPZ file, of an svmlight file, or of the caller."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from p2pagent.arrays import Floats, Integers, Rows, SparseRows, dense, is_sparse
from p2pagent.data.bad_cells import (
    describe_cell,
    describe_text_columns,
    is_gap,
    is_text,
    long_numbers,
    warn_of_collision,
)
from p2pagent.data.columns import ColumnPositions, Columns, match_columns
from p2pagent.data.frame import Frame, TextColumn, TextColumnBuilder
from p2pagent.data.gaps import GapSpellings
from p2pagent.data.numerals import cell_value
from p2pagent.data.source import Origin, quoted
from p2pagent.data.sparse import columns_not_finite, rows_from_scipy, take_columns
from p2pagent.data.table import column_number, numbered_names

Array = NDArray[Any]


@dataclass(frozen=True)
class Arrays:
    """A table whose columns are those of `matrix`, and then `vectors`."""

    matrix: "Array | SparseRows"
    names: Sequence[str] | None  # None stands for x0, x1 and so on.
    vectors: Mapping[str, Array]
    row_numbers: Integers | None = None
    first_index: int = 0  # the number of the first column, where they have no names
    stored_as: DTypeLike | None = None  # the type of the cells, before they became `matrix`
    column_types: Mapping[int, DTypeLike] = field(default_factory=dict)  # where theirs differs

    @property
    def own_types(self) -> dict[int, DTypeLike]:
        """The types of the columns that may differ from the matrix in that."""
        vectors = enumerate(self.vectors.values(), start=self.matrix.shape[1])
        return {**self.column_types, **{at: vector.dtype for at, vector in vectors}}

    def column(self, at: int) -> Array:
        if at >= (width := int(self.matrix.shape[1])):
            return list(self.vectors.values())[at - width]
        return dense(self.matrix[:, [at]])[:, 0]


def arrays_of(
    origin: Origin,
    rows: Any,
    names: list[str] | None,
    vectors: Mapping[str, Array],
    columns: Columns | None = None,
) -> Arrays:
    """A caller's rows. A data frame's own names come before `names`."""
    header = getattr(rows, "columns", None)
    if header is not None and all(isinstance(each, str) for each in header):
        names = list(header)
    if is_sparse(rows):
        return Arrays(rows_from_scipy(origin, rows), names, vectors, stored_as=rows.dtype)
    if not hasattr(rows, "isetitem") or len(set(rows.dtypes)) < 2:
        return Arrays(as_array(origin, rows), names, vectors)
    # One type for all the columns of a pandas frame would hide what each was.
    rows, types = rows.copy(deep=False), {}
    for at, own in enumerate(rows.dtypes):
        name = names[at] if names and at < len(names) else None
        if columns and name and not columns.reads(name) and own.kind not in "biuf":
            rows.isetitem(at, None)
        elif own.kind in "iu" and (rows.iloc[:, at].astype(float).abs() >= 2**53).any():
            rows.isetitem(at, rows.iloc[:, at].astype(object))
        else:
            types[at] = np.asarray(rows.iloc[:0, at]).dtype
    return Arrays(as_array(origin, rows), names, vectors, column_types=types)


def as_array(origin: Origin, values: Any) -> Array:
    if np.ma.isMaskedArray(values):
        is_narrow = values.dtype.char in "ef"  # Its missing codes match by that type.
        gap = np.array(np.nan, values.dtype) if is_narrow else np.array(None)
        values = np.where(np.ma.getmaskarray(values), gap, values)
    try:
        return np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except ValueError:
        raise origin.error("the rows differ in length; give each the same columns") from None


def read_arrays(origin: Origin, arrays: Arrays, columns: Columns) -> Frame:
    _check_shapes(origin, arrays)
    count, width = arrays.matrix.shape
    columns.check_width(width)
    span = range(arrays.first_index, arrays.first_index + width)
    own = numbered_names(span) if arrays.names is None else tuple(arrays.names)
    names = (*own, *arrays.vectors)
    if _needs_no_matching(arrays, own, columns):
        positions, features = ColumnPositions(range(width), width, None, ()), own
    else:
        positions = match_columns(origin, names, columns)
        features = tuple(names[at] for at in positions.features)
    row_numbers = np.arange(1, count + 1) if arrays.row_numbers is None else arrays.row_numbers

    with_text: list[str] = []
    matrix_type, own_types = arrays.stored_as or arrays.matrix.dtype, arrays.own_types

    def gaps_of(at: int) -> GapSpellings:
        return columns.gaps.of(names[at]).stored_as(own_types.get(at, matrix_type))

    def cells_of(at: int, rows: Integers | slice = slice(None)) -> Iterator[str]:
        cells, code_of = arrays.column(at)[rows], gaps_of(at).code_of
        return map(_cell, map(code_of.get, cells, cells) if code_of else cells)

    def numbers(values: Rows, chosen: Sequence[int], chosen_names: Sequence[str]) -> Rows:
        """Refuses a cell that is no number, unless it is a gap or text, and may be."""
        own = set(columns.gaps.with_own_codes(chosen_names))
        if columns.gaps.numbers:
            own.update(column for column, at in enumerate(chosen) if at in own_types)
        own_gaps = {column: gaps_of(chosen[column]) for column in own}
        values = _with_gaps_marked(origin, values, columns.gaps.stored_as(matrix_type), own_gaps)
        if isinstance(values, np.ndarray):
            for column, rows in long_numbers(values).items():
                warn_of_collision(origin, chosen_names[column], cells_of(chosen[column], rows))
        for column in columns_not_finite(values):
            at, is_odd = chosen[column], ~np.isfinite(dense(values[:, [column]])[:, 0])
            gaps, rows, is_feature = gaps_of(at), np.flatnonzero(is_odd), at != positions.label
            odd = list(cells_of(at, rows))
            for cell in dict.fromkeys(odd):
                if columns.finds_text and is_feature and is_text(gaps, cell):
                    with_text.append(names[at])
                elif not (columns.keeps_gaps and is_gap(gaps, cell)):
                    problem = describe_cell(origin, columns, names[at], cell)
                    if is_feature and is_odd.all() and is_text(gaps, cell):
                        problem = describe_text_columns(origin, columns, cell, [names[at]])
                    raise origin.error(problem, int(row_numbers[rows[odd.index(cell)]]), names[at])
        return values

    def texts(at: int) -> TextColumn:
        builder = TextColumnBuilder(names[at])
        builder.add(list(cells_of(at)))
        return builder.finish()

    rows = numbers(_gather(arrays, positions.features), positions.features, features)
    label, group = positions.label, positions.group
    targets = None
    if label is not None and columns.numeric_label:
        column = _floats(arrays.column(label))[:, None]
        targets = dense(numbers(column, [label], [names[label]]))[:, 0]
    return Frame(
        features=features,
        rows=rows,
        row_numbers=row_numbers,
        targets=targets,
        labels=None if label is None or columns.numeric_label else texts(label),
        groups=None if group is None else texts(group),
        categories=tuple(map(texts, positions.categories)),
        ignored=positions.ignored,
        with_text=tuple(dict.fromkeys(with_text)),
        header=() if arrays.names is None else names,
        decimal=".",
        span=span if arrays.names is None and is_sparse(arrays.matrix) else None,
    )


def _with_gaps_marked(
    origin: Origin, rows: Rows, gaps: GapSpellings, own_gaps: Mapping[int, GapSpellings]
) -> Rows:
    """With NaN for the missing codes of the table, and for those of single columns."""
    if not (gaps.numbers or own_gaps):
        return rows
    marked = rows.copy() if is_sparse(rows) or not gaps.numbers else gaps.mark(dense(rows))
    if isinstance(marked, np.ndarray):
        for column, own in own_gaps.items():
            marked[:, column] = own.mark(dense(rows)[:, column])
        return marked
    if any(0 in each.numbers for each in (gaps, *own_gaps.values())):
        raise origin.error("is sparse, so 0 cannot stand for a gap; give other missing values")
    values = marked.data
    marked.data = np.array(gaps.mark(values))
    for column, own in own_gaps.items():
        entries = marked.indices == column
        marked.data[entries] = own.mark(values[entries])
    return marked


def _check_shapes(origin: Origin, arrays: Arrays) -> None:
    shape = arrays.matrix.shape
    if len(shape) != 2 or not shape[0]:
        raise origin.error(f"X has shape {shape}; give it one or more rows, and a column a feature")
    if not is_sparse(arrays.matrix):  # Sparse rows were checked as they were made.
        origin.check_size(shape[0], shape[1])
    if arrays.names is not None and len(arrays.names) != shape[1]:
        raise origin.error(f"X has {shape[1]} columns but {len(arrays.names)} names; give one each")
    if arrays.names is not None and not all(map(str.strip, arrays.names)):
        raise origin.error("a column of X has an empty name; name every column")
    for name, vector in arrays.vectors.items():
        if vector.shape != shape[:1]:
            raise origin.error(
                f"{quoted(name)} has shape {vector.shape}, but X has {shape[0]} rows; "
                "give it one value a row"
            )


def _needs_no_matching(arrays: Arrays, own: tuple[str, ...], columns: Columns) -> bool:
    """Whether the matrix is the features, as it stands. A million names are slow to match."""
    numbered = arrays.names is None and column_number(columns.label or "") is None
    has_others = bool(columns.ignore or columns.group or columns.categories)
    takes_all = columns.features in (None, own) and list(arrays.vectors) == [columns.label]
    return bool(own) and numbered and takes_all and not has_others


def _gather(arrays: Arrays, positions: Sequence[int]) -> Rows:
    matrix, width = arrays.matrix, arrays.matrix.shape[1]
    if not positions:
        return np.zeros((matrix.shape[0], 0))
    if positions == range(width) or positions == list(range(width)):
        return _floats(matrix) if isinstance(matrix, np.ndarray) else matrix
    if not isinstance(matrix, np.ndarray):
        more = list(map(_floats, arrays.vectors.values())) if max(positions) >= width else []
        return take_columns(matrix, more, list(positions))
    if max(positions) >= width:
        return np.column_stack([_floats(arrays.column(at)) for at in positions])
    return _floats(matrix[:, list(positions)])


def _floats(values: Array) -> Floats:
    """Whatever is not a real number comes out as NaN."""
    if values.dtype.kind in "biuf":
        return np.ascontiguousarray(values, dtype=float)
    return np.array([_float(value) for value in values.flat]).reshape(values.shape)


def _float(value: object) -> float:
    if isinstance(value, float):
        return value
    text = _cell(value)
    return math.nan if "," in text else cell_value(text, ".")


def _cell(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None or str(value) == "NaT" else str(value)
