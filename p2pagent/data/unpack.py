"""A program that prints the rows of a Parquet file or a workbook, one JSON list a line.

It runs as a short-lived child, and imports nothing of p2pagent. Arrow alone would take an agent
past its memory target, and a damaged file can make either library abort the process.
"""

import json
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

_BATCH_CELLS = 100_000


def parquet_rows(path: str) -> Iterator[Iterable[object]]:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(path)
    names = file.schema_arrow.names
    kept = [at for at, name in enumerate(names) if not name.startswith("__index_level_")]
    yield [names[at] for at in kept]
    for batch in file.iter_batches(1 + _BATCH_CELLS // len(names), use_threads=False):
        columns = (batch.column(at) for at in kept)
        # Nanoseconds do not fit Python's datetime, and a time is only ever text to us.
        timeless = (c.cast("string") if "[ns" in str(c.type) else c for c in columns)
        yield from zip(*(column.to_pylist() for column in timeless), strict=True)


def sheet_names(path: str) -> Iterator[Iterable[object]]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with Path(path).open("rb") as file:
        sheets = CalamineWorkbook.from_filelike(file).sheets_metadata
    yield [sheet.name for sheet in sheets if sheet.typ == SheetTypeEnum.WorkSheet]


def sheet_rows(path: str, name: str) -> Iterator[Iterable[object]]:
    from python_calamine import CalamineWorkbook

    with Path(path).open("rb") as file:
        sheet = CalamineWorkbook.from_filelike(file).get_sheet_by_name(name)
    if sheet.start is not None:
        margin = [""] * sheet.start[1]  # The library keeps empty rows above, but no columns.
        yield from ([*margin, *row] for row in sheet.iter_rows())


def _cell(value: object) -> object:
    if isinstance(value, str | float | int):
        return value
    return "" if value is None else str(value)


if __name__ == "__main__":
    for row in globals()[sys.argv[1]](*sys.argv[2:]):
        print(json.dumps([_cell(value) for value in row]))
