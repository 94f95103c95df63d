"""Numbers that look like codes for a gap."""

import re

import numpy as np

from p2pagent.arrays import Floats, Integers

_MOST_CODES = 4  # at either end of a column
_NEIGHBORS, _FEWEST_REPEATS = 8, 3  # to tell a code from the tail of a column
_HIGH_CODE = re.compile(r"9+(\.9+)?|9+[6-8]|999*5")
_WEAKER_CODE = re.compile(r"[78]|95|([5-8])\1+")
_LOW_CODE = re.compile(r"-[9.]*[789]|-9+[56]|-([78])\1+")


def likely_codes(column: Floats) -> list[str]:
    """Numbers such as -9, or 998 and 999, that lie apart from the others."""
    return likely_codes_among(*np.unique(column[~np.isnan(column)], return_counts=True))


def likely_codes_among(distinct: Floats, counts: Integers) -> list[str]:
    sizes = range(min(_MOST_CODES, len(distinct) - 2), 0, -1)
    low = next((size for size in sizes if _are_low_codes(distinct, counts, size)), 0)
    high = next((size for size in sizes if _are_high_codes(distinct, counts, size)), 0)
    return _texts(np.append(distinct[:low], distinct[len(distinct) - high :]))


def _texts(values: Floats) -> list[str]:
    return [f"{value:.15g}" for value in values]


def _are_low_codes(distinct: Floats, counts: Integers, size: int) -> bool:
    codes, following = distinct[:size], distinct[size]
    looks_so = np.array([bool(_LOW_CODE.fullmatch(text)) for text in _texts(codes)])
    if following < 0:
        return bool(looks_so.all() and codes[-1] < 5 * following)
    if codes[-1] >= 0 or codes[0] == -distinct[-1] == -1:
        return False
    if size == 1:
        return bool(looks_so[0] or counts[0] > 1)
    is_a_run = np.diff(distinct[: size + 1]).max() <= 2  # of a scale such as -2, -1, 0
    return bool(np.all(looks_so | np.isin(codes, (-1, -2, -3))) and not is_a_run)


def _are_high_codes(distinct: Floats, counts: Integers, size: int) -> bool:
    def looks_so(text: str, count: int) -> bool:
        is_repeated = count > 1 and (size > 1 or len(text) > 1)
        return bool(_HIGH_CODE.fullmatch(text) or (is_repeated and _WEAKER_CODE.fullmatch(text)))

    is_apart = distinct[-size] > (2 if size == 1 else 1.5) * distinct[-size - 1]
    steps = np.diff(distinct[: len(distinct) - size + 1][-_NEIGHBORS - 2 :])
    if len(steps) > _NEIGHBORS and counts[-size:].sum() >= _FEWEST_REPEATS:
        is_apart |= steps[-1] > 4 * steps[:-1].max()  # Such as 97 above incomes of up to 60.
    return bool(is_apart) and all(map(looks_so, _texts(distinct[-size:]), counts[-size:]))
