"""Narrow peaks, found with no option, as means and as logs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from benchmarks.tuner_problems import HARD_EVENTS, LOGS, PEAKS
from jaxvr import Status, auto_estimate, dist
from tests.reference import KEY, assert_near, keys


@pytest.mark.parametrize("name", PEAKS)
@pytest.mark.slow
def test_peaks(name):
    f, inputs, truth = PEAKS[name]
    assert_near(result := auto_estimate(KEY, f, inputs, 2**16), truth)
    assert result.stderr < 0.002 * truth


@pytest.mark.parametrize("name", LOGS)
@pytest.mark.slow
def test_logs(name):
    f, inputs, truth = LOGS[name]
    assert_near(result := auto_estimate(KEY, f, inputs, 2**16, log=True), truth, 1e-6 * abs(truth))
    assert result.stderr < 0.02


def three_peaks(x, centres, widths):
    heights = jnp.exp(-(((x - centres) / widths) ** 2).sum(axis=1) / 2)
    return heights @ (widths * (2 * np.pi) ** 0.5).prod(axis=1) ** -1


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_no_peak_is_lost_wherever_it_lies(seed):
    rng = np.random.default_rng(seed)
    centres, widths = rng.uniform(0.05, 0.95, (3, 4)), rng.uniform(0.02, 0.08, (3, 4))
    truth = np.diff(stats.norm.cdf([[[0]], [[1]]], centres, widths), axis=0)[0].prod(axis=1).sum()
    result = auto_estimate(KEY, three_peaks, dist.Uniform(shape=4), 2**16, args=(centres, widths))
    assert abs(result.value - truth) < 4.5 * result.stderr < 0.03 * truth


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.slow
def test_a_small_box_far_from_the_origin():
    score, inputs, truth = HARD_EVENTS["small box"]
    values = np.array([jaxvr.probability(key, score, inputs).value for key in keys(10)], float)
    assert np.sqrt(np.mean((values / truth - 1) ** 2)) < 0.15


@pytest.mark.parametrize("dim", [1, 5])
@pytest.mark.slow
def test_a_posterior_only_a_few_floats_wide_is_flagged(dim):
    f = lambda z: jax.scipy.stats.norm.logpdf(z, 1.0, 1e-6).sum()
    with pytest.warns(jaxvr.StatusWarning):
        assert auto_estimate(KEY, f, dim, 50_000, log=True).status & Status.PRECISION_LIMIT
