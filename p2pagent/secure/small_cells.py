"""Whether a pooled mean and deviation would tell of too few rows, from masked sums.

That depends on the count of each different value. The sites count their rows in buckets, by a
code's remainder or by another value's hash, so that the root learns no value. A site whose own rows
are varied enough to settle the matter gives noise.
"""

import zlib
from collections.abc import Sequence

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.data.column_summary import is_code
from p2pagent.data.small_cells import MOST_TOLD_CODES, counts_give_rows_away, value_counts
from p2pagent.secure.fixed_point import COUNTS
from p2pagent.secure.statistics import Column
from p2pagent.secure.sums import SecureSums

_CODE_BUCKETS, _OTHER_BUCKETS = 61, 19
_BUCKETS = _CODE_BUCKETS + _OTHER_BUCKETS
_NOISE_BYTES = 6


async def give_rows_away(
    sums: SecureSums, columns: Sequence[Column], own: Sequence[Floats], least: int
) -> list[bool]:
    """For each pooled column. `own` are this site's values, sorted."""

    def parts() -> list[int]:
        return [count for values in own for count in _bucket_counts(sums, values, least)]

    def verdicts(totals: list[int]) -> list[bool]:
        pairs = zip(columns, np.array(totals, np.int64).reshape(-1, _BUCKETS), strict=True)
        return [_gives_rows_away(column, counts, least) for column, counts in pairs]

    return await sums.gather(_BUCKETS * len(columns), parts, list[bool], verdicts, COUNTS)


def _bucket_counts(sums: SecureSums, ordered: Floats, least: int) -> list[int]:
    distinct, counts = value_counts(ordered)
    if len(distinct) > MOST_TOLD_CODES and len(ordered) - counts.max() >= least:
        return [least + noise for noise in sums.noise(_BUCKETS, _NOISE_BYTES)]
    buckets = [0] * _BUCKETS
    for value, count, is_coded in zip(distinct, counts.tolist(), is_code(distinct), strict=True):
        other = _CODE_BUCKETS + zlib.crc32(float(value).hex().encode()) % _OTHER_BUCKETS
        buckets[int(value) % _CODE_BUCKETS if is_coded else other] += count
    return buckets


def _gives_rows_away(column: Column, buckets: Integers, least: int) -> bool:
    counts = buckets[buckets > 0]
    if len(counts) == 1 and column.deviation:  # Different values have met in one bucket.
        return True
    is_coded = 2 * len(counts) <= column.rows and not buckets[_CODE_BUCKETS:].any()
    return counts_give_rows_away(counts, least, is_coded=is_coded)
