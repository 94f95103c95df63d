"""Where an axis has its ticks."""

import math


def round_numbers(low: float, high: float, most: int) -> list[float]:
    """Multiples of 1, 2 or 5 times a power of ten, with at most `most` steps in the range."""
    unit = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(unit * each for each in (1, 2, 5, 10, 20) if (high - low) / (unit * each) <= most)
    return [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
