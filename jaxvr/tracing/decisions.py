"""The equations at which a function can jump: those that make a discrete choice from real numbers.

A choice changes where a real number, its margin, passes a cut. The margin of `a > b` is a − b.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxvr._support.arrays import Array
from jaxvr.tracing.flow import is_inexact
from jaxvr.tracing.interpreter import bind
from jaxvr.tracing.marks import Mark, mark_of
from jaxvr.tracing.origins import JaxFunction, JaxModules, calls_into, is_made_in
from jaxvr.tracing.reading import (
    CALLS,
    CUSTOM_DERIVATIVES,
    Equation,
    Jaxpr,
    called,
    equations,
    nested_in,
    opened,
)

_COMPARISONS = ("gt", "ge", "lt", "le", "eq", "ne", "lt_to", "le_to", "eq_to")
_UNREADABLE = ("bitcast_convert_type", "approx_top_k", "sort")
_ENTERED = (*CALLS, "cond", "scan", "while")


class Decision:
    """An elementwise choice that follows its first operand, as `floor` does. `values` are the operands."""

    is_known = True  # otherwise the margin only shows that the choice moves, and not how fast

    def __init__(self, equation: Equation) -> None:
        self.equation = equation

    def choice(self, values: Sequence[Array]) -> Array:
        return bind(self.equation, values)[0]

    def differs(self, one: Array, other: Array) -> Array:
        """For each margin, whether two choices differ."""
        return (one != other) & (one == one) & (other == other)

    def sides(self, values: Sequence[Array], one: Array, other: Array) -> tuple[Array, Array | float]:
        """Two numbers whose difference is, but for a constant, the margin between two choices."""
        return values[0], 0.0

    def outputs(self, values: Sequence[Array], choice: Array) -> list[Array] | None:
        """As if it had made this choice. None if that is the only output."""
        return None


class Comparison(Decision):
    def sides(self, values: Sequence[Array], one: Array, other: Array) -> tuple[Array, Array]:
        return values[0], values[1]


class _Finiteness(Decision):
    is_known = False


class _Remainder(Decision):
    """The choice is the whole number of times that the divisor fits."""

    def choice(self, values: Sequence[Array]) -> Array:
        return jnp.round((values[0] - lax.rem(*values)) / values[1])

    def sides(self, values: Sequence[Array], one: Array, other: Array) -> tuple[Array, float]:
        return values[0] / values[1], 0.0

    def outputs(self, values: Sequence[Array], choice: Array) -> list[Array]:
        return [lax.rem(*values) + (self.choice(values) - choice) * values[1]]


class _Angle(Decision):
    """`atan2(y, x)` jumps by 2π where y changes sign and x is negative."""

    def choice(self, values: Sequence[Array]) -> Array:
        return lax.atan2(*values) < 0

    def outputs(self, values: Sequence[Array], choice: Array) -> list[Array]:
        angle = lax.atan2(*values)
        turns = (angle < 0).astype(angle.dtype) - choice
        return [angle + jnp.where(values[1] < 0, 2 * math.pi * turns, 0)]


class _Ranking(Decision):
    """`argmax`, `argmin`, `top_k` or a sort of several arrays. A choice is a row of indices."""

    @property
    def _axis(self) -> int:
        params = self.equation.params
        return params["axes"][0] if "axes" in params else params.get("dimension", params.get("axis", -1))

    def _rows(self, array: Array) -> Array:
        return jnp.moveaxis(array, self._axis, -1)

    def choice(self, values: Sequence[Array]) -> Array:
        if (name := self.equation.primitive.name) == "sort":
            return jnp.argsort(self._rows(values[0]))
        found = bind(self.equation, values)[-1]
        return self._rows(found) if name == "top_k" else found[..., None]

    def differs(self, one: Array, other: Array) -> Array:
        return (one != other).any(axis=-1)

    def sides(self, values: Sequence[Array], one: Array, other: Array) -> tuple[Array, Array]:
        rows, place = self._rows(values[0]), jnp.argmax(one != other, axis=-1, keepdims=True)
        entry = lambda choice: _taken(rows, _taken(choice, place))[..., 0]
        return entry(one), entry(other)

    def outputs(self, values: Sequence[Array], choice: Array) -> list[Array]:
        if (name := self.equation.primitive.name).startswith("arg"):
            return [choice[..., 0]]
        ranked = [_taken(self._rows(array), choice) for array in values]
        return [jnp.moveaxis(rows, -1, self._axis) for rows in (*ranked, *[choice] * (name == "top_k"))]


def _taken(rows: Array, indices: Array) -> Array:
    return jnp.take_along_axis(rows, indices, axis=-1, mode="clip")


class _Quantile(Decision):
    """A call of `jaxvr_discrete`."""

    def sides(self, values: Sequence[Array], one: Array, other: Array) -> tuple[Array, float]:
        return bind(self.equation, [*values[:-1], jnp.minimum(one, other)])[1], 0.0

    def outputs(self, values: Sequence[Array], choice: Array) -> list[Array]:
        return [choice, jnp.zeros_like(choice)]


def decisions_in(jaxpr: Jaxpr) -> Iterator[tuple[Equation, Decision | None]]:
    """Each equation that may make a function jump. Its decision is None if its margin cannot be read.

    A custom derivative rule is taken at its word, and so is not entered.
    """
    return _search(opened(jaxpr), _Context())


class _Context(NamedTuple):
    """What the calls, branches and loops around an equation say about it."""

    mark: Mark = Mark.USERS
    is_derivative: bool = False
    # The outermost call of a function that JAX traced only once. Its traceback says who uses that here.
    shared_call: Equation | None = None

    def at(self, equation: Equation) -> "_Context":
        """Return the context with the equation's own scopes added."""
        is_derivative = self.is_derivative or "jvp(" in str(equation.source_info.name_stack)
        return self._replace(mark=mark_of(equation, self.mark), is_derivative=is_derivative)

    @property
    def is_marked_continuous(self) -> bool:
        return self.mark is Mark.CONTINUOUS or (self.mark is Mark.MAY_KINK and not self.is_derivative)

    @property
    def continuous_modules(self) -> list[JaxModules]:
        return [JaxModules.SMOOTH] if self.is_derivative else [JaxModules.SMOOTH, JaxModules.KINKED]


