import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jaxvr.proposals import monotone


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**31))
@pytest.mark.slow
def test_a_maps_weights_undo_it(convert, seed):
    normals, slopes = np.linspace(-3, 3, 13), np.random.default_rng(seed).uniform(0.9, 2, 13)
    knots = convert(np.array([[normals], [np.cumsum(slopes / 2) - 5]]))
    x = monotone.mapped(knots, convert(stats.norm.ppf((np.arange(2**16) + 0.5) / 2**16)[None]))
    weights = np.exp(-monotone.log_ratio(knots, x))
    np.testing.assert_allclose([weights.mean(), (weights * x**2).mean()], 1, atol=0.005)
