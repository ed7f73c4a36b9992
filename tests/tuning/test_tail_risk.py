import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxvr
from benchmarks.tail_problems import AT_RISK, LEVELS, SHORTFALLS, lognormal_sum
from benchmarks.tuner_problems import TAILS
from jaxvr import Status, dist, tail_risk
from jaxvr.estimators import exceedances
from tests.reference import KEY, assert_covers, assert_near, keys

first = jax.jit(lambda z: z[0])
normal_shortfall = lambda p: stats.norm.pdf(stats.norm.ppf(p)) / (1 - p)


def test_a_lognormal_sum_at_four_levels():
    risk = tail_risk(KEY, lognormal_sum, 30, LEVELS, 100_000)
    assert_near(risk.value_at_risk, AT_RISK, 1e-4)
    assert_near(risk.expected_shortfall, SHORTFALLS, 1e-4)
    assert np.all(risk.value_at_risk.stderr < 5e-4 * AT_RISK) and risk.n <= 100_000
    assert json.loads(json.dumps(risk.to_dict()))["value_at_risk"]["ok"]


@pytest.mark.slow
def test_intervals_cover_and_the_curve_is_the_tail():
    results = [tail_risk(key, first, 1, 1 - 1e-9, 4000) for key in keys(60)]
    study = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    assert_covers(study.value_at_risk, stats.norm.isf(1e-9))
    assert_covers(study.expected_shortfall, normal_shortfall(1 - 1e-9))
    assert_near(results[0].exceedance, stats.norm.sf(np.asarray(results[0].losses, float)))


@pytest.mark.slow
def test_a_tolerance_holds_for_both_measures():
    risk = tail_risk(KEY, first, 1, [0.3, 0.999], rtol=4e-4)
    p = np.array([0.3, 0.999])
    assert_near(risk.value_at_risk.transform(jnp.diff), np.diff(stats.norm.ppf(p)))
    for measure, truth in (
        (risk.value_at_risk, stats.norm.ppf(p)),
        (risk.expected_shortfall, normal_shortfall(p)),
    ):
        assert_near(measure, truth)
        assert np.all((measure.high - measure.low) / 2 <= 4.01e-4 * abs(truth))


COUNT = stats.binom(40, 0.05)
ATOMS = {
    "a count": (
        jnp.sum,
        dist.Bernoulli(0.05, 40),
        0.9999,
        9,
        9 + COUNT.expect(lambda k: np.maximum(k - 9, 0)) / 1e-4,
    ),
    "mostly zero": (
        lambda z: jnp.maximum(z[0] - 3.5, 0),
        2,
        0.99,
        0,
        (stats.norm.pdf(3.5) - 3.5 * stats.norm.sf(3.5)) / 0.01,
    ),
    "capped": (lambda z: jnp.minimum(z[0], 2), 2, 0.99, 2, 2),
}


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.slow
def test_a_quantile_at_an_atom_is_exact(name):
    loss, inputs, p, at_risk, shortfall = ATOMS[name]
    risk = tail_risk(KEY, loss, inputs, p)
    assert risk.ok and risk.value_at_risk.value == at_risk
    assert_near(risk.expected_shortfall, shortfall)


@pytest.mark.parametrize(
    ("loss", "inputs"),
    [(jaxvr.External(lambda z: z[:, 0], vectorized=True), 2), (jax.random.normal, jaxvr.Key())],
    ids=["External", "Key"],
)
@pytest.mark.slow
def test_every_kind_of_model(loss, inputs):
    risk = tail_risk(KEY, loss, inputs, 0.9999, 4000)
    assert_near(risk.expected_shortfall, normal_shortfall(0.9999))
    assert risk.n <= 4000 and (inputs != 2 or len(loss.calls) == risk.n)


@pytest.mark.slow
def test_under_jit_and_vmap_the_gradient_gives_risk_contributions():
    def measures(key, weights):
        risk = tail_risk(key, lambda z, weights: weights @ z, 2, 0.999, 30_000, args=(weights,))
        return jnp.stack([risk.value_at_risk.value, risk.expected_shortfall.value])

    found = jax.jit(jax.vmap(jax.jacrev(measures, 1), (0, None)))(keys(8), jnp.array([3.0, 4.0]))
    truth = np.outer([stats.norm.ppf(0.999), normal_shortfall(0.999)], [0.6, 0.8])
    assert np.all(abs(found.mean(axis=0) - truth) < 4.5 * stats.sem(found) + 0.003 * truth)


@pytest.mark.slow
def test_the_gradient_follows_a_jump_in_the_loss():
    """A default, whose threshold moves, adds 1 to a normal loss. The pathwise gradient would be zero."""

    def measures(key, threshold):
        risk = tail_risk(key, lambda z: z[0] + (z[1] > threshold), 2, 0.99, 30_000)
        return jnp.stack([risk.value_at_risk.value, risk.expected_shortfall.value])

    def exact(threshold):
        chances, means = np.array([stats.norm.cdf(threshold), stats.norm.sf(threshold)]), np.array([0, 1])
        at_risk = optimize.brentq(lambda t: chances @ stats.norm.sf(t - means) - 0.01, 0, 9)
        gaps = at_risk - means
        excess = chances @ (stats.norm.pdf(gaps) - gaps * stats.norm.sf(gaps))
        return np.array([at_risk, at_risk + excess / 0.01])

    slopes = lambda key, at: jax.jvp(lambda at: measures(key, at), (at,), (1.0,))[1]
    found, truth = np.array([slopes(key, 1.0) for key in keys(12)]), (exact(1.001) - exact(0.999)) / 0.002
    # The quantile's derivative is an average over a window of losses.
    assert np.all(abs(found.mean(axis=0) - truth) < 4.5 * stats.sem(found) + [0.02 * abs(truth[0]), 0])
    assert np.all(stats.sem(found) < 0.02 * abs(truth))


@pytest.mark.slow
def test_a_rare_jump_counts_in_the_shortfall():
    loss, inputs, shortfall, at_risk = TAILS["a rare jump"]
    for risk in (tail_risk(key, loss, inputs, 0.99) for key in keys(4)):
        assert_near(risk.expected_shortfall, shortfall)
        assert_near(risk.value_at_risk, at_risk)


@pytest.mark.slow
def test_a_shortfall_that_may_be_infinite_is_flagged():
    with pytest.warns(jaxvr.StatusWarning, match="may be infinite"):
        risk = tail_risk(KEY, lambda x: jnp.exp(x / 0.9), dist.Exponential(), 0.999)
    assert risk.expected_shortfall.status & Status.HEAVY_TAIL
    assert_near(risk.value_at_risk, 1000 ** (1 / 0.9))


@pytest.mark.parametrize(
    ("p", "message"),
    [
        (1.0, "p must lie strictly"),
        ([0.9, 99], "Did you mean 0.99"),
        ([], "at least one"),
        ("x", "p must be"),
    ],
)
def test_a_bad_level_is_refused_by_name(p, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tail_risk(KEY, first, 1, p)


def test_two_losses_that_nearly_coincide_do_not_bend_the_quantile():
    losses = -np.array([2.5, 1.2, 0.6, 0.3, 0.2999, -0.2, -0.25, -0.3, -0.6, -1.2, -2.5])
    above = 0.01 * np.exp(-losses)  # an exponential tail, whose log is a line
    above[4] = above[3] * (1 - 1e-7)  # hardly a draw fell between those two
    bend, doubt = exceedances._bend(losses, above, 0.01, 4)
    assert abs(bend) + doubt < 1e-3
