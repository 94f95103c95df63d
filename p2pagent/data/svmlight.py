"""The svmlight format: a label, then INDEX:VALUE for each feature that is not zero.

Index i is the column named xi. Two sites that count from 0 and from 1 therefore disagree about
their features, and are never silently a column apart.
"""

import itertools
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.data.columns import Columns
from p2pagent.data.encoding import Encoding, read_lines
from p2pagent.data.frame import Frame
from p2pagent.data.matrices import Arrays, read_arrays
from p2pagent.data.source import Source, quoted

_SUFFIXES = (".svm", ".svmlight", ".libsvm")
_PAIR = re.compile(r"(?:qid|\d+):[-+.\w]+")
_LINES_TO_TELL = 5


@dataclass(frozen=True)
class _Sparse:
    labels: list[str]
    row_numbers: Integers
    rows: Integers  # of each entry, as are the next two
    indices: Integers
    values: Floats


def is_svmlight(source: Source, encoding: Encoding) -> bool:
    if source.path.suffix.lower() in _SUFFIXES:
        return True
    head = itertools.islice(_words(read_lines(source, encoding), most=3), _LINES_TO_TELL)
    starts = [words[:3] for _, words in head]
    pairs = [word for words in starts for word in words[1:]]
    labeled = not any(re.search("[,;]", words[0]) for words in starts)
    return labeled and bool(pairs) and all(map(_PAIR.fullmatch, pairs))


def read_svmlight(source: Source, columns: Columns, encoding: Encoding) -> Frame:
    sparse = _parse(source, read_lines(source, encoding))
    span = _span(source, sparse, columns)
    source.check_size(len(sparse.labels), len(span))
    matrix = np.zeros((len(sparse.labels), len(span)))
    matrix[sparse.rows, sparse.indices - span.start] = sparse.values
    vectors = {columns.label or "label": np.array(sparse.labels)}
    arrays = Arrays(matrix, [f"x{index}" for index in span], vectors, sparse.row_numbers)
    return read_arrays(source, arrays, columns)


def _words(lines: Iterable[str], most: int = -1) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines, start=1):
        if words := line.partition("#")[0].split(maxsplit=most):
            yield number, words


def _parse(source: Source, lines: Iterable[str]) -> _Sparse:
    labels, numbers, counts, indices, values = [], array("q"), array("q"), array("q"), array("d")
    for number, (label, *words) in _words(lines):
        if _PAIR.fullmatch(label):
            raise source.error(
                "has no label; start the line with one, or with 0 if unknown", number
            )
        entries = dict(_entry(source, number, word) for word in words if word[:4] != "qid:")
        if len(entries) < sum(word[:4] != "qid:" for word in words):
            raise source.error("holds an index twice; give each feature once", number)
        labels.append(label)
        numbers.append(number)
        counts.append(len(entries))
        indices.extend(entries)
        values.extend(entries.values())
    if not labels:
        raise source.error("is empty; save the table again")
    rows = np.repeat(np.arange(len(labels)), counts)
    return _Sparse(labels, np.asarray(numbers), rows, np.asarray(indices), np.asarray(values))


def _entry(source: Source, number: int, word: str) -> tuple[int, float]:
    index, _, value = word.partition(":")
    try:
        if index.isdigit() and len(index) < 19 and "_" not in value:
            return int(index), float(value)
    except ValueError:
        pass
    raise source.error(f"{quoted(word)} is not INDEX:VALUE; write a pair such as 3:0.5", number)


def _span(source: Source, sparse: _Sparse, columns: Columns) -> range:
    """The indices of the table's columns."""
    wanted = [int(name[1:]) for name in columns.features or () if re.fullmatch(r"x\d{1,9}", name)]
    lowest, highest = int(sparse.indices.min(initial=1)), int(sparse.indices.max(initial=0))
    if wanted:
        if lowest < min(*wanted, 1) or highest > max(wanted):
            source.warn(f"indices outside the model's {min(wanted)} to {max(wanted)} are not used")
        return range(min(lowest, *wanted), max(highest, *wanted) + 1)
    first = lowest if source.first_index is None else source.first_index
    span = range(first, first + (source.feature_count or highest + 1 - first))
    outside = (sparse.indices < span.start) | (sparse.indices >= span.stop)
    if outside.any():
        entry = int(np.argmax(outside))
        index = int(sparse.indices[entry])
        key, value = ("first_index", 0) if index < first else ("feature_count", highest + 1 - first)
        raise source.error(
            f"index {index} is outside {span.start} to {span.stop - 1}; "
            f"give {source.setting(key, value)}",
            int(sparse.row_numbers[sparse.rows[entry]]),
        )
    return span
