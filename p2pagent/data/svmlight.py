"""The svmlight format: a label, then INDEX:VALUE for each feature that is not zero.

Index i is the column named xi. Two sites that count from 0 and from 1 therefore disagree about
their features, and are never silently a column apart.
"""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.data.columns import Columns
from p2pagent.data.compression import without_compression
from p2pagent.data.encoding import Encoding, read_lines
from p2pagent.data.frame import Frame
from p2pagent.data.source import Source, quoted
from p2pagent.data.sparse import rows_from_entries
from p2pagent.data.table import column_number, numbered_names
from p2pagent.limits import MAX_WEIGHTS

_SUFFIXES = (".svm", ".svmlight", ".libsvm")
_PAIR = re.compile(r"(?:qid|\d+):[-+.\w]+")
_SEVERAL_LABELS = re.compile(r"[-+]?\d+(,[-+]?\d+)+")
_BLOCK_CHARACTERS = 2**17
_ENTRY = np.dtype([("index", np.int64), ("value", np.float64)])
_TABS_AS_SPACES = bytes.maketrans(b"\t", b" ")


class _Line(NamedTuple):
    number: int
    label: str
    pairs: str


@dataclass(frozen=True)
class _Entries:
    """The entries of some lines: `counts` of them in each line, by rising index."""

    counts: Integers
    indices: Integers
    values: Floats

    def within(self, span: range) -> "_Entries":
        kept = (self.indices >= span.start) & (self.indices < span.stop)
        if kept.all():
            return self
        counts = np.bincount(self.lines()[kept], minlength=len(self.counts))
        return _Entries(counts, self.indices[kept], self.values[kept])

    def lines(self) -> Integers:
        """The line of each entry, counted from 0."""
        return np.repeat(np.arange(len(self.counts)), self.counts)


def is_svmlight(source: Source, starts: list[list[str]]) -> bool:
    """Whether the file's name, or the first words of its first lines, are those of svmlight."""
    if without_compression(source.path).suffix.lower() in _SUFFIXES:
        return True
    pairs = [word for words in starts for word in words[1:]]
    labels = [words[0] for words in starts if not _SEVERAL_LABELS.fullmatch(words[0])]
    labeled = not any(re.search("[,;]", label) for label in labels)
    return labeled and bool(pairs) and all(map(_PAIR.fullmatch, pairs))


def read_svmlight(source: Source, columns: Columns, encoding: Encoding) -> Frame:
    from p2pagent.data.matrices import Arrays, read_arrays

    labels, row_numbers, entries = _parse(source, columns, read_lines(source, encoding, "#"))
    if columns.label and not columns.optional_label:
        _refuse_several_labels(source, labels, row_numbers, columns.classes)
    span = _model_span(source, entries, columns.chosen or ())
    span = span or _own_span(source, entries, row_numbers)
    columns.check_width(len(span))  # A refusal need not wait for SciPy.
    entries = entries.within(span)
    np.subtract(entries.indices, span.start, out=entries.indices)
    rows = rows_from_entries(source, len(span), entries.counts, entries.indices, entries.values)
    vectors = {columns.label or "label": np.array(labels, dtype=object)}
    arrays = Arrays(rows, None, vectors, row_numbers, first_index=span.start)
    return replace(read_arrays(source, arrays, columns), span=span)


def _refuse_several_labels(
    source: Source, labels: list[str], row_numbers: Integers, classes: Sequence[str]
) -> None:
    """svmlight has no decimal comma, so 1,3 is two labels."""
    for label in dict.fromkeys(labels):
        if _SEVERAL_LABELS.fullmatch(label) and label not in classes:
            raise source.error(
                f"has the several labels {quoted(label)}, but a model takes one for each row; "
                "train a model for each label, on a file that marks it with 1 and 0",
                int(row_numbers[labels.index(label)]),
            )


def _blocks(lines: Iterable[str]) -> Iterator[list[_Line]]:
    block, size = [], 0
    for number, line in enumerate(lines, start=1):
        if not (words := line.partition("#")[0].split(maxsplit=1)):
            continue
        label, pairs = words[0], "".join(words[1:])
        if pairs.startswith("qid:"):
            pairs = "".join(pairs.split(maxsplit=1)[1:])
        block.append(_Line(number, label, pairs))
        size += len(label) + len(pairs)
        if size > _BLOCK_CHARACTERS:
            yield block
            block, size = [], 0
    if block:
        yield block


