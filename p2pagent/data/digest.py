"""A hash of a table's numbers."""

import hashlib

import numpy as np

from p2pagent.arrays import dense_blocks
from p2pagent.data.table import Table
from p2pagent.limits import MAX_DATA_CELLS


def digest_rows(table: Table, *, as_dense: bool = False) -> str:
    """SHA-256 of the rows, and then of the table's vectors, as little-endian float64.

    Sparse rows count as their shape, row starts and columns (int64), and then their values. With
    `as_dense` they count cell by cell, unless no dense table could be that large.
    """
    digest, rows = hashlib.sha256(), table.rows
    if isinstance(rows, np.ndarray) or (
        as_dense and rows.shape[0] * rows.shape[1] <= MAX_DATA_CELLS
    ):
        for block in dense_blocks(rows):
            digest.update(np.ascontiguousarray(block, dtype="<f8").data)
    else:
        for integers in (rows.shape, rows.indptr, rows.indices):
            digest.update(np.ascontiguousarray(integers, dtype="<i8").data)
        digest.update(np.ascontiguousarray(rows.data, dtype="<f8").data)
    for name, values in table.vectors.items():
        tag = b"" if name == "targets" else name.encode()
        digest.update(tag + np.ascontiguousarray(values, dtype="<f8").tobytes())
    return digest.hexdigest()
