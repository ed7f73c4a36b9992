import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxvr._support.threefry import for_purpose, key_for, threefry
from jaxvr.samplers import IID, Block
from jaxvr.samplers.normals import box_muller, normal_from_tail, tails_from_bits
from tests.reference import KEY

WORDS = key_for(KEY, "test")
EDGES = np.array([0, 1, 2**31 - 1, 2**31, 2**31 + 1, 2**32 - 2, 2**32 - 1], np.uint32)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_threefry_equals_jax_bit_for_bit(numbers):
    key, counter = np.array(numbers, np.uint32).reshape(2, 2)
    np.testing.assert_array_equal(threefry(key, *counter), threefry_2x32(key, counter))


def test_inversion_matches_scipy_and_passes_six_sigma(precision):
    bits = np.concatenate([EDGES, np.geomspace(1, 2**32 - 1, 5000).astype(np.uint32)])
    bits = np.concatenate([bits, ~bits])
    z = np.asarray(normal_from_tail(tails_from_bits(bits)))
    lower = np.minimum(bits, ~bits) + 0.5
    truth = np.where(bits < 2**31, 1, -1) * special.ndtri(lower / 2**32)
    np.testing.assert_allclose(z, truth, rtol=0, atol=2e-5 if precision == "float32" else 2e-11)
    assert z.min() < -6.3 and z.max() > 6.3


def test_box_muller_matches_its_formula_and_passes_six_sigma(precision):
    random = np.random.default_rng(0).integers(2**32, size=(2, 5000), dtype=np.uint32)
    radius_bits, angle_bits = np.hstack([random, np.stack(np.meshgrid(EDGES, EDGES)).reshape(2, -1)])
    x, y = map(np.asarray, box_muller(radius_bits, angle_bits))
    square = -2 * np.log((radius_bits + 0.5) / 2**32)
    np.testing.assert_allclose(x**2 + y**2, square, atol=3e-5 if precision == "float32" else 1e-10)
    assert min(x.max(), y.max(), -x.min(), -y.min()) > 6.7


@pytest.mark.parametrize("dim", [1, 5])
@pytest.mark.slow
def test_normals_are_normal_and_independent(precision, dim):
    size = 2**17
    draw = jax.jit(lambda key_data, number: IID()._normals(Block(key_data, 0, number, size, dim)))
    # Neighbouring blocks, a block 2³² draws on, and another purpose of the same key.
    blocks = [draw(WORDS, 0), draw(WORDS, 1), draw(WORDS, 2**32 // size), draw(for_purpose(WORDS, "x"), 0)]
    z = np.asarray(jnp.vstack(blocks), float)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    assert abs(np.mean(z**4) - 3) < 4.5 * (96 / z.size) ** 0.5
    columns = np.vstack([z, z**2, np.roll(z[:dim], 1, axis=1), np.roll(z[:dim], 1, axis=1) ** 2])
    correlations = np.corrcoef(columns)[np.triu_indices(len(columns), 1)]
    assert np.abs(correlations).max() < 5 / size**0.5