def _parse(
    source: Source, columns: Columns, lines: Iterable[str]
) -> tuple[list[str], Integers, _Entries]:
    """The labels, the numbers of their lines, and the entries."""
    labels: list[str] = []
    numbers, counts, indices, values = array("q"), array("q"), array("q"), array("d")
    for block in _blocks(lines):
        entries = _parse_at_once(block) or _parse_word_by_word(source, columns, block)
        labels.extend(line.label for line in block)
        numbers.extend(line.number for line in block)
        counts.frombytes(entries.counts.tobytes())
        indices.frombytes(entries.indices.tobytes())
        values.frombytes(entries.values.tobytes())
        source.check_size(len(labels), 0, len(values))
    if not labels:
        raise source.error("is empty; save the table again")
    entries = _Entries(np.asarray(counts), np.asarray(indices), np.asarray(values))
    return labels, np.asarray(numbers), entries


def _parse_at_once(block: list[_Line]) -> _Entries | None:
    """The entries, by NumPy's parser. None if any line is faulty or unusual."""
    text = " ".join(["", *(line.pairs for line in block)])
    words = text.split()
    if not words or not text.isascii() or any(":" in line.label for line in block):
        return None
    # NumPy would also take an index with a sign or a point. Without digits, none is left of it.
    if text.encode().translate(_TABS_AS_SPACES, b"0123456789").count(b" :") != len(words):
        return None
    try:
        pairs = np.loadtxt(words, _ENTRY, delimiter=":", comments=None, ndmin=1)
    except ValueError:
        return None
    if not 0 <= pairs["index"].min() <= pairs["index"].max() < 10**18:
        return None
    counts = np.array([line.pairs.count(":") for line in block], dtype=np.int64)
    lines = np.repeat(np.arange(len(block)), counts)
    same_line = np.diff(lines) == 0
    if np.any(same_line & (np.diff(pairs["index"]) <= 0)):
        pairs = pairs[np.lexsort((pairs["index"], lines))]
        if np.any(same_line & (np.diff(pairs["index"]) == 0)):
            return None
    return _Entries(counts, pairs["index"], pairs["value"])


def _parse_word_by_word(source: Source, columns: Columns, block: list[_Line]) -> _Entries:
    """The entries, or the error that names the first faulty line."""
    counts, found = [], []
    for number, label, pairs in block:
        if _PAIR.fullmatch(label):
            raise source.error(
                "has no label; start the line with one, or with 0 if unknown", number
            )
        entries = [
            _entry(source, columns, number, word) for word in pairs.split() if word[:4] != "qid:"
        ]
        if len(dict(entries)) < len(entries):
            raise source.error("holds an index twice; give each feature once", number)
        counts.append(len(entries))
        found += sorted(entries)
    table = np.array(found, dtype=_ENTRY)
    return _Entries(np.array(counts, dtype=np.int64), table["index"], table["value"])


def _entry(source: Source, columns: Columns, number: int, word: str) -> tuple[int, float]:
    index, _, value = word.partition(":")
    try:
        if index.isdigit() and len(index) < 19:
            if not columns.reads(f"x{int(index)}"):
                return int(index), 0.0
            if "_" not in value:
                return int(index), float(value)
    except ValueError:
        pass
    raise source.error(f"{quoted(word)} is not INDEX:VALUE; write a pair such as 3:0.5", number)


def _ends(entries: _Entries) -> tuple[int, int]:
    return int(entries.indices.min(initial=1)), int(entries.indices.max(initial=0))


def _model_span(source: Source, entries: _Entries, features: Sequence[str]) -> range | None:
    """The indices from a model's first feature to its last, if it has numbered features."""
    if not features:
        return None
    first = column_number(features[0])
    span = range(first or 0, (first or 0) + len(features))
    if first is None or features != numbered_names(span):
        wanted = [number for number in map(column_number, features) if number is not None]
        if not wanted:
            return None
        span = range(min(wanted), max(wanted) + 1)
    lowest, highest = _ends(entries)
    if lowest < min(span.start, 1) or highest >= span.stop:
        source.warn(f"indices outside the model's {span.start} to {span.stop - 1} are not used")
    return span


def _own_span(source: Source, entries: _Entries, row_numbers: Integers) -> range:
    """The indices of the table's columns, by the settings or else by those that it uses."""
    lowest, highest = _ends(entries)
    first = lowest if source.first_index is None else source.first_index
    span = range(first, first + (source.feature_count or highest + 1 - first))
    outside = (entries.indices < span.start) | (entries.indices >= span.stop)
    if outside.any():
        entry = int(np.argmax(outside))
        index = int(entries.indices[entry])
        key, value = ("first_index", 0) if index < first else ("feature_count", highest + 1 - first)
        raise source.error(
            f"index {index} is outside {span.start} to {span.stop - 1}; "
            f"give {source.setting(key, value)}",
            int(row_numbers[entries.lines()[entry]]),
        )
    if highest - first >= MAX_WEIGHTS:
        raise source.error(
            f"index {highest} makes {len(span):,} columns, over the limit of {MAX_WEIGHTS:,}; "
            "correct it, or number the features in use from 1 on",
            int(row_numbers[entries.lines()[np.argmax(entries.indices)]]),
        )
    return span
