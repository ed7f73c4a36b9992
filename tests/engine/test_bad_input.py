import math
import random
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvr
from jaxvr import Controls, dist
from jaxvr.inputs import as_space
from tests.reference import KEY, assert_near, keys, trace_model

pytestmark = pytest.mark.every_jax

RNG = np.random.default_rng(0)
CASES = [
    ({"key": 42}, r"Pass jax.random.key\(42\)"),
    ({"key": keys(3)}, "Use jax.vmap"),
    ({"n": None}, "Give n"),
    ({"n": 1}, "n must be at least 2"),
    ({"n": 10.5}, "n must be a whole number"),
    ({"n": 2**41}, "n must be at most 1,099,511,627,776"),
    ({"n": 3, "sampler": jaxvr.Antithetic()}, "n must be at least 4 with Antithetic"),
    ({"level": 95}, "level must lie strictly between 0 and 1.*0.95"),
    ({"level": 0}, "level must lie strictly between"),
    ({"rtol": -1}, "rtol must be positive"),
    ({"f": 3}, "f must be a function"),
    ({"f": lambda z: math.exp(z[0])}, "JAX cannot trace f. Use jax.numpy"),
    ({"f": lambda z: np.exp(z)}, "JAX cannot trace f"),
    ({"f": lambda z: max(z[0], 0)}, "jnp.maximum"),
    ({"f": lambda z: z + np.random.normal()}, "f draws from numpy.random"),
    ({"f": lambda z: z + RNG.normal()}, "f draws from numpy.random"),
    ({"f": lambda z: z + np.random.default_rng().normal()}, "differs from one call to the next"),
    ({"f": lambda z: z + np.random.default_rng().normal(size=2)}, "differs from one call to the next"),
    ({"f": lambda z: z + random.random()}, "f draws from numpy.random or random"),
    ({"f": lambda z: z[2]}, "index 2 of an axis of size 2"),
    ({"f": lambda z: z @ jnp.ones(3)}, r"one draw of shape \(2,\)"),
    ({"f": lambda z: None}, "f must return a number"),
    ({"f": lambda z: 1j * z}, "f must return real numbers"),
    ({"inputs": 0}, "inputs must have positive sizes"),
    ({"inputs": 2.5}, "inputs must be a whole number or a shape"),
    ({"inputs": dist.Normal}, r"Create one: Normal\("),
    ({"args": 1.0}, r"write args=\(value,\)"),
    ({"args": ("call",)}, "args are traced"),
    ({"args": (pd.Series([1.0]),)}, "not a value of type Series. Convert it"),
    ({"sampler": "sobol"}, "sampler must be a sampler"),
    ({"sampler": jaxvr.Sobol}, "sampler must be a sampler"),
    ({"proposal": 3.0}, "proposal must be a proposal"),
    ({"proposal": jaxvr.Shift([1.0, 2.0, 3.0])}, r"delta has shape \(3,\)"),
    ({"controls": [Controls(jnp.sum, 0)]}, "controls must be jaxvr.Controls"),
    ({"controls": Controls(lambda z: z, [0, 0, 0])}, r"controls.mean has shape \(3,\)"),
    ({"mesh": 2}, "mesh must be a jax.sharding.Mesh"),
    ({"plan": jaxvr.Sobol()}, "plan must be the .plan"),
]


@pytest.mark.parametrize(("change", "message"), CASES)
def test_the_error_says_what_to_change(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxvr.estimate(**{"key": KEY, "f": jnp.sum, "inputs": 2, "n": 100} | change)


@pytest.mark.parametrize(
    "draw", [jax.random.normal, dist.Gamma(2.0).sample, lambda key: jax.random.gamma(key, 2)]
)
def test_a_draw_from_a_fixed_key_warns_and_one_from_the_inputs_does_not(draw):
    with pytest.warns(jaxvr.StatusWarning, match="f draws from a key of its own"):
        trace_model("f", lambda z: z[0] + draw(KEY), as_space(1), ())
    trace_model("f", lambda z: draw(jax.random.fold_in(KEY, z[0].view("uint32"))), as_space(1), ())


def test_the_branches_of_a_model_are_read_too():
    def traced(branch):
        return trace_model("f", lambda z: jax.lax.cond(z[0] > 0, branch, jnp.sum, z), as_space(2), ())

    with pytest.warns(jaxvr.StatusWarning, match="reads index 2 of an axis of size 2.*that branch"):
        traced(lambda z: z[2])
    assert traced(lambda z: jnp.sin(z[1] * jnp.ones(5000)).sum()).program.footprint[0] == 5000


def test_a_fixed_key_warns_inside_a_scan_too():
    step = lambda key, shock: (jax.random.fold_in(key, 1), shock + jax.random.normal(key))
    with pytest.warns(jaxvr.StatusWarning, match="f draws from a key of its own"):
        trace_model("f", lambda z: jax.lax.scan(step, KEY, z)[1].sum(), as_space(3), ())


@pytest.mark.parametrize("estimator", [jaxvr.estimate, jaxvr.auto_estimate])
def test_a_models_own_error_keeps_its_traceback_and_leaves_the_next_call_sound(estimator):
    terms = {}

    def priced(z):
        return z[0] + terms["spot"]

    for _ in range(2):
        with pytest.raises(KeyError, match="spot") as caught:
            estimator(KEY, priced, 1, 10_000)
        assert "priced" in [frame.name for frame in traceback.extract_tb(caught.tb)]
        terms["spot"] = 3.0
        assert_near(estimator(KEY, priced, 1, 10_000), 3)
        terms.clear()


def test_n_must_be_static():
    with pytest.raises(TypeError, match="n must be known before tracing"):
        jax.jit(lambda n: jaxvr.estimate(KEY, jnp.sum, 2, n))(100)
