"""A result is a small, ordinary pytree, with flags for each output and a plain form."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvr
from jaxvr import Controls, Status, StatusWarning, dist
from jaxvr.proposals.tuned import MAP
from tests.reference import KEY, SAMPLERS, assert_near, keys

normals = lambda key, *shape: jax.random.normal(key, (200, *shape))
RUNS = {
    "estimate": lambda key: jaxvr.estimate(key, jnp.sum, 2, 100),
    "auto_estimate": lambda key: jaxvr.auto_estimate(key, jnp.sum, 2, 10_000),
    "probability": lambda key: jaxvr.probability(key, jnp.sum, 2, 4000, threshold=3.0),
    "sensitivities": lambda key: jaxvr.sensitivities(key, jnp.multiply, 2, 1000, args=(1.0,)),
    "optimize_is_shift": lambda key: jaxvr.optimize_is_shift(key, lambda z: z[0] > 3, 2, 1000),
    "optimize_proposal": lambda key: jaxvr.optimize_proposal(key, jnp.exp, 1, 100, proposal=jaxvr.Shift(1.0)),
    "control_variates": lambda key: jaxvr.control_variates(*normals(key, 2).T, 0.0),
    "max_entropy_weights": lambda key: jaxvr.max_entropy_weights(normals(key), 0.0),
    "bootstrap": lambda key: jaxvr.bootstrap(key, jnp.mean, normals(key)),
    "expected_shortfall": lambda key: jaxvr.expected_shortfall(key, normals(key), 0.5),
    "rejection_sample": lambda key: dist.rejection_sample(
        key, lambda x: -(x**2) / 2, dist.Laplace(), 2.5, 10
    ),
    "poisson_arrivals": lambda key: dist.poisson_arrivals(jax.random.exponential(key, (40,)), 1.0, 5.0),
}


def strict_json(result):
    return json.loads(json.dumps(result.to_dict(), allow_nan=False))


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_it_passes_through_jax_and_json(name):
    mapped = jax.eval_shape(lambda keys: jax.lax.map(RUNS[name], keys, batch_size=2), keys(4))
    assert all(leaf.shape[0] == 4 and leaf.size for leaf in jax.tree.leaves(mapped))
    result = RUNS[name](KEY)
    scanned = jax.lax.scan(lambda carry, _: (carry, None), result, length=1)[0]
    assert strict_json(result) == strict_json(jax.device_get(result)) == strict_json(scanned)
    assert strict_json(result)["ok"] is True and repr(jax.device_get(result)).lower() == repr(result).lower()
    assert len(pd.DataFrame([result.to_dict()] * 2)) == 2


@pytest.mark.slow
def test_a_mapped_study_is_the_batched_one_and_makes_a_data_frame():
    mapped, batched = (
        jax.lax.map(RUNS["estimate"], keys(25), batch_size=10),
        jax.vmap(RUNS["estimate"])(keys(25)),
    )
    frame = pd.DataFrame(mapped.to_dict())
    np.testing.assert_allclose(frame["value"], batched.value, atol=1e-6)
    assert frame["n"].tolist() == [100] * 25 and frame["ok"].all()


@pytest.mark.slow
def test_the_results_of_studies_have_a_plain_form_too():
    study = jaxvr.replicate(KEY, RUNS["estimate"], 50, truth=0.0)
    assert strict_json(study)["coverage"] == pytest.approx(study.coverage)
    comparison = jaxvr.compare(KEY, jnp.exp, 1, 1000, methods={"sobol": {"sampler": jaxvr.Sobol()}})
    assert "sobol" in json.dumps(strict_json(comparison))


def test_what_is_not_finite_is_null_in_json():
    with pytest.warns(StatusWarning):
        figures = strict_json(jaxvr.sample_mean([[1.0, 1.0], [np.inf, 2.0], [np.nan, 3.0]]))
    assert figures["value"] == [None, 2.0] and figures["flags"] == "NON_FINITE"


def test_one_number_is_a_float_and_several_are_not():
    assert float(jaxvr.sample_mean([1.0, 3.0])) == 2
    with pytest.raises(TypeError, match=r"has shape \(2,\)"):
        float(jaxvr.sample_mean([[1.0, 2.0], [3.0, 5.0]]))


@pytest.mark.parametrize(
    "options",
    [
        *({"sampler": sampler} for sampler in SAMPLERS.values()),
        {"proposal": jaxvr.Shift(1.0)},
        {"proposal": jaxvr.SelfNormalized(jnp.sum)},
        {"controls": Controls(jnp.sum, 0.0)},
    ],
)
@pytest.mark.slow
def test_one_output_takes_at_most_a_kilobyte(options):
    result = jax.eval_shape(lambda key: jaxvr.estimate(key, jnp.sum, 2, 10**6, **options), KEY)
    assert sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(result)) <= 1000


def test_a_surface_keeps_no_square_matrix_and_prints_as_a_short_table():
    strikes = jnp.linspace(-2, 9, 2000).reshape(10, 200)
    with pytest.warns(StatusWarning):
        result = jaxvr.estimate(KEY, lambda z: jnp.maximum(z[0] - strikes, 0), 1, 4096)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(result)) <= 1000 * 2000
    assert result.output_status.shape == (10, 200) and not result.output_status[:3].any()
    assert (result.output_status[-1] == Status.NO_HITS).all()
    assert result.status == np.bitwise_or.reduce(result.output_status, axis=None)
    lines = repr(result).splitlines()
    assert len(lines) < 15 and lines[0].startswith("2,000 outputs") and lines[-1].endswith("NO_HITS")


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.slow
def test_an_output_that_cannot_be_judged_holds_up_no_other(wrap):
    f = lambda z: jnp.array([jnp.exp(0.1 * z[0]), 0.0])
    result = wrap(lambda key: jaxvr.estimate(key, f, 1, 2**20, rtol=1e-2))(KEY)
    assert result.n < 10_000 and result.output_status.tolist() == [0, Status.NO_HITS]


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.parametrize("options", [{"n": 2**16}, {"n": 40_000}, {"n": 10**6, "rtol": 1e-3, "atol": 1e-4}])
@pytest.mark.slow
def test_results_stack_whichever_plan_the_pilot_chose(options):
    def f(z, which):
        edge = jnp.maximum(z[0] + 0.1 * z[1] ** 2 - 0.5, 0)
        return jnp.array([jnp.sin(z[0]), edge, jnp.cos(z @ z / 4), abs(z[0]) > 3.5])[which]

    results = [jaxvr.auto_estimate(KEY, f, 4, args=(which,), **options) for which in range(4)]
    assert (
        len({(r.plan.proposal.shares.tobytes(), r.plan.pieces and int(r.plan.pieces.count)) for r in results})
        >= 2
    )
    study = jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)
    assert study.value.tolist() == [float(result) for result in results]
    assert study.plan.proposal.delta.shape == (4, 4) and (study.n <= options["n"]).all()
    assert_near(results[3], 2 * stats.norm.sf(3.5))


@pytest.mark.slow
def test_probabilities_stack_whichever_family_won():
    score = lambda z, which: jnp.where(which, z.min() - 1, z.sum() - 9)
    results = [jaxvr.probability(KEY, score, 5, args=(which,)) for which in (0, 1)]
    study = jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)
    assert study.proposal.shares[1, MAP] > study.proposal.shares[0, MAP]
    again = jaxvr.estimate(KEY, lambda z: score(z, 0) > 0, 5, 20_000, plan=results[0].plan)
    assert_near(again, stats.norm.sf(9 / 5**0.5))
