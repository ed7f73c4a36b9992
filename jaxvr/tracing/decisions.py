"""The equations at which a function can jump: those that make a discrete choice from real numbers.

A choice changes where a real number, its margin, passes a cut. The margin of `a > b` is a − b.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxvr._support.arrays import Array
from jaxvr.tracing.flow import is_inexact
from jaxvr.tracing.interpreter import bind
from jaxvr.tracing.operations import has_complex_operand
from jaxvr.tracing.origins import JaxFunction
from jaxvr.tracing.reading import Equation, called

_COMPARISONS = ("gt", "ge", "lt", "le", "eq", "ne", "lt_to", "le_to", "eq_to")
_VANISHED = 0.01  # of a normal tail at 4 deviations, this is just above the rounding of float32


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

    def nears_its_cut(self, far: Sequence[Array], inner: Sequence[Array], nudged: Sequence[Array]) -> Array:
        """Return whether each margin all but vanishes far out, unflipped, and moves there if nudged."""
        margin = far[0] - far[1]
        start = jnp.abs(inner[0] - inner[1])
        has_vanished = (jnp.abs(margin) < _VANISHED * start) & jnp.isfinite(start)
        rounding = 4 * jnp.finfo(margin.dtype).eps * jnp.abs(far[0])
        moves = jnp.abs(nudged[0] - nudged[1] - margin) > rounding
        is_an_order = not self.equation.primitive.name.startswith(("eq", "ne"))
        return has_vanished & moves & (self.choice(far) == self.choice(inner)) & is_an_order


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


class Quantile(Decision):
    """A call of `jaxvr_discrete`."""

    def sides(self, values: Sequence[Array], one: Array, other: Array) -> tuple[Array, float]:
        return bind(self.equation, [*values[:-1], jnp.minimum(one, other)])[1], 0.0

    def outputs(self, values: Sequence[Array], choice: Array) -> list[Array]:
        return [choice, jnp.zeros_like(choice)]


class DrawnCount(Decision):
    """A call of `jaxvr_count`. Its jumps have a term of their own, so to a line its margin is flat."""

    def sides(self, values: Sequence[Array], one: Array, other: Array) -> tuple[Array, float]:
        return jnp.zeros_like(values[0]), 0.0


class Held(Decision):
    """A `stop_gradient`. Its choice is its value, which points in lockstep then share."""


def decision_of(equation: Equation) -> Decision | None:
    """Return the decision that an equation makes, if it is one whose margin can be read."""
    if called(equation) == "jaxvr_discrete":
        return Quantile(equation)
    if called(equation) == "jaxvr_count":
        return DrawnCount(equation)
    operands = equation.invars
    if not operands or not is_inexact(operands[0]) or has_complex_operand(equation):
        return None
    name = equation.primitive.name
    if name == "stop_gradient":
        return Held(equation)
    if name in _COMPARISONS:
        is_infinite = any(isinstance(atom, Literal) and np.isinf(atom.val).all() for atom in operands)
        return (_Finiteness if is_infinite or operands[0] is operands[1] else Comparison)(equation)
    is_cast = name == "convert_element_type" and not is_inexact(equation.outvars[0])
    is_sign = called(equation) and JaxFunction.SIGNBIT.has_body(equation.params["jaxpr"])
    if is_cast or is_sign or name in ("sign", "floor", "ceil", "round"):
        return Decision(equation)
    is_sort = name == "sort" and equation.params["num_keys"] == 1 and len(operands) > 1
    if is_sort or name in ("argmax", "argmin", "top_k"):
        return _Ranking(equation)
    kind = {"is_finite": _Finiteness, "rem": _Remainder, "atan2": _Angle}.get(name)
    return kind and kind(equation)
