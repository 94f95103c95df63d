import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from p2pagent.comm import Reader, Writer
from p2pagent.errors import ProtocolError, TrainingError
from p2pagent.jobs.local_sgd.tensors import EXACT, TensorCode, add_moments, write_moments
from p2pagent.learning.models.layout import Layout, TensorSpec

LAYOUT = Layout.of(
    [
        TensorSpec("variance", (7,), is_trained=False),
        TensorSpec("weight", (130, 600), is_trained=True),
        TensorSpec("empty", (0, 3), is_trained=True),
        TensorSpec("bias", (30,), is_trained=True),
        TensorSpec("count", (), is_trained=False),
    ]
)
CODE = TensorCode(LAYOUT, trained=True)


def drawn(seed=0):
    return np.random.default_rng(seed).standard_t(5, LAYOUT.trained_size).astype(np.float32)


def received(coded):
    reader, total = Reader(coded), np.zeros(LAYOUT.trained_size, np.float32)
    CODE.add(reader, total)
    reader.end()
    return total


def length(values):
    return np.linalg.norm(values.astype(float))


@given(st.integers(0, 2**32), st.integers(-30, 25), st.sampled_from([EXACT, 1 / 16, 1, 2.2, 9]))
def test_what_arrives_and_what_is_left_add_up_to_the_values(seed, power, coarseness):
    left = (values := drawn(seed) * np.float32(10.0**power)).copy()
    arrived = received(bytes(CODE.write(Writer(), left, coarseness)))
    assert length(arrived + left - values) <= 1e-6 * length(values)
    assert length(left) < min(coarseness + 1e-6, 1) * length(values)


@pytest.mark.parametrize("place", [30, 30 + 2**16 - 1, -1])
@pytest.mark.parametrize("coarseness", [1.5, 1.6, 1.7, 2.2])
def test_a_lone_value_arrives(place, coarseness):
    (values := np.zeros(LAYOUT.trained_size, np.float32))[place] = -3
    arrived = received(bytes(CODE.write(Writer(), values.copy(), coarseness)))
    assert length(arrived - values) < 0.5


def test_each_tensor_is_rounded_at_its_own_scale_and_a_small_one_finely():
    (values := drawn())[:30] *= 1e-6
    assert len(bytes(CODE.write(Writer(), left := values.copy(), 2.2))) < 1.25 * len(left) / 8
    assert length(left[:30]) < 0.3 * length(values[:30])


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e35])
def test_what_is_not_finite_is_never_sent(value):
    (values := drawn())[100] = value
    with pytest.raises(TrainingError):
        CODE.write(Writer(), values, 2.2)


@given(st.integers(0, 2**32), st.sampled_from([0.5, 2.2]))
def test_damaged_bytes_are_refused_or_give_finite_values(seed, coarseness):
    random = np.random.default_rng(seed)
    coded = bytearray(bytes(CODE.write(Writer(), drawn(), coarseness)))
    coded[int(len(coded) * random.random() ** 6) * random.choice([-1, 1])] ^= random.integers(
        1, 256
    )
    with contextlib.suppress(ProtocolError):
        assert np.isfinite(received(bytes(coded))).all()


def test_moments_arrive_as_the_nearest_power_of_two():
    moments, total = drawn() ** 2 + np.float32(1e-20), np.zeros(LAYOUT.trained_size, np.float32)
    add_moments(Reader(bytes(write_moments(Writer(), moments))), total)
    assert (np.abs(np.log2(total / moments)) < 0.6).all()


def test_a_layout_is_read_back_from_its_descriptions():
    assert Layout.parse(LAYOUT.descriptions) == LAYOUT
