"""Moments, quantiles and Gram matrices of the pooled rows, from masked sums."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.errors import InputError
from p2pagent.learning.double_double import power_above
from p2pagent.learning.models.moments import Moments
from p2pagent.secure.fixed_point import COUNTS, WIDE
from p2pagent.secure.sums import SecureSums

R = TypeVar("R")

_ONE = 1 << WIDE.fraction
_LEAST_VARIANCE = 2.0**-180  # Below it, the unit of the sums would be more than its rounding.
_MOST_HALVINGS, _QUANTILE_SHARE = 30, 0.005
_GRAM_BITS = 52


class Column(NamedTuple):
    """The moments of the cells of a column that are no gaps. Its mean has two parts."""

    rows: int = 0
    mean: float = 0.0
    remainder: float = 0.0
    deviation: float = 0.0

    @classmethod
    def all_of(cls, moments: Moments) -> list["Column"]:
        rows = moments.count - (0 * moments.means if moments.gaps is None else moments.gaps)
        parts = map(int, rows), *(each.tolist() for each in (moments.means, moments.remainders))
        return list(map(cls, *parts, moments.deviations.tolist()))

    @classmethod
    def of(cls, values: Floats) -> "Column":
        return cls.all_of(Moments.of(values[:, None]))[0] if len(values) else cls()

    @property
    def sample_deviation(self) -> float | None:
        return self.deviation * math.sqrt(self.rows / (self.rows - 1)) if self.rows > 1 else None


async def pooled_columns(
    sums: SecureSums, count: int, own: Callable[[], Sequence[Column]]
) -> list[Column]:
    """The sums are exact, so pooling adds less to `Moments.variance_error` than one merge does."""

    def parts() -> list[int]:
        columns, slots = own(), []
        means = [WIDE.units(each.mean) + WIDE.units(each.remainder) for each in columns]
        spreads = [WIDE.units(each.deviation) for each in columns]
        means = sums.blurred(means, (each >> 60 for each in spreads))
        variances = sums.blurred(
            [s * s // _ONE for s in spreads], (s * s // _ONE >> 60 for s in spreads)
        )
        is_fine = sums.flags(each.deviation > 0 or 0 < abs(each.mean) < 1e-20 for each in columns)
        for each, mean, variance, flag in zip(columns, means, variances, is_fine, strict=True):
            squares = each.rows * (variance + mean * mean // _ONE)
            slots += [each.rows, each.rows * mean, squares, flag]
        return slots

    def pooled(totals: list[int]) -> list[Column]:
        return [_column(*totals[at : at + 4]) for at in range(0, len(totals), 4)]

    return await sums.gather(4 * count, parts, list[Column], pooled)


def _column(rows: int, total: int, squares: int, has_fine_digits: int) -> Column:
    if not rows:
        return Column()
    mean = Fraction(total, rows * _ONE)
    variance = float(Fraction(squares, rows * _ONE) - mean**2)
    if variance < _LEAST_VARIANCE and (has_fine_digits or variance > 4 * WIDE.unit):
        raise InputError("a column's values are too small for secure aggregation; scale them up")
    deviation = math.sqrt(variance) if variance >= _LEAST_VARIANCE else 0.0
    return Column(rows, float(mean), float(mean - Fraction(float(mean))), deviation)


async def quantiles(
    sums: SecureSums,
    columns: Sequence[Column],
    shares: Sequence[Sequence[float]],
    own: Sequence[Floats],
    least: int,
) -> list[list[float]]:
    """Of each pooled column, by bisection. `own` are this site's values, sorted.

    A search stops at a range with `least` rows, or 0.5% of all. The rank is off by no more.
    """
    places = np.array([at for at, each in enumerate(shares) for _ in each], int)
    rows, means, _, deviations = np.array(columns, float).reshape(-1, 4)[places].T
    share = np.concatenate([np.zeros(0), *shares])
    reach = 1.01 * deviations / np.sqrt(np.minimum(share, 1 - share))  # by Chebyshev
    (low, high), (below, through) = (means - reach, means + reach), (0 * rows, rows)
    rank = share * (rows - 1) + 0.5
    for _ in range(_MOST_HALVINGS):
        is_open = (through - below > np.maximum(least, _QUANTILE_SHARE * rows)) & (deviations > 0)
        if not is_open.any():
            break
        middle, counts = (low + high) / 2, np.zeros(len(rows))
        asked = list(zip(places[is_open], middle[is_open], strict=True))
        counts[is_open] = await sums.total(len(asked), partial(_counts_up_to, own, asked), COUNTS)
        rises, falls = is_open & (counts < rank), is_open & (counts >= rank)
        low, below = np.where(rises, middle, low), np.where(rises, counts, below)
        high, through = np.where(falls, middle, high), np.where(falls, counts, through)
    found = low + (rank - below) / np.maximum(through - below, 1) * (high - low)
    digits = 6 - np.floor(np.log10(np.where(deviations > 0, deviations, 1e-9)))  # to land on a tie
    rounded = np.array(
        [round(v, int(d)) + 0.0 for v, d in zip(found.tolist(), digits, strict=True)]
    )
    return [rounded[places == at].tolist() for at in range(len(shares))]


def _counts_up_to(own: Sequence[Floats], asked: Sequence[tuple[int, float]]) -> list[float]:
    return [float(np.searchsorted(own[at], value, "right")) for at, value in asked]


def gram_scales(diagonal: Floats, sites: int) -> Floats:
    """Powers of two above the roots of a pooled matrix's diagonal."""
    return power_above(np.sqrt(1.001 * abs(diagonal) + sites * WIDE.unit))


def gram_slack(scales: Floats, sites: int) -> Floats:
    """A diagonal above what `pooled_gram` can be off by."""
    return len(scales) * (sites + 4) * 2.0**-_GRAM_BITS * scales**2


async def pooled_gram(
    sums: SecureSums,
    scales: Floats,
    own: Callable[[], Floats],
    kind: object,
    at_root: Callable[[Floats], R],
) -> R:
    """Sums positive semidefinite matrices, in eight bytes an entry. `scales` bound the entries."""
    upper, units = np.triu_indices(len(scales)), np.outer(scales, scales) * 2.0**-_GRAM_BITS

    def slots() -> bytes:
        entries = np.rint(own()[upper] / units[upper])
        if not (abs(entries) < COUNTS.bias).all():
            raise OverflowError
        return bytes((entries.astype("<i8") + COUNTS.bias).tobytes())

    def concluded(total: bytes) -> R:
        matrix = np.zeros(units.shape)
        matrix[upper] = (np.frombuffer(total, "<u8") - np.uint64(sums.sites * COUNTS.bias)).view(
            "<i8"
        )
        return at_root((matrix + np.triu(matrix, 1).T) * units)

    return await sums.reduce(COUNTS.size * len(upper[0]), slots, kind, concluded)
