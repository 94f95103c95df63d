"""How flat float32 vectors of tensors travel: as integers, with a level for each tensor."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
import zstandard
from numpy.typing import NDArray

from p2pagent.arrays import Singles
from p2pagent.comm.fields import Reader, Writer
from p2pagent.errors import ProtocolError, TrainingError
from p2pagent.learning.models.layout import LONGEST_SEGMENT, Layout, Segment, pieces
from p2pagent.quantized import exponent_of, level_of

LARGEST_SINGLE = 1e30
EXACT = 2.0**-23  # as a coarseness
_LEAST_LEVEL = 1e-36
# Biases and output layers are few weights, and each matters.
_SMALL_COARSENESS, _SMALL_SHARE, _ALWAYS_SMALL = 0.7, 0.06, 256
_TERNARY_COARSENESS, _TERNARY_SIZE = 1.5, 4096  # From these on, packed digits are the better code.
_POWERS = np.array([81, 27, 9, 3, 1], np.float32)
_DIGITS = np.array([*itertools.product((-1, 0, 1), repeat=5), *[[0] * 5] * 13], np.float32)


class TensorCode:
    """The code of a layout's trained tensors, or of its buffers."""

    def __init__(self, layout: Layout, *, trained: bool) -> None:
        segments = list(layout.segments(trained=trained))
        sizes = sorted(tensor.size for tensor in layout.tensors if tensor.is_trained == trained)
        totals = zip(sizes, itertools.accumulate(sizes), strict=True)
        large = next((size for size, total in totals if total > _SMALL_SHARE * sum(sizes)), 0)
        large = max(large, _ALWAYS_SMALL)
        self._blocks = [
            (is_small, block)
            for is_small in (False, True)
            for block in _blocks(s for s in segments if (s.tensor.size < large) == is_small)
        ]

    def write(self, writer: Writer, values: Singles, coarseness: float) -> Writer:
        """Leaves the rounding error in `values`.

        `coarseness` is a large tensor's level, over the root mean square of its values.
        """
        for is_small, segments in self._blocks:
            share = min(coarseness, _SMALL_COARSENESS) if is_small else coarseness
            count = sum(segment.size for segment in segments)
            integers = np.zeros(count + -count % len(_POWERS), np.float32)
            for segment, part in _parts(segments, integers):
                writer.signed(_round(values[segment.place], share, part))
            if share >= _TERNARY_COARSENESS and count >= _TERNARY_SIZE:
                _write_ternary(writer.natural(1), integers)
            else:
                writer.natural(0).integers(integers[:count].astype(np.int64))
        return writer

    def add(self, reader: Reader, total: Singles) -> None:
        """Adds the values to `total`. After a ProtocolError, it holds only some of them."""
        for _, segments in self._blocks:
            levels = [level_of(reader.exponent()) for _ in segments]
            count = sum(segment.size for segment in segments)
            if reader.natural(2):
                integers, largest = _read_ternary(reader, count)
            else:
                integers = reader.integers(count).astype(np.float32)
                largest = float(np.abs(integers).max())
            if max(levels) * max(largest, 1) > LARGEST_SINGLE:
                raise ProtocolError("a tensor is out of range")
            for (segment, part), level in zip(_parts(segments, integers), levels, strict=True):
                total[segment.place] += np.multiply(part, level, out=part)


def _blocks(segments: Iterable[Segment]) -> Iterator[list[Segment]]:
    """Short segments share one entropy code."""
    block: list[Segment] = []
    filled = 0
    for segment in segments:
        if filled + segment.size > LONGEST_SEGMENT:
            yield block
            block, filled = [], 0
        block.append(segment)
        filled += segment.size
    if block:
        yield block


def _parts(segments: list[Segment], block: Singles) -> Iterator[tuple[Segment, Singles]]:
    start = 0
    for segment in segments:
        yield segment, block[start : (start := start + segment.size)]


def _round(values: Singles, coarseness: float, integers: Singles) -> int:
    """Returns the level's exponent. A coarse level is refitted, so that it never overshoots."""
    if not (largest := max(float(values.max()), -float(values.min()))) < LARGEST_SINGLE / 2:
        raise TrainingError("training diverged")
    if largest < _LEAST_LEVEL:
        return 0
    shares = values * (1 / largest)
    share = min(max(coarseness * math.sqrt(shares @ shares / len(shares)), EXACT), 1.0)
    exponent = exponent_of(max(share * largest, _LEAST_LEVEL))
    np.rint(np.multiply(shares, largest / level_of(exponent), out=integers), out=integers)
    if coarseness > 1 and (squares := float(integers @ integers)):
        exponent = exponent_of(largest * float(integers @ shares) / squares)
    values -= np.multiply(integers, level_of(exponent), out=shares)
    return exponent


def _write_ternary(writer: Writer, integers: Singles) -> None:
    """Five digits of −1, 0 or 1 in a byte, and then the gaps and excesses of the few others.

    In a block of 2¹⁶ values at this coarseness, a gap fits two bytes, and an excess one.
    """
    digits = integers.clip(-1, 1)
    places = (digits != integers).nonzero()[0]
    _write_octets(writer, (digits.reshape(-1, len(_POWERS)) @ _POWERS + 121).astype(np.uint8))
    gaps, excesses = np.diff(places, prepend=-1) - 1, np.abs(integers[places]) - 2
    writer.blob(gaps.astype(np.uint8).tobytes())
    _write_octets(writer, np.concatenate([gaps >> 8, excesses]).astype(np.uint8))


def _read_ternary(reader: Reader, count: int) -> tuple[Singles, float]:
    """The integers, and the largest of their magnitudes."""
    integers = _DIGITS.take(_read_octets(reader, -(-count // len(_POWERS))), axis=0).ravel()
    low = np.frombuffer(reader.blob(), np.uint8)
    high, excesses = _read_octets(reader, 2 * len(low)).astype(np.int64).reshape(2, len(low))
    places = ((high << 8) + low + 1).cumsum() - 1
    if places.max(initial=0) >= count:
        raise ProtocolError("a value lies past the end")
    integers[places] *= excesses + 2
    return integers, float(excesses.max(initial=0) + 2)


def write_moments(writer: Writer, moments: Singles) -> Writer:
    """Each as the nearest power of two, which is a float32's exponent."""
    for place in pieces(len(moments)):
        bits = np.fmin(np.abs(moments[place]), LARGEST_SINGLE / 2).view(np.uint32)
        _write_octets(writer, (bits + (1 << 22) >> 23).astype(np.uint8))
    return writer


def add_moments(reader: Reader, total: Singles) -> None:
    for place in pieces(len(total)):
        exponents = _read_octets(reader, place.stop - place.start)
        if not (moments := (exponents.astype(np.uint32) << 23).view(np.float32)).max() < 1e30:
            raise ProtocolError("a moment is out of range")
        total[place] += moments


def _write_octets(writer: Writer, octets: NDArray[np.uint8]) -> None:
    """With the least search for repeats, as the gain is in zstandard's Huffman code."""
    settings = zstandard.ZstdCompressionParameters.from_level(1, hash_log=6, min_match=7)
    writer.blob(zstandard.ZstdCompressor(compression_params=settings).compress(octets.data))


def _read_octets(reader: Reader, count: int) -> NDArray[np.uint8]:
    packed = reader.blob()
    try:
        if zstandard.frame_content_size(packed) == count:
            return np.frombuffer(zstandard.decompress(packed), np.uint8)
    except zstandard.ZstdError:
        pass
    raise ProtocolError("packed values are damaged")
