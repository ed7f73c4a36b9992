"""What can be checked without an accelerator: the programs that JAX would hand to one."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxvr
from jaxvr import Controls, dist

KEY = jax.random.key(0)
DATA = np.random.default_rng(0).normal(size=(200, 3)).astype(np.float32)
MESH = jax.sharding.Mesh(jax.devices()[:2], "draws")


def f(z, x):
    return jnp.tanh(x[:3] @ z).cumsum()[-1] + 2  # a product that asks for no precision


def run(key, x, inputs=3, **options):
    return jaxvr.estimate(key, f, inputs, 10_000, args=(x,), **options)


def controls(method="regression"):
    return Controls(lambda z, x: z + 1, 1.0, method=method)


PROGRAMS = {
    "iid": lambda key, x: run(key, x, controls=controls(), rtol=0.01),
    "antithetic": lambda key, x: run(
        key, x, dist.Gamma(2.0, 1.0, (3,)), sampler=jaxvr.Antithetic(), mesh=MESH
    ),
    "matched": lambda key, x: run(key, x, sampler=jaxvr.MomentMatched(), proposal=jaxvr.Mixture(x[:2])),
    "stratified": lambda key, x: run(key, x, sampler=jaxvr.Stratified(x[0]), controls=controls("entropy")),
    "latin": lambda key, x: run(key, x, sampler=jaxvr.LatinHypercube(), proposal=jaxvr.SelfNormalized(f)),
    "gradient": lambda key, x: jax.grad(lambda x: run(key, x, controls=controls()).value)(x),
    "merge": lambda key, x: jaxvr.merge(jax.vmap(run, (0, None))(jax.random.split(key), x)),
    "auto_estimate": lambda key, x: jaxvr.auto_estimate(key, f, 3, 10_000, args=(x,)),
    "probability": lambda key, x: jaxvr.probability(key, f, 3, args=(x,), threshold=4.0),
    "optimize_is_shift": lambda key, x: jaxvr.optimize_is_shift(key, f, 3, args=(x,)),
    "optimize_proposal": lambda key, x: jaxvr.optimize_proposal(
        key, f, 3, args=(x,), proposal=jaxvr.Shift(x[0])
    ),
    "sensitivities": lambda key, x: jaxvr.sensitivities(key, f, 3, 1000, args=(x[:3],)),
    "integrate_out": lambda key, x: jaxvr.estimate(
        key, jaxvr.integrate_out(f, 3, direction=DATA[0], boundary=f), 3, 100, args=(x,)
    ),
    "transform": lambda key, x: jaxvr.estimate(key, jnp.exp, 2, 100).transform(jnp.prod),
    "chains": lambda key, x: jaxvr.sample_mean(x, chains=2),
    "sample_mean": lambda key, x: jaxvr.sample_mean(x, weights=x[:, 0] ** 2),
    "control_variates": lambda key, x: jaxvr.control_variates(x[:, 0], x[:, 1:], 0.0),
    "max_entropy_weights": lambda key, x: jaxvr.max_entropy_weights(x, 0.0),
    "match_moments": lambda key, x: jaxvr.match_moments(x, 0.0, cov=np.eye(3)),
    "bootstrap": lambda key, x: jaxvr.bootstrap(key, lambda x: x[:, 0] @ x[:, 1], x),
    "value_at_risk": lambda key, x: jaxvr.value_at_risk(key, x[:, 0], 0.9),
    "expected_shortfall": lambda key, x: jaxvr.expected_shortfall(key, x[:, 0], 0.9, weights=x[:, 1] ** 2),
    "kde": lambda key, x: jaxvr.kde(x, x[:5], bandwidth="cv"),
    "nadaraya_watson": lambda key, x: jaxvr.nadaraya_watson(x[:, :2], x[:, 2], x[:5, :2]),
}


def exported(program, platforms=("cuda", "tpu")):
    leaves = jax.jit(lambda key, x: jax.tree.leaves(program(key, x)))
    return export.export(leaves, platforms=platforms)(KEY, DATA).mlir_module()


def rounded_products(module):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", module)
    return [line for line in products if "HIGHEST" not in line and "f32" in line]


@pytest.fixture
def on_a_gpu(monkeypatch):
    """jaxvr then builds the program that it would on one."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.slow
def test_it_lowers_with_full_precision_and_no_call_to_the_host(on_a_gpu, name):
    module = exported(PROGRAMS[name])
    assert not re.findall(r"custom_call @\w*callback|stablehlo\.(?:send|recv|infeed|outfeed)\b", module)
    assert not rounded_products(module)


@pytest.mark.slow
def test_a_model_may_ask_for_less_precision(on_a_gpu):
    with jax.default_matmul_precision("bfloat16"):
        module = exported(lambda key, x: jaxvr.estimate(key, lambda z: x[0] @ z, 3, 100), ["tpu"])
    assert rounded_products(module)


@pytest.mark.slow
def test_a_run_on_an_accelerator_takes_long_chunks(on_a_gpu):
    module = exported(lambda key, x: jaxvr.estimate(key, jnp.sum, 50, 10**8), ["cuda"])
    assert f"tensor<50x{2**19}xf32>" in module


def largest_tensor(module):
    return max(
        math.prod(map(int, sizes.split("x")[:-1])) for sizes in re.findall(r"tensor<((?:\d+x)+)", module)
    )


STUDIES = {
    "estimate": lambda key: jaxvr.estimate(key, jnp.sum, 50, 10**6).value,
    "nested": lambda key: jax.vmap(lambda key: jaxvr.estimate(key, jnp.sum, 50, 10**6).value)(
        jax.random.split(key, 10)
    ),
    "gradient": lambda key: jax.grad(
        lambda a: jaxvr.estimate(key, lambda z: jnp.sin(a * z).sum(), 50, 10**6).value
    )(1.0),
    "auto_estimate": lambda key: jaxvr.auto_estimate(key, jnp.sum, 50, 10**6).value,
    "optimize_is_shift": lambda key: jaxvr.optimize_is_shift(key, lambda z: z.sum() > 20, 50).shift,
}


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_a_study_on_an_accelerator_lowers_to_tensors_of_bounded_size(on_a_gpu, name):
    module = exported(lambda key, x: jax.vmap(STUDIES[name])(jax.random.split(key, 1000)))
    assert 2**22 <= largest_tensor(module) <= 2**26


def test_work_that_is_placed_on_the_cpu_takes_short_chunks_beside_an_accelerator(on_a_gpu):
    module = exported(lambda key, x: jax.vmap(STUDIES["estimate"])(jax.random.split(key, 1000)), ["cpu"])
    assert largest_tensor(module) <= 2**18


@pytest.mark.slow
def test_chunk_size_is_obeyed(on_a_gpu):
    module = exported(lambda key, x: jaxvr.estimate(key, jnp.sum, 50, 10**8, chunk_size=100), ["cuda"])
    assert "tensor<50x64xf32>" in module


@pytest.mark.parametrize("name", ["iid", "antithetic", "latin", "auto_estimate"])
@pytest.mark.slow
def test_a_tpu_gets_no_bitcast_of_64_bits(on_a_gpu, float64, name):
    casts = re.findall(r"stablehlo\.bitcast_convert.*", exported(PROGRAMS[name], ["tpu"]))
    assert casts and not [cast for cast in casts if re.search(r"[fi]64>", cast)]
