"""No status depends on where zero is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr
from jaxvr import Status
from tests.reference import KEY, SAMPLERS, keys

pytestmark = pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
UNVARYING = int(Status.NO_HITS | Status.NO_VARIATION)


def kinds(flags):
    """A constant output has one name if it is zero, and another if not."""
    flags = np.asarray(flags)
    return np.where(flags & UNVARYING, flags | UNVARYING, flags)


def outputs(z, constant):
    s = z.sum() / 2**0.5
    excess = lambda x: jnp.maximum(x - 3, 0)
    rare = [-excess(s), excess(s), excess(s) - excess(-s), (s > 3) * 0.5, (s > 3) * z[0]]
    others = [jnp.maximum(s, 0), jnp.exp(s / 2), abs(z[0]) ** -0.8, z[0] / z[1]]
    return [constant + value for value in (*rare, *others)], constant - excess(s - jnp.array([-2.0, 3.0]))


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.slow
def test_a_constant_changes_no_flag(name, float64):
    def flags(constant):
        run = lambda key: jaxvr.estimate(key, outputs, 2, 2048, args=(constant,), sampler=SAMPLERS[name])
        return np.array([np.hstack(jax.tree.leaves(run(key).output_status)) for key in keys(20)])

    at_zero = flags(0.0)
    assert (at_zero[:, :2] != 0).mean() > 0.9 and (at_zero[:, 7:9] != 0).mean() > 0.8
    assert not at_zero[:, [5, 6, 9]].any() and at_zero[:, 10].all()
    for constant in (100.0, -3.0):
        np.testing.assert_array_equal(kinds(flags(constant)), kinds(at_zero))


@pytest.mark.slow
def test_a_rare_loss_from_a_hundred_is_flagged_in_float32_and_under_a_trace():
    f = lambda z: 100 - jnp.maximum(z.sum() / 10**0.5 - 3, 0)
    assert not jax.vmap(lambda key: jaxvr.estimate(key, f, 10, 2048))(keys(200)).ok.any()
    # 135 draws depart from it, which is plenty.
    assert jaxvr.estimate(KEY, f, 10, 100_000).ok


@pytest.mark.slow
def test_the_start_of_a_path_is_not_suspicious():
    paths = lambda z: [100 + jnp.append(0.0, steps.cumsum()) for steps in (z, jnp.sign(z))]
    assert jaxvr.estimate(KEY, paths, 3, 1000).ok


@pytest.mark.slow
def test_stored_samples_merged_runs_and_functions_of_means_are_judged_alike():
    y = np.zeros(500)
    y[[0, 1, 77]] = -1.0, -2.5, -0.3
    assert jaxvr.sample_mean(y + 7).status & jaxvr.sample_mean(y).status & Status.FEW_HITS

    f = lambda z: (100 - jnp.maximum(z[0] - 3, 0), z[0] < 3)
    runs = [jaxvr.estimate(key, f, 1, 2048) for key in keys(12)]
    assert jaxvr.merge(runs[:2]).status == Status.FEW_HITS and jaxvr.merge(runs).ok
    pair = jaxvr.merge(runs[:2])
    assert not pair.output_status[1] and pair.transform(lambda mean: 1 - mean[1]).status & Status.FEW_HITS
