"""NumPy's NPZ: a matrix X, a vector y and perhaps feature_names; or a vector for each column.

In place of X it may hold the arrays that `scipy.sparse.save_npz` writes.
"""

import math
import zipfile
import zlib
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from p2pagent.arrays import Rows
from p2pagent.config.names import name_key
from p2pagent.data.columns import Columns
from p2pagent.data.frame import Frame
from p2pagent.data.matrices import Array, Arrays, read_arrays
from p2pagent.data.source import Source, quoted
from p2pagent.data.sparse import rows_from_scipy
from p2pagent.errors import InputError
from p2pagent.limits import MAX_DATA_FILE_BYTES

_NAMES = ("feature_names", "features", "columns")
_LABELS = ("y", "target", "labels", "arr_1")
_DAMAGED = (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, TokenError)
_ADVICE = "write it with numpy.savez(path, X=X, y=y)"


def read_npz(source: Source, columns: Columns) -> Frame:
    ignored = set(map(name_key, columns.ignore))
    found = _load(source)
    if {"format", "shape", "data"} <= found.keys() and not found["format"].ndim:
        found["sparse matrix"] = _take_sparse(source, found)
    names = _take_names(found)
    _name_the_label(found, names or [], columns.label)
    wide = [key for key, each in found.items() if each.ndim > 1 and name_key(key) not in ignored]
    if len(wide) > 1:
        raise source.error(
            f"holds the matrices {quoted(wide[0])} and {quoted(wide[1])}; {_ADVICE}, or leave "
            f"one out with {source.setting('ignore', [wide[1]])}"
        )
    first = found.pop(wide[0]) if wide else next(iter(found.values()), np.empty(0))
    matrix = first if wide else np.empty((first.size, 0))
    # Only a name matters of what is left out, so it may have any shape.
    vectors = {
        k: np.zeros(matrix.shape[0]) if name_key(k) in ignored else v for k, v in found.items()
    }
    return read_arrays(source, Arrays(matrix, names, vectors), columns)


def _take_sparse(source: Source, found: dict[str, Array]) -> Rows:
    """The matrix that `save_npz` wrote. SciPy trusts its indices, so they are checked first."""
    from scipy import sparse

    found.pop("_is_array", None)
    try:
        kind, shape = found.pop("format").astype(str).item(), tuple(found.pop("shape").tolist())
        values = found.pop("data")
        if kind == "coo":
            at = found.pop("coords") if "coords" in found else (found.pop("row"), found.pop("col"))
            matrix = sparse.coo_array((values, tuple(at)), shape=shape)
        else:
            build = {"csr": sparse.csr_array, "csc": sparse.csc_array}[kind]
            matrix = build((values, found.pop("indices"), found.pop("indptr")), shape=shape)
            matrix.check_format(full_check=True)
            if np.any(matrix.indptr[1:] < matrix.indptr[:-1]):
                raise ValueError
    except (KeyError, ValueError, TypeError, OverflowError):
        raise source.error(
            "holds no whole CSR, CSC or COO matrix; save X.tocsr() with scipy.sparse.save_npz"
        ) from None
    return rows_from_scipy(source, matrix)


def _take_names(found: dict[str, Array]) -> list[str] | None:
    for key, each in found.items():
        if name_key(key) in _NAMES and each.ndim == 1 and each.dtype.kind in "US":
            names = found.pop(key).tolist()
            return [n.decode(errors="replace") if isinstance(n, bytes) else n for n in names]
    return None


def _name_the_label(found: dict[str, Array], names: list[str], label: str | None) -> None:
    if label is None:
        return
    spelled = {name_key(key): key for key in found}
    usual = () if name_key(label) in map(name_key, names) else _LABELS
    if not any(each.ndim > 1 for each in found.values()):
        usual = ()  # Among plain columns, y is a name like any other.
    for key in (name_key(label), *usual):
        if key in spelled:
            vector = found.pop(spelled[key])
            found[label] = vector[:, 0] if vector.shape[1:] == (1,) else vector
            return


def _load(source: Source) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(source.file) as archive:
            return {
                member.removesuffix(".npy"): _load_member(source, archive, member)
                for member in archive.namelist()
            }
    except InputError:
        raise
    except _DAMAGED as error:
        raise source.error(f"is not a whole NPZ file ({error}); {_ADVICE}") from None


def _load_member(source: Source, archive: zipfile.ZipFile, member: str) -> Array:
    with archive.open(member) as file:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise source.error(
                f"{quoted(member.removesuffix('.npy'))} holds Python objects, which only pickle "
                "can read; save it after .astype(float) or .astype(str)"
            )
        source.check_size(math.prod(shape[:1]), math.prod(shape[1:]))
        if math.prod(shape) * dtype.itemsize > MAX_DATA_FILE_BYTES:
            raise source.error(f"unpacks to over {MAX_DATA_FILE_BYTES >> 30} GiB; use fewer rows")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
