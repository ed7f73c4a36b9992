"""Keeping the upper tail of a uniform number u. In float32, u rounds to 1 long before 1 − u underflows.

So u is tagged as `end + gap`: the nearer end of (0, 1), and the exact distance from it. Shifts and scalings
act on the two parts separately. The gap is used where the end cancels, as in `1 - u`, and where it meets a
function's singular point, as in `log1p(-u)`. Any other operation sees only the rounded value.

The uniforms are a simulator's draws, and Φ(z) in a function that calls some distribution's `icdf`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxvr._support.arrays import Array
from jaxvr.tracing.interpreter import Interpreter, Tagged, bind, retraced, values_of
from jaxvr.tracing.marks import continuous, may_kink
from jaxvr.tracing.origins import JaxFunction
from jaxvr.tracing.reading import (
    Axes,
    Equation,
    Jaxpr,
    called,
    equations,
    moved_operands,
    nested_in,
)


class _Parts(NamedTuple):
    end: Array
    gap: Array


@jax.jit
def jaxvr_complement(u: Array) -> Array:
    """1 − u, as a call that `with_exact_complements` finds by its name."""
    return 1 - u


@jax.jit
def jaxvr_uniform(u: Array, end: Array, gap: Array) -> Array:
    """u, which is `end + gap` before rounding, as a call that `with_exact_complements` finds by its name."""
    return u


def with_exact_complements(jaxpr: Jaxpr, axes: Axes = ()) -> Jaxpr:
    names = {_name(equation) for equation, _ in equations(jaxpr)}
    sources = names & {"jaxvr_uniform"}
    if "jaxvr_complement" in names:
        # Before jax 0.12, ndtr is written out in terms of erfc.
        sources |= names & {JaxFunction.NDTR.value, "erfc"}
    if not sources:
        return jaxpr
    return retraced(jaxpr, lambda arguments: values_of(_Complements(sources).run(jaxpr, arguments)), axes)


def _name(equation: Equation) -> str:
    """Return the name of the equation's primitive, or of the function that it calls."""
    return called(equation) or equation.primitive.name


def _is_odd_about_a_half(equation: Equation) -> bool:
    """Whether it calls one of JAX's quantile functions for which f(u) = −f(1 − u)."""
    is_call = equation.primitive.name in ("jit", "custom_jvp_call") and len(equation.invars) == 1
    quantiles = (JaxFunction.LOGIT, JaxFunction.NDTRI)
    return is_call and any(quantile.has_body(nested_in(equation)[0]) for quantile in quantiles)


