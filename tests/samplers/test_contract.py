"""What every sampler owes, with every proposal and with controls. A new sampler is one line here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr
from jaxvr import dist
from tests.reference import KEY, assert_covers, keys

SAMPLERS = {
    "IID": jaxvr.IID(),
    "Antithetic": jaxvr.Antithetic(),
    "MomentMatched": jaxvr.MomentMatched(),
    "Stratified": jaxvr.Stratified([1.0, 1.0, -0.5]),
    "LatinHypercube": jaxvr.LatinHypercube(),
    "Sobol": jaxvr.Sobol(),
    "rotated Sobol": jaxvr.Sobol(np.array([[0.6], [0.8], [0.0]])),
}
INPUTS = (2, dist.Uniform(0.0, 1.0))
PROPOSALS = {
    "no proposal": None,
    "Shift": jaxvr.Shift([0.3, 0.1, 0.2], 1.1),
    "Substitute": jaxvr.Substitute((dist.Normal(0.2, 1.2), None)),
    "Mixture": jaxvr.Mixture([[0.5, 0.0, 0.0], [-0.2, 0.3, 0.0]]),
    "SelfNormalized": jaxvr.SelfNormalized(lambda x: 3 - (x[0] - 0.1) ** 2 / 1.6),
}
CONTROLS = jaxvr.Controls(lambda x: x[1] ** 2, 1 / 3)


def model(x):
    z, u = x
    return jnp.exp(0.3 * z.sum()) + u * (1 + jnp.sin(z[0]))


def true_mean(mean, variance):
    return np.exp(0.6 * mean + 0.09 * variance) + (1 + np.sin(mean) * np.exp(-variance / 2)) / 2


def pairs():
    """Each sampler with each proposal. Controls alternate, so that each of those runs with and without."""
    for row, sampler in enumerate(SAMPLERS):
        for column, proposal in enumerate(PROPOSALS):
            has_controls = (row + column) % 2 == 1
            marks = [pytest.mark.slow]
            # Once for each sampler, and at least once for each proposal.
            if column == 2 * row % len(PROPOSALS):
                marks.append(pytest.mark.default_flags)
            yield pytest.param(sampler, proposal, has_controls, marks=marks)


@pytest.mark.parametrize(("sampler", "proposal", "has_controls"), list(pairs()))
def test_the_mean_and_its_stated_error_are_right(sampler, proposal, has_controls):
    options = {"sampler": SAMPLERS[sampler], "proposal": PROPOSALS[proposal]}
    run = lambda key: jaxvr.estimate(
        key, model, INPUTS, 4096, controls=CONTROLS if has_controls else None, **options
    )
    study = jax.jit(jax.vmap(run))(keys(300))
    truth = true_mean(0.1, 0.8) if proposal == "SelfNormalized" else true_mean(0, 1)
    errors = np.asarray(study.value, float) - truth
    assert np.mean(study.ok) > 0.97 and np.all(study.n <= 4096)
    assert_covers(study, truth)
    # Matching, fitted controls and self-normalising each leave a bias, which must be well below the error.
    is_biased = has_controls or sampler == "MomentMatched" or proposal == "SelfNormalized"
    assert abs(errors.mean()) < errors.std() * (4 / 300**0.5 + 0.25 * is_biased)
    assert 0.8 < np.sqrt(np.mean(study.stderr**2) / np.mean(errors**2)) < 1.3


@pytest.mark.slow
def test_matching_is_exact_in_two_moments_and_leaves_little_bias_in_the_fourth():
    f = lambda z: (z[0], z[0] ** 2, jnp.cos(z).sum())
    study = jax.vmap(lambda key: jaxvr.estimate(key, f, 50, 1024, sampler=jaxvr.MomentMatched()))(keys(400))
    np.testing.assert_allclose(study.value[0], 0, atol=1e-6)
    np.testing.assert_allclose(study.value[1], 1, atol=1e-6)
    assert abs(study.value[2].mean() - 50 * np.exp(-0.5)) < 0.4 * study.value[2].std()


@pytest.mark.parametrize(
    "sampler",
    [pytest.param(name, marks=() if name in ("IID", "Sobol") else pytest.mark.slow) for name in SAMPLERS],
)
def test_the_chunk_size_changes_nothing(sampler, float64):
    first, second = (
        jaxvr.estimate(KEY, model, INPUTS, 50_001, sampler=SAMPLERS[sampler], chunk_size=size)
        for size in (16, 2**20)
    )
    assert first.n == second.n
    np.testing.assert_allclose(first.value, second.value, rtol=1e-12)
    np.testing.assert_allclose(first.high - first.low, second.high - second.low, rtol=1e-7)
