"""Names for the array types. SciPy is imported only by code that has sparse rows in hand."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Booleans = NDArray[np.bool_]
Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
SparseRows: TypeAlias = "csr_array"  # float64, with sorted indices and no stored zero or duplicate
Rows: TypeAlias = "Floats | SparseRows"


def is_sparse(rows: Any) -> bool:
    return hasattr(rows, "tocsr")
