"""Keeping the upper tail of `icdf(ndtr(z))`. Φ(z) rounds to 1 beyond 5.3 in float32, but Φ(−z) does not."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal, Var
from jax.scipy.special import ndtr

from jaxvr.tracing.reading import MOVES, Equation, Jaxpr, equations, nested_in, opened


@jax.jit
def complement(u: Array) -> Array:
    """1 − u, as an equation that `with_exact_complements` can find."""
    return 1 - u


@jax.jit
def _above(z: Array) -> Array:
    return ndtr(-z)


def with_exact_complements(jaxpr: Jaxpr) -> Jaxpr:
    """With Φ(−z) for each `complement` of Φ(z), or of entries picked from it."""
    if not any(_is_complement(equation) for equation, _ in equations(jaxpr)):
        return jaxpr
    inner, steps = opened(jaxpr), []
    mirrors: dict[Var, Var] = {}  # for each variable that holds Φ(z), one that holds Φ(−z)
    for count, step in enumerate(inner.eqns, 1):
        if nested_in(step):
            step = step.replace(params={name: _within(value) for name, value in step.params.items()})
        mirror = next((mirrors.get(atom) for atom in step.invars[:1] if isinstance(atom, Var)), None)
        if mirror is not None and _is_complement(step):
            step = _call(jax.jit(lambda above: above * 1), mirror, step.outvars[0])
        elif mirror is not None and step.primitive.name in MOVES:
            outputs = [mirrors.setdefault(old, Var(old.aval)) for old in step.outvars]
            steps.append(step.replace(invars=[mirror, *step.invars[1:]], outvars=outputs))
        elif (z := _argument_of_ndtr(inner.eqns, count)) is not None:
            steps.append(_call(_above, z, mirrors.setdefault(step.outvars[0], Var(step.outvars[0].aval))))
        steps.append(step)
    return jaxpr.replace(eqns=steps) if inner is jaxpr else jaxpr.replace(jaxpr=inner.replace(eqns=steps))


def _within(parameter: Any) -> Any:
    if type(parameter) is tuple:
        return tuple(map(_within, parameter))
    return with_exact_complements(parameter) if hasattr(parameter, "eqns") else parameter


def _is_complement(equation: Equation) -> bool:
    if equation.params.get("name") != "complement":
        return False
    return __file__ in opened(equation.params["jaxpr"]).debug_info.func_src_info


def _call(jitted: Any, argument: Any, output: Var) -> Equation:
    (call,) = jax.make_jaxpr(jitted)(jax.ShapeDtypeStruct(argument.aval.shape, argument.aval.dtype)).eqns
    return call.replace(invars=[argument], outvars=[output])


def _argument_of_ndtr(steps: list[Equation], end: int) -> Var | None:
    """z, if the equations before `end` are those of `ndtr(z)`."""
    outputs = steps[end - 1].outvars
    if len(outputs) != 1 or getattr(outputs[0].aval, "dtype", None) not in (np.float32, np.float64):
        return None
    expected = _outline_of_ndtr(outputs[0].aval.dtype)
    window = steps[max(end - len(expected), 0) : end]
    if tuple(map(_outline, window)) != expected:
        return None
    return next((atom for atom in window[0].invars if isinstance(atom, Var)), None)


@functools.cache
def _outline_of_ndtr(dtype: np.dtype) -> tuple[Hashable, ...]:
    return tuple(map(_outline, jax.make_jaxpr(ndtr)(jax.ShapeDtypeStruct((), dtype)).eqns))


def _outline(step: Equation) -> Hashable:
    numbers = tuple(np.asarray(atom.val).tobytes() for atom in step.invars if isinstance(atom, Literal))
    return step.primitive, step.params.get("name"), numbers
