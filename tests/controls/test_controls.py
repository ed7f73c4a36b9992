import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import Controls, Status, dist
from tests.reference import ASIAN, CALL, KEY, asian, assert_covers, assert_near, call, keys, prices

FORWARD = 100 * np.exp(0.05)


def final_price(z):
    return prices(z)[-1]


@pytest.mark.parametrize("method", ["regression", "entropy"])
def test_the_final_price_controls_a_call(method, precision):
    result = jaxvr.estimate(KEY, call, 1, 400_000, controls=Controls(final_price, FORWARD, method=method))
    assert_near(result, CALL)
    fit = result.diagnostics.controls
    assert fit.rank == 1
    np.testing.assert_allclose(fit.r_squared, 0.9245**2, atol=0.003)
    np.testing.assert_allclose(result.variance_ratio, 1 / (1 - 0.9245**2), rtol=0.03)


def test_coefficients_are_fitted_piloted_or_given():
    f, both = lambda z: 2 * z[0] - 3 * z[1] + z[2], lambda z: z[:2]
    for options, calls in (({}, 10_000), ({"pilot": 2000}, 12_000), ({"coefficients": [2, -3]}, 10_000)):
        result = jaxvr.estimate(KEY, f, 3, 10_000, controls=Controls(both, 0, **options))
        assert_near(result, 0)
        assert result.n == calls
        np.testing.assert_allclose(result.diagnostics.controls.coefficients, [2, -3], atol=4.5 / 2000**0.5)
        np.testing.assert_allclose(result.stderr, 0.01, rtol=0.04)


@pytest.mark.slow
def test_a_pilot_removes_the_bias_of_fitting():
    def errors(pilot):
        controls = Controls(lambda z: z[0], 0, pilot=pilot)
        return (
            jax.vmap(lambda key: jaxvr.estimate(key, lambda z: z[0] ** 2, 1, 20, controls=controls))(
                keys(8000)
            ).value
            - 1
        )

    fitted, piloted = errors(0), errors(20)
    assert fitted.mean() < -10 * fitted.std() / 8000**0.5
    assert abs(piloted.mean()) < 4 * piloted.std() / 8000**0.5


@pytest.mark.slow
def test_repeated_and_constant_controls_change_nothing(precision):
    f = lambda z: jnp.exp(z[0])
    alone = jaxvr.estimate(KEY, f, 1, 10_000, controls=Controls(lambda z: z[0], 0))
    padded = jaxvr.estimate(KEY, f, 1, 10_000, controls=Controls(lambda z: [z[0], z[0], 7.0], [0, 0, 7]))
    assert padded.diagnostics.controls.rank == 1
    np.testing.assert_allclose([padded.value, padded.stderr], [alone.value, alone.stderr], rtol=1e-4)


def test_a_wrong_mean_is_flagged():
    with pytest.warns(jaxvr.StatusWarning, match="stated mean is probably wrong"):
        result = jaxvr.estimate(KEY, call, 1, 400_000, controls=Controls(final_price, 100.0))
    assert result.status == Status.CONTROL_MISMATCH


@pytest.mark.parametrize(("method", "sign"), [("ratio", 1), ("product", -1)])
@pytest.mark.slow
def test_ratio_and_product_have_the_delta_methods_error(method, sign):
    controls = Controls(lambda z: 10 + sign * z[0], 10, method=method)
    study = jax.vmap(
        lambda key: jaxvr.estimate(key, lambda z: 20 + 2 * z[0] + z[1], 2, 2500, controls=controls)
    )(keys(500))
    assert_covers(study, 20)
    np.testing.assert_allclose(study.stderr.mean(), 1 / 50, rtol=0.02)


@pytest.mark.slow
def test_antithetic_a_shift_and_controls_combine():
    def geometric(z):
        return np.exp(-0.05) * jnp.maximum(jnp.exp(jnp.log(prices(z)).mean()) - 100, 0)

    mean, deviation = np.log(100) + 0.03 * 51 / 100, 0.2 * np.sqrt(51 * 101 / 6) / 50
    d = (mean - np.log(100)) / deviation
    price = np.exp(-0.05) * (
        np.exp(mean + deviation**2 / 2) * stats.norm.cdf(d + deviation) - 100 * stats.norm.cdf(d)
    )
    options = {"sampler": jaxvr.Antithetic(), "proposal": jaxvr.Shift(np.linspace(0.3, 0, 50))}
    result = jaxvr.estimate(KEY, asian, 50, 100_000, controls=Controls(geometric, price), **options)
    assert_near(result, ASIAN)
    assert result.variance_ratio > 1000


def test_under_sobol_coefficients_fit_the_error_that_is_left(float64):
    # Plain Monte Carlo's coefficient is near 0, since the control's smooth part, which Sobol points remove,
    # has most of its variance. What is left is the rough part, with a coefficient of 1.
    rough = lambda u: jnp.sin(5000 * jnp.pi * (u[0] + u[1] + u[2]))
    controls = Controls(lambda u: rough(u) + 100 * u[0], 50)
    result = jaxvr.estimate(
        KEY, rough, dist.Uniform(0, 1, 3), 2**16, sampler=jaxvr.Sobol(), controls=controls
    )
    assert_near(result, 0)
    np.testing.assert_allclose(result.diagnostics.controls.coefficients, [1], atol=0.05)
    assert result.variance_ratio > 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lasso"}, "method must be one of"),
        ({"pilot": -1}, "pilot must be at least 0"),
        ({"pilot": 10, "method": "entropy"}, "pilot fits the coefficients"),
        ({"mean": np.nan}, "mean must be finite"),
    ],
)
def test_bad_controls_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Controls(**{"fn": jnp.sum, "mean": 0} | options)
