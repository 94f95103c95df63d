"""Whole multiples of a power of two, side by side in slots that have room for a sum."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from p2pagent.limits import MAX_SECURE_SITES

SPARE_BITS = MAX_SECURE_SITES.bit_length()  # in each slot, for the sum


@dataclass(frozen=True)
class FixedPoint:
    """A slot has `size` bytes, and holds a number plus `bias`, in units of 2 ** −`fraction`."""

    size: int
    fraction: int = 0

    @property
    def bias(self) -> int:
        return 1 << (8 * self.size - SPARE_BITS - 1)

    @property
    def unit(self) -> float:
        return math.ldexp(1, -self.fraction)

    def units(self, value: float) -> int:
        """To within half of one. Raises OverflowError, also for NaN."""
        if math.isnan(value):
            raise OverflowError
        return round(math.ldexp(value, self.fraction))

    def value(self, units: int) -> float:
        """Rounded once."""
        return units / (1 << self.fraction)

    def pack(self, numbers: Iterable[int]) -> bytes:
        """Raises OverflowError."""
        bias, numbers = self.bias, list(numbers)
        if max(map(abs, numbers), default=0) >= bias:
            raise OverflowError
        return b"".join((each + bias).to_bytes(self.size, "little") for each in numbers)

    def unpack(self, total: bytes, sites: int) -> list[int]:
        """From the sum of this many sites' slots."""
        slots = (total[at : at + self.size] for at in range(0, len(total), self.size))
        biases = sites * self.bias
        return [int.from_bytes(slot, "little") - biases for slot in slots]


WIDE = FixedPoint(64, 256)  # from 1e-77 to 1e73
WEIGHTS = FixedPoint(24, 96)
COUNTS = FixedPoint(8)