def _search(jaxpr: Jaxpr, around: _Context) -> Iterator[tuple[Equation, Decision | None]]:
    """Yield the decisions of a jaxpr and of its bodies, but for those of continuous formulas."""
    for equation in jaxpr.eqns:
        context = around.at(equation)
        decision = _decision(equation)
        if isinstance(decision, _Quantile):  # differentiated, the call has other operands
            yield equation, None if context.is_derivative else decision
        elif decision or _is_unreadable(equation):
            if not _is_continuous(equation, context):
                yield equation, decision
        elif equation.primitive.name in _ENTERED:
            if any(calls_into(modules, equation) for modules in context.continuous_modules):
                continue
            if context.shared_call is None and calls_into(JaxModules.SHARED, equation):
                context = context._replace(shared_call=equation)
            for body in nested_in(equation):
                yield from _search(opened(body), context)


def _is_continuous(equation: Equation, context: _Context) -> bool:
    """Return whether a decision belongs to a continuous formula of jaxvr's or of JAX's."""
    if context.is_marked_continuous:
        return True
    caller = context.shared_call or equation
    return any(is_made_in(modules, caller) for modules in context.continuous_modules)


def _decision(equation: Equation) -> Decision | None:
    name, operands, params = equation.primitive.name, equation.invars, equation.params
    if called(equation) == "jaxvr_discrete":
        return _Quantile(equation)
    if not operands or not is_inexact(operands[0]) or operands[0].aval.dtype.kind == "c":
        return None
    if name in _COMPARISONS:
        is_infinite = any(isinstance(atom, Literal) and np.isinf(atom.val).all() for atom in operands)
        return (_Finiteness if is_infinite or operands[0] is operands[1] else Comparison)(equation)
    is_cast = name == "convert_element_type" and not is_inexact(equation.outvars[0])
    is_sign = called(equation) and JaxFunction.SIGNBIT.has_body(params["jaxpr"])
    if is_cast or is_sign or name in ("sign", "floor", "ceil", "round"):
        return Decision(equation)
    is_sort = name == "sort" and params["num_keys"] == 1 and len(operands) > 1
    if is_sort or name in ("argmax", "argmin", "top_k"):
        return _Ranking(equation)
    kind = {"is_finite": _Finiteness, "rem": _Remainder, "atan2": _Angle}.get(name)
    return kind and kind(equation)


def _is_unreadable(equation: Equation) -> bool:
    name = equation.primitive.name
    if name in _UNREADABLE:
        return name != "sort" or len(equation.invars) > 1
    is_opaque = name not in (*_ENTERED, *CUSTOM_DERIVATIVES, "custom_linear_solve")
    return is_opaque and any(_decision(step) for body in nested_in(equation) for step, _ in equations(body))
