"""The sum of the buffers that the state cannot hold, which travel once, at the end.

They are in float64, are infinite, or have changed their shape, as a quantizer's observers do.
"""

import math
from dataclasses import dataclass

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.comm import Reader, Writer
from p2pagent.comm.all_reduce import Total
from p2pagent.errors import ProtocolError
from p2pagent.learning.loops import Loop
from p2pagent.learning.models.layout import Layout

_Means = dict[int, tuple[float, Floats]]  # by place in the catalog: the sites' weight, their mean
_MOST_AXES = 16


@dataclass
class ExactBuffers(Total[_Means]):
    catalog: Layout

    def of(self, loop: Loop) -> _Means:
        return {at: (loop.weight, values) for at, values in loop.tensors.exact.items()}

    def combine(self, a: _Means, b: _Means) -> _Means:
        return a | b | {at: _mean(*a[at], *b[at]) for at in a.keys() & b.keys()}

    def write(self, writer: Writer, value: _Means) -> Writer:
        writer.natural(len(value))
        for at, (weight, values) in sorted(value.items()):
            writer.natural(at).real(weight).natural(values.ndim)
            for length in values.shape:
                writer.natural(length)
            writer.raw(values.astype("<f8").tobytes())
        return writer

    def read(self, reader: Reader) -> _Means:
        means, count = {}, len(self.catalog.tensors)
        for _ in range(reader.natural(count + 1)):
            at, weight = reader.natural(count), reader.real()
            shape = [reader.natural(2**31) for _ in range(reader.natural(_MOST_AXES))]
            if (
                weight <= 0
                or self.catalog.tensors[at].is_trained
                or math.prod(filter(None, shape)) > 2**31
            ):
                raise ProtocolError("a buffer is out of range")
            values = np.frombuffer(reader.raw(8 * math.prod(shape)), "<f8").astype(np.float64)
            means[at] = weight, values.reshape(shape)
        return means


def _mean(a_weight: float, a: Floats, b_weight: float, b: Floats) -> tuple[float, Floats]:
    """Equal values keep their bits. An infinite one has seen no data, nor has a smaller shape."""
    if a.shape != b.shape:
        return (a_weight, a) if a.size >= b.size else (b_weight, b)
    total = a_weight + b_weight
    with np.errstate(all="ignore"):
        mean = a + b_weight / total * (b - a)
    return total, np.where(np.isfinite(b), np.where(np.isfinite(a), mean, b), a)
