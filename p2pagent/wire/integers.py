"""Entropy coding of integer arrays whose length both ends know.

The magnitudes come first, then one sign bit for each that is not zero. Magnitudes are Rice-coded.
A Rice code spends at least one bit on each value, so where most are zero, the gaps between the
others are coded instead. The remainders and the unary quotients of a Rice code lie in separate
runs, which lets numpy decode both without a loop.
"""

import numpy as np
from numpy.typing import NDArray

from p2pagent.arrays import Integers
from p2pagent.errors import ProtocolError

Bits = NDArray[np.uint8]

MAX_BITS = 62  # Magnitudes stay below 2**MAX_BITS.
_HEAD_BITS = 6  # A Rice code's remainder width, or _SPARSE.
_SPARSE = 63
_SPARSE_DEPTH = 2


def encode_integers(values: Integers) -> bytes:
    magnitudes = np.abs(values)
    signs = (values[magnitudes > 0] < 0).astype(np.uint8)
    return np.packbits(np.concatenate([*_magnitudes(magnitudes, _SPARSE_DEPTH), signs])).tobytes()


def decode_integers(data: bytes, count: int) -> Integers:
    if len(data) > 9 * count + 16:
        raise ProtocolError("more bytes than these integers can need")
    bits = _BitReader(data)
    values = _read_magnitudes(bits, count, _SPARSE_DEPTH)
    places = np.flatnonzero(values)
    values[places[bits.take(len(places)) == 1]] *= -1
    if len(bits.rest) >= 8 or bits.rest.any():
        raise ProtocolError("bits left over after the integers")
    return values


def _magnitudes(values: Integers, depth: int) -> list[Bits]:
    places = np.flatnonzero(values)
    if depth == 0 or len(values) < 16 or len(places) > 0.4 * len(values):
        return _rice(values)
    return [
        _number(_SPARSE, _HEAD_BITS),
        _number(len(places), len(values).bit_length()),
        *_rice(np.diff(places, prepend=-1) - 1),
        *_magnitudes(values[places] - 1, depth - 1),
    ]


def _read_magnitudes(bits: "_BitReader", count: int, depth: int) -> Integers:
    if count == 0:
        return np.zeros(0, np.int64)
    head = bits.number(_HEAD_BITS)
    if head != _SPARSE or depth == 0:
        return _read_rice(bits, count, head)
    filled = bits.number(count.bit_length())
    if filled > count:
        raise ProtocolError("more values than places")
    gaps = _read_magnitudes(bits, filled, 0)
    if gaps.sum(dtype=np.float64) + filled > count:
        raise ProtocolError("a value lies past the end")
    values = np.zeros(count, np.int64)
    values[np.cumsum(gaps + 1) - 1] = _read_magnitudes(bits, filled, depth - 1) + 1
    return values


def _rice(values: Integers) -> list[Bits]:
    if len(values) == 0:
        return []
    guess = int(values.sum(dtype=np.float64) / len(values)).bit_length()
    width = min(
        range(max(guess - 2, 0), min(guess, MAX_BITS) + 1),
        key=lambda width: width * len(values) + int((values >> width).sum()),
    )
    ends = np.cumsum((values >> width) + 1)
    unary = np.zeros(ends[-1], np.uint8)
    unary[ends - 1] = 1
    planes = [(values >> bit).astype(np.uint8) & 1 for bit in range(width)]
    return [_number(width, _HEAD_BITS), *planes, unary]


def _read_rice(bits: "_BitReader", count: int, width: int) -> Integers:
    if width > MAX_BITS:
        raise ProtocolError("a remainder is too wide")
    planes = bits.take(count * width).reshape(width, count)
    ends = np.flatnonzero(bits.rest[: 6 * count])[:count]  # The best width needs at most 5 each.
    if len(ends) < count:
        raise ProtocolError("the integers are cut off")
    bits.take(int(ends[-1]) + 1)
    values = ends.astype(np.int64)
    values[1:] -= ends[:-1] + 1
    if int(values.max()) << width >> MAX_BITS:
        raise ProtocolError("an integer is too large")
    values <<= width
    for bit, plane in enumerate(planes):
        values |= plane.astype(np.int64) << bit
    return values


def _number(value: int, width: int) -> Bits:
    return np.array([value >> bit & 1 for bit in range(width)], np.uint8)


class _BitReader:
    def __init__(self, data: bytes) -> None:
        self.rest: Bits = np.unpackbits(np.frombuffer(data, np.uint8))

    def take(self, count: int) -> Bits:
        if count > len(self.rest):
            raise ProtocolError("the integers are cut off")
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def number(self, width: int) -> int:
        return sum(value << bit for bit, value in enumerate(self.take(width).tolist()))
