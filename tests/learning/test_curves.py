import math

import pytest

from p2pagent.learning.curves import MOST_CURVES, VALIDATION, Curves


@pytest.mark.parametrize("count", [1, 256, 257, 5000])
def test_a_curve_stays_short_and_each_point_is_the_mean_since_the_last(count):
    curves = Curves()
    for step in range(1, count + 1):
        curves.note(step, {"loss": float(step)})
    points = curves.points()["loss"]
    assert len(points) <= 256 and points[-1][0] == curves.latest()["loss"] == count
    for (earlier, _), (step, mean) in zip([(0, 0), *points], points, strict=False):
        assert mean == pytest.approx((earlier + 1 + step) / 2)


def test_what_is_not_finite_and_too_many_names_are_left_out():
    curves = Curves()
    curves.note(1, {"nan": math.nan, **{f"x{k}": 1.0 for k in range(99)}, VALIDATION: 1.0})
    assert list(curves.latest()) == [*(f"x{k}" for k in range(MOST_CURVES)), VALIDATION]
