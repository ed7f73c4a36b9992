"""A simulator's Poisson draws, each rewritten as the quantile of one normal draw.

JAX's sampler loops until it accepts, so its count is a wild function of its uniforms and of its rate. A
quantile rises with both. But the law stays as it was only if the draw's key has no other use.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype, library_settings
from jaxvr._support.pytree import is_traced, replace
from jaxvr.tracing.compiling import FAST_TO_COMPILE, compiled
from jaxvr.tracing.keys import Draw, KeyInterpreter, is_key
from jaxvr.tracing.marks import continuous
from jaxvr.tracing.origins import JaxFunction
from jaxvr.tracing.programs import Program, Traced
from jaxvr.tracing.reading import Equation, called, equations
from jaxvr.tracing.rewriting import as_call, rewritten

Quantile = Callable[[jax.Array, jax.Array], jax.Array]
"""From normals z and rates: the Poisson quantile at Φ(z)."""

_MOST_USES = 8192  # of keys, that are compared
_LEAST_STEPS = 4  # of a loop whose uses are compared


@jax.jit
def jaxvr_count(rate: Array, z: Array, count: Array) -> Array:
    """Return the count, as a call that a derivative finds by its name."""
    return count + 0


def with_counts_inverted(
    functions: Sequence[Traced], x_of: Any, args: Any, quantile: Quantile
) -> list[Traced]:
    """Return the simulators with their Poisson draws rewritten, unless a key of one has another use."""
    if not any(
        own.program.memo("draws Poisson counts", functools.partial(_has_counts, own)) for own in functions
    ):
        return list(functions)
    for own in functions:
        if own.program.memo("shares a count's key", functools.partial(_shares_a_key, own, x_of, args)):
            return list(functions)
    return [_inverted(own, quantile) for own in functions]


def _has_counts(function: Traced) -> bool:
    return any(_is_poisson(step) for step, _ in equations(function.program.jaxpr))


def _is_poisson(equation: Equation) -> bool:
    """Return whether it is JAX's Poisson draw, with one key for all its counts or one for each."""
    if not called(equation) or not JaxFunction.POISSON.has_body(equation.params["jaxpr"]):
        return False
    if len(equation.invars) != 2 or len(equation.outvars) != 1 or not is_key(equation.invars[0].aval):
        return False
    keys, rates, counts = (atom.aval.shape for atom in (*equation.invars, *equation.outvars))
    # Under `vmap` over the rate alone, the sampler's own keys are mapped, and all its members are the same.
    inner = (step for step, _ in equations(equation.params["jaxpr"]))
    draws = [step for step in inner if step.primitive.name in ("random_bits", "random_poisson")]
    if any(step.invars[0].aval.shape != keys for step in draws):
        return False
    return keys == () or (keys == counts and rates in ((), keys))


def _inverted(function: Traced, quantile: Quantile) -> Traced:
    program = function.program

    def equation(old: Equation) -> Equation:
        if not _is_poisson(old):
            return old
        like = old.outvars[0].aval
        return as_call(old, _poisson, shape=like.shape, dtype=like.dtype, quantile=quantile)

    def new() -> Program:
        return Program(rewritten(program.jaxpr, equation), program.returns, program.drawn)

    return replace(function, program=program.memo(("counts inverted", quantile, float_dtype()), new))


@functools.partial(jax.jit, static_argnames=("shape", "dtype", "quantile"))
@continuous()
def _poisson(key: Array, rate: Array, *, shape: tuple[int, ...], dtype: Any, quantile: Quantile) -> Array:
    z = jax.vmap(jax.random.normal)(key.ravel()).reshape(shape) if key.ndim else jax.random.normal(key, shape)
    rate = jnp.broadcast_to(rate, shape).astype(z.dtype)
    counts = jaxvr_count(rate, z, quantile(*lax.stop_gradient((z, jnp.asarray(rate)))))
    return jnp.where(rate >= 0, counts, -1).astype(dtype)  # JAX's answer to an impossible rate


class _Uses(NamedTuple):
    """The addresses of the keys that a run has used, in order."""

    words: Array
    is_count: Array
    length: Array

    def add(self, draw: Draw) -> tuple["_Uses", Any]:
        words = draw.words.reshape(-1, 2)
        places = self.length + np.arange(len(words), dtype=np.int32)
        uses = _Uses(
            words=jnp.asarray(self.words).at[places].set(words, mode="drop"),
            is_count=jnp.asarray(self.is_count).at[places].set(draw.within == "poisson", mode="drop"),
            length=jnp.minimum(self.length + len(words), _MOST_USES),
        )
        return uses, draw.own()


def _shares_a_key(function: Traced, x_of: Any, args: Any) -> bool:
    """Return whether a trial run shows a second use of a Poisson draw's key, or loses sight of one."""
    known = jax.tree.map(_ones_if_traced, (_inverted(function, _nearly_normal), x_of, args))
    with jax.core.eval_context():
        uses, has_lost_a_key = jax.tree.map(np.asarray, _compiled_uses(*known))
    _, which, repeats = np.unique(uses.words, axis=0, return_inverse=True, return_counts=True)
    return bool(has_lost_a_key or np.any(uses.is_count & (repeats[which.ravel()] > 1)))


def _nearly_normal(z: jax.Array, rate: jax.Array) -> jax.Array:
    """Stand in for the quantile, which takes seconds to compile."""
    return jnp.maximum(jnp.round(rate + jnp.sqrt(rate) * z), 0)


def _ones_if_traced(leaf: Any) -> Any:
    """Which keys a simulator uses seldom depends on its numbers, so any will do for one that is not known."""
    if not is_traced(leaf):
        return leaf
    if is_key(leaf):
        with jax.core.eval_context():
            return jnp.broadcast_to(jax.random.key(0, impl=jax.random.key_impl(leaf)), leaf.shape)
    ones = np.ones(leaf.shape, leaf.dtype)
    return ones.item() if leaf.weak_type and not leaf.shape else ones


@library_settings()
def _uses(function: Traced, x_of: Any, args: Any) -> tuple[_Uses, bool]:
    none = _Uses(jnp.zeros((_MOST_USES, 2), np.uint32), jnp.zeros(_MOST_USES, bool), jnp.int32(0))
    interpreter = KeyInterpreter(_Uses.add, none, keeps_rules=False, least_steps=jnp.int32(_LEAST_STEPS))
    interpreter.simulate(function, x_of(jax.random.key(0)), args)
    return interpreter.state, interpreter.has_lost_a_key


_compiled_uses = compiled(_uses, options=FAST_TO_COMPILE)
