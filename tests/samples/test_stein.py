import jax
import numpy as np
import numpyro
import numpyro.distributions as nd
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import signal, special

from jaxvr import Status, StatusWarning, control_variates, sample_mean
from jaxvr.samples.stein import stein_controls
from tests.reference import KEY, assert_covers, assert_near

Z = np.random.default_rng(0).normal(size=(2000, 2))


def stacked(results):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


@pytest.mark.parametrize(("order", "count"), [(1, 2), (2, 5), (3, 9)])
@pytest.mark.slow
def test_the_columns_have_mean_zero_under_a_skewed_density(order, count):
    x = np.log(np.random.default_rng(1).gamma(3.0, size=(20_000, 2)))
    columns = stein_controls(x, 3 - np.exp(x), order)
    assert columns.shape == (20_000, count)
    assert_near(sample_mean(columns), np.zeros(count))


@pytest.mark.parametrize("chains", [None, 4])
def test_polynomials_of_a_normal_are_exact_even_far_from_zero(chains):
    root = np.array([[1.0, 0.0], [0.8, 0.6]]) / 100
    x, score = 1000 + Z @ root.T, -Z @ np.linalg.inv(root)
    y = {"mean": x[:, 0] - 1000, "product": 1e4 * (x - 1000).prod(axis=1)}
    result = control_variates(y, stein_controls(x, score), 0, chains=chains)
    assert_near(result, {"mean": 0, "product": 0.8})
    assert result.stderr["product"] < 1e-4 and result.diagnostics.controls.coefficients["mean"].shape == (5,)


def test_dicts_tables_and_traced_arrays_give_the_same_columns():
    whole = stein_controls(Z, -Z)
    np.testing.assert_array_equal(
        stein_controls({"a": Z[:, 0], "b": Z[:, 1]}, {"b": -Z[:, 1], "a": -Z[:, 0]}), whole
    )
    table = pd.DataFrame(Z, columns=["a", "b"])
    np.testing.assert_array_equal(stein_controls(table, -table[["b", "a"]][::-1]), whole)
    np.testing.assert_allclose(jax.jit(stein_controls)(Z, -Z), whole, atol=1e-5)


@pytest.mark.slow
def test_chains_with_controls_run_under_jit_and_grad():
    y = np.exp(Z[:, 0] / 2)
    run = lambda y: control_variates({"y": y}, stein_controls(Z, -Z), 0, chains=4)
    result, slope = jax.jit(
        lambda y: jax.jvp(lambda c: (lambda r: (r.value, r.stderr))(run(c * y)), (1.0,), (1.0,))
    )(y)
    np.testing.assert_allclose(result[1]["y"], run(y).stderr["y"], rtol=0.01)
    np.testing.assert_allclose(slope[0]["y"], result[0]["y"], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.slow
def test_too_many_columns_do_not_overfit_into_a_narrow_interval():
    """27 columns on 800 rows that are worth about 8 independent draws of x."""
    noise = np.random.default_rng(0).normal(size=(60, 4, 200, 6))
    noise[:, :, 1:] *= np.sqrt(1 - 0.98**2)
    runs = signal.lfilter([1], [1, -0.98], noise, axis=2).reshape(60, 800, 6)
    study = stacked(control_variates(np.tanh(x), stein_controls(x, -x), 0, chains=4) for x in runs)
    assert_covers(jax.tree.map(np.ravel, study), 0)


@pytest.mark.parametrize(("x", "score"), [(Z, Z), (abs(Z), -abs(Z))], ids=["the wrong sign", "a boundary"])
def test_a_broken_identity_is_flagged(x, score):
    with pytest.warns(StatusWarning):
        assert (
            control_variates(x[:, 0], stein_controls(x, score), 0, chains=4).status & Status.CONTROL_MISMATCH
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
def test_intervals_cover_on_chains_from_nuts():
    counts = np.array([[3, 1], [0, 4], [2, 6]])

    def model():
        rate = numpyro.sample("rate", nd.Gamma(2.0, 1.0).expand([2]))
        numpyro.sample("counts", nd.Poisson(rate), obs=counts)

    settings = {"num_chains": 200, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(model), num_warmup=100, num_samples=500, **settings)
    mcmc.run(KEY, extra_fields=("z.rate", "z_grad"))
    fields = jax.tree.map(
        lambda leaf: np.reshape(leaf, (100, 1000, *leaf.shape[1:])), mcmc.get_extra_fields()
    )
    runs = zip(fields["z.rate"], fields["z_grad"]["rate"], strict=True)
    study = stacked(control_variates(x, stein_controls(x, -slope), 0, chains=2) for x, slope in runs)
    truth = special.digamma(2 + counts.sum(axis=0)) - np.log(4)  # the posterior is a gamma
    assert_covers(study, truth)
    assert np.mean(study.ok) > 0.9
    assert np.mean((study.value - truth) ** 2) < np.mean((fields["z.rate"].mean(axis=1) - truth) ** 2) / 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Z, Z[:, 0]), "score must be shaped like x"),
        (({"a": Z}, {"b": Z}), "score must be shaped like x"),
        ((Z, Z[1:]), "score has 1,999"),
        ((Z, Z, 0), "order must be at least 1"),
        ((Z.reshape(4, -1, 2),) * 2, "put chains end to end"),
        ((np.ones((2000, 1000)),) * 2, "order=2 gives 501,500 columns"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        stein_controls(*arguments)
