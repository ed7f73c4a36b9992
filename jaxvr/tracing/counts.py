"""Marking a simulator's Poisson draws, so that a derivative can raise each count by one.

JAX's sampler loops until it accepts, so its count is a wild function of its rate, and no line should follow
it. But a count can be raised by itself only if its key has no other use.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, library_settings
from jaxvr._support.pytree import is_traced, replace
from jaxvr.tracing.compiling import FAST_TO_COMPILE, compiled
from jaxvr.tracing.interpreter import bind
from jaxvr.tracing.keys import WHOLE_POISSON, Draw, KeyInterpreter, is_key
from jaxvr.tracing.marks import continuous
from jaxvr.tracing.origins import JaxFunction
from jaxvr.tracing.programs import Program, Traced
from jaxvr.tracing.reading import Equation, called, equations
from jaxvr.tracing.rewriting import as_call, rewritten

_MOST_USES = 8192  # of keys, that are compared
_LEAST_STEPS = 4  # of a loop whose uses are compared


@jax.jit
def jaxvr_count(rate: Array, count: Array) -> Array:
    """Return the count, as a call that a derivative finds by its name."""
    return count + 0


def with_counts_marked(function: Traced, x_of: Any, args: Any, keeps_whole: bool) -> Traced:
    """Return the same simulator, with its Poisson draws marked unless one shares its key.

    If `keeps_whole`, their uniforms get no coordinates, which would only slow a derivative down.
    """

    def marked() -> Program:
        if not _has_counts(function) or _shares_a_key(function, x_of, args):
            return function.program
        program = _with_each_draw(function, functools.partial(_marked, keeps_whole)).program
        program.memo("unmarked", lambda: function.program)  # so that the next trace finds that, and this
        return program

    return replace(function, program=function.program.memo(("counts marked", keeps_whole), marked))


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


def _with_each_draw(function: Traced, draw: Callable[[Equation, Array, Array], Array]) -> Traced:
    """Return the simulator with `draw(equation, key, rate)` in place of each Poisson draw."""

    def equation(old: Equation) -> Equation:
        return as_call(old, jax.jit(functools.partial(draw, old))) if _is_poisson(old) else old

    program = function.program
    return replace(
        function, program=Program(rewritten(program.jaxpr, equation), program.returns, program.drawn)
    )


@continuous()
def _marked(keeps_whole: bool, draw: Equation, key: Array, rate: Array) -> Array:
    if keeps_whole:
        draw = draw.replace(params=draw.params | {"name": WHOLE_POISSON})
    (counts,) = bind(draw, [key, lax.stop_gradient(rate)])
    return jaxvr_count(jnp.broadcast_to(rate, counts.shape), counts)


def _with_one_use(draw: Equation, key: Array, rate: Array) -> Array:
    """Stand in for the sampler, which uses its key twice by itself."""
    like = draw.outvars[0].aval
    with continuous():  # so that the call is known as the library's
        z = _counts_normal(key)
    counts = jnp.maximum(jnp.round(rate + jnp.sqrt(rate) * z), 0)
    return jnp.broadcast_to(counts, like.shape).astype(like.dtype)


@jax.jit
def _counts_normal(key: Array) -> Array:
    return jax.vmap(jax.random.normal)(key.ravel()).reshape(key.shape)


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
            is_count=jnp.asarray(self.is_count).at[places].set(draw.within == "counts_normal", mode="drop"),
            length=jnp.minimum(self.length + len(words), _MOST_USES),
        )
        return uses, draw.own()


def _shares_a_key(function: Traced, x_of: Any, args: Any) -> bool:
    """Return whether a trial run shows a second use of a Poisson draw's key, or loses sight of one."""
    known = jax.tree.map(_ones_if_traced, (_with_each_draw(function, _with_one_use), x_of, args))
    with jax.core.eval_context():
        uses, has_lost_a_key = jax.tree.map(np.asarray, _compiled_uses(*known))
    _, which, repeats = np.unique(uses.words, axis=0, return_inverse=True, return_counts=True)
    return bool(has_lost_a_key or np.any(uses.is_count & (repeats[which.ravel()] > 1)))


def _ones_if_traced(leaf: Any) -> Any:
    """Return a stand-in for a traced leaf. Which keys a simulator uses seldom depends on its numbers."""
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
