"""JAX's private modules and functions are still where jaxvr looks, and nothing else is taken for them."""

import importlib
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import jaxvr
from jaxvr.inputs import as_space
from jaxvr.tracing.findings import findings_in
from jaxvr.tracing.origins import JaxFunction, JaxModules
from jaxvr.tracing.ranges import risky_reads
from jaxvr.tracing.reading import equations, nested_in
from jaxvr.tracing.roles import roles_in
from tests.reference import KEY

pytestmark = pytest.mark.every_jax

X = np.array([0.2, 0.7], np.float32)
# A use of each function that is known by its body.
CALLS = {
    JaxFunction.LOGIT: special.logit,
    JaxFunction.NDTR: special.ndtr,
    JaxFunction.NDTRI: special.ndtri,
    JaxFunction.NORMAL: lambda x: jax.random.normal(KEY),
    JaxFunction.PIECEWISE: lambda x: jnp.piecewise(x, [x > 0], [jnp.sin, 0.0]),
    JaxFunction.POISSON: lambda x: jax.random.poisson(KEY, x),
    JaxFunction.SHUFFLE: lambda x: jax.random.permutation(KEY, x),
    JaxFunction.SIGNBIT: jnp.signbit,
    JaxFunction.SLOGDET: lambda x: jnp.linalg.slogdet(jnp.diag(jnp.tile(x, 2))),
    JaxFunction.UNIFORM: lambda x: jax.random.uniform(KEY),
}
# A use of each function that is known by the tracebacks of its reads.
READS = {
    JaxFunction.DYNAMIC_SLICE: jax.vmap(lambda x: jnp.arange(3.0)[x.astype(int)]),
    JaxFunction.INDEXED_GET: lambda x: x.at[x[0].astype(int)].get(mode="clip"),
}
# Older versions make no call of these, and jaxvr follows the operations that they write out.
WRITTEN_OUT = {JaxFunction.NDTR, JaxFunction.NDTRI} if jax.__version_info__ < (0, 12) else set()


def is_recognised(function, use):
    traced = jax.make_jaxpr(use)(X)
    steps = [step for step, _ in equations(traced)]
    if function in READS:
        return any(
            function.made(step) for step in steps if step.primitive.name in ("gather", "dynamic_slice")
        )
    return any(function.has_body(body) for step in steps for body in nested_in(step))


def test_every_private_name_of_jax_that_is_matched_still_exists():
    for modules in JaxModules:
        for name in modules.value:
            assert modules.hold(importlib.import_module(f"jax._src.{name}").__file__), name
    uses = CALLS | READS
    unknown = {function for function in JaxFunction if not is_recognised(function, uses[function])}
    assert unknown <= WRITTEN_OUT
    assert not any(is_recognised(function, lambda x: x[np.array([0])]) for function in JaxFunction)


def test_jaxs_smooth_functions_cost_no_search_and_their_jumping_neighbours_do():
    def names(f):
        roles = roles_in(jax.make_jaxpr(lambda z, a: f(z + a))(np.eye(4, dtype=np.float32), 0.3), [1], False)
        return [*roles.jumping, *roles.checked, *roles.refused]

    linalg = jnp.linalg
    smooth = [
        special.ndtr,
        special.log_ndtr,
        special.ndtri,
        special.gamma,
        special.logsumexp,
        jax.nn.softplus,
    ]
    smooth += [linalg.det, linalg.inv, linalg.pinv, linalg.cholesky, linalg.eigvalsh, linalg.svdvals]
    smooth += [jax.scipy.linalg.expm, lambda m: linalg.slogdet(m)[1], lambda m: linalg.lstsq(m, m[0])[0]]
    smooth += [
        lambda m: special.betaln(m, 2.0),
        lambda m: jnp.hypot(m, 1.0),
        lambda m: special.logsumexp(m, b=m),
    ]
    assert [names(f) for f in smooth] == [[]] * len(smooth)
    jumping = [
        special.gammasgn,
        special.factorial,
        linalg.matrix_rank,
        linalg.slogdet,
        linalg.eigh,
        linalg.qr,
    ]
    jumping += [lambda m: special.logsumexp(m, b=m, return_sign=True)[1]]
    assert all(map(names, jumping))


MODEL = """
from typing import NamedTuple

class _IndexUpdateRef:
    def get(z):
        return z[z[0].astype(int)]

def signbit(z):
    return z[1] > 0

class Stepped(NamedTuple):
    gap: float

    def icdf(self, u):
        return u + self.gap * jax.lax.floor(2 * u)

    def log_prob(self, x):
        return 0 * x

def model(z):
    return jax.jit(signbit)(z) + jax.jit(_IndexUpdateRef.get)(z)
"""
JAX = Path(jax.__file__).parent
JAXVR = Path(jaxvr.__file__).parent
PLACES = {
    "beside jax": JAX.with_name("jax_models") / "model.py",
    "like a module of jax": JAX.with_name("jax_models") / "_src" / "scipy" / "special.py",
    "within jaxvr": JAXVR / "dist" / "model.py",
    "like a module of jaxvr": JAXVR / "finance_models.py",
    "named like contextlib": Path("contextlib") / "model.py",
}


@pytest.mark.parametrize("path", PLACES.values(), ids=PLACES)
def test_a_model_is_the_users_wherever_it_lies_and_whatever_its_names(path):
    namespace = {"jax": jax, "__name__": "model"}
    exec(compile(MODEL, os.fspath(path), "exec"), namespace)
    traced = jax.make_jaxpr(lambda z: special.logsumexp(z) + namespace["model"](z))(X)
    decisions = [own.equation.primitive.name for own in findings_in(traced) if not own.may_select]
    assert sorted(decisions) == ["convert_element_type", "gt"]
    assert len(risky_reads(traced.jaxpr)) == 1
    drawn = jax.make_jaxpr(as_space(namespace["Stepped"](1.0)).from_normal)(X[:1])
    assert {own.equation.primitive.name for own in findings_in(drawn)} == {"floor"}