class _Complements(Interpreter):
    def __init__(self, sources: set[str]) -> None:
        self._sources = sources

    def is_affected(self, equation: Equation, operands: list[Tagged]) -> bool:
        inner = (step for body in nested_in(equation) for step, _ in equations(body))
        return super().is_affected(equation, operands) or any(_name(step) in self._sources for step in inner)

    def step(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        if _is_odd_about_a_half(equation) and operands[0].tag is not None:
            return [Tagged(_from_nearer_end(equation, operands[0]))]
        if (name := _name(equation)) not in self._sources:
            return super().step(equation, operands)
        x, *parts = values_of(operands)
        if name == "jaxvr_uniform":
            return [Tagged(x, _Parts(*parts))]
        return [_with_both_tails(equation, x)]

    def rule(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        name, outputs = equation.primitive.name, bind(equation, values_of(operands))
        tagged = [place for place, operand in enumerate(operands) if operand.tag is not None]
        if not tagged or any(getattr(x, "dtype", None) not in (np.float32, np.float64) for x in outputs):
            return list(map(Tagged, outputs))
        if moved := [0] if name == "neg" else moved_operands(equation):
            return list(map(Tagged, outputs, _moved(equation, operands, moved)))
        if len(tagged) == len(outputs) == 1 and name in ("add", "sub", "mul", "div", "max", "min"):
            return [_with_constant(equation, operands, tagged[0], outputs[0])]
        if name == "abs":
            with may_kink():
                sign = jnp.sign(operands[0].value)
            return [Tagged(outputs[0], _Parts(*(sign * part for part in operands[0].tag)))]
        if name in ("log", "log1p", "erf_inv", "tan"):
            return [Tagged(_near_singular_point(name, operands[0].tag, outputs[0]))]
        return list(map(Tagged, outputs))


@continuous()
def _from_nearer_end(quantile: Equation, u: Tagged) -> Array:
    """Apply a quantile function that is odd about ½, taking an upper tail from its exact gap."""
    end, gap = u.tag
    is_upper = (end == 1) & (gap < 0)
    (value,) = bind(quantile, [jnp.where(is_upper, (1 - end) - gap, u.value)])
    return jnp.where(is_upper, -value, value)


@continuous()
def _with_both_tails(cdf: Equation, x: Array) -> Tagged:
    """Apply `ndtr` or `erfc`, and tag the value with its exact distance from the nearer end of its range."""
    (value,) = bind(cdf, [x])
    (mirrored,) = bind(cdf, [-x])
    top = 2 if _name(cdf) == "erfc" else 1  # value + mirrored
    is_upper = value > mirrored
    end = jnp.where(is_upper, top, jnp.zeros_like(value))
    return Tagged(value, _Parts(end, jnp.where(is_upper, -mirrored, value)))


def _moved(equation: Equation, operands: list[Tagged], moved: list[int]) -> list[_Parts]:
    ends, gaps = values_of(operands), values_of(operands)
    for place in moved:
        value, parts = operands[place]
        ends[place], gaps[place] = parts or (value, jnp.zeros_like(value))
    filling = {"fill_value": 0} if "fill_value" in equation.params else {}
    return list(map(_Parts, bind(equation, ends), bind(equation, gaps, **filling)))


@continuous()
def _with_constant(equation: Equation, operands: list[Tagged], place: int, value: Array) -> Tagged:
    """An operation on the tagged operand at `place`, and one with no tag."""
    name, (end, gap), other = equation.primitive.name, operands[place].tag, operands[1 - place].value
    applied = lambda part: bind(equation, [other, part] if place else [part, other])[0]
    if name in ("mul", "div"):
        return Tagged(value, None if name == "div" and place else _Parts(applied(end), applied(gap)))
    if name in ("max", "min"):
        excess = (end - other) + gap
        with may_kink():
            is_kept = excess > 0 if name == "max" else excess < 0
        return Tagged(value, _Parts(jnp.where(is_kept, end, value), jnp.where(is_kept, gap, 0)))
    end, gap = applied(end), jnp.broadcast_to(-gap if name == "sub" and place else gap, value.shape)
    return Tagged(jnp.where(end == 0, end + gap, value), _Parts(end, gap))


@continuous()
def _near_singular_point(name: str, parts: _Parts, rounded: Array) -> Array:
    """The function of `end + gap`: from the gap if the end is its singular point, and else `rounded`."""
    end, gap = parts
    if name == "log":  # its zero, where the relative error is unbounded
        return jnp.where(end == 1, jnp.log1p(jnp.where(end == 1, (end - 1) + gap, 0)), rounded)
    side = -1 if name == "log1p" else jnp.sign(end)
    point, ulps = (math.pi / 2, 8) if name == "tan" else (1, 1)
    # JAX's samplers stop an ulp or so short of the point, only so that a draw of 0 stays finite.
    short = point - side * end
    is_near = (abs(short) <= ulps * jnp.finfo(end.dtype).epsneg) & (side * gap < 0)
    distance = jnp.where(is_near, (short - lax.stop_gradient(short)) - side * gap, 1)
    if name == "log1p":
        exact = jnp.log(distance)
    else:
        exact = side / jnp.tan(distance) if name == "tan" else -side * ndtri(distance / 2) * math.sqrt(0.5)
    return jnp.where(is_near, exact, rounded)
