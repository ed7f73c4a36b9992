"""Telling, for each draw, whether a read past the end of an array reached a function's outputs.

A value's tag marks the entries that such a read has affected; with no tag, none can be. A mark follows its
entry, so a read that is masked, sliced away or never used raises no alarm.
"""

import functools
from collections.abc import Container, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array
from jaxvr.tracing.interpreter import Interpreter, Tagged, bind, leading, retraced, values_of
from jaxvr.tracing.ranges import index_limits, risky_reads
from jaxvr.tracing.reading import Equation, Jaxpr, equations, moved_operands, nested_in

# These mix the entries of operands that have the output's shape.
_MIXING = ("cummax", "cummin", "cumlogsumexp", "cumprod", "cumsum", "dot_general", "fft", "sort")


def with_overrun_flag(jaxpr: Jaxpr) -> Jaxpr | None:
    """An open jaxpr with one more output, which says that a clamped read affected the others.

    It is None if no read can go past an end.
    """
    if not (risky := risky_reads(jaxpr)):
        return None

    def flagged(arguments: list[Tagged]) -> list[Array]:
        outputs = _Overruns(risky).run(jaxpr, arguments)
        return [*values_of(outputs), _any(outputs)]

    return retraced(jaxpr, flagged)


class _Overruns(Interpreter):
    def __init__(self, risky: Container[int]) -> None:
        self._risky = risky

    def is_affected(self, equation: Equation, operands: list[Tagged]) -> bool:
        steps = [equation, *(step for body in nested_in(equation) for step, _ in equations(body))]
        return super().is_affected(equation, operands) or any(id(step) in self._risky for step in steps)

    def rule(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        values = bind(equation, values_of(operands))
        is_marked = any(operand.tag is not None for operand in operands)
        marks = _marks(equation, operands) if is_marked else [jnp.asarray(False)] * len(values)
        if id(equation) in self._risky:
            marks = [marks[0] | _clamped(equation, values_of(operands[1:]))]
        return list(map(self.carried, map(Tagged, values, marks)))

    def carried(self, x: Tagged) -> Tagged:
        return Tagged(x.value, _mark_of(x))

    def decided_by(self, test: Tagged, x: Tagged) -> Tagged:
        return Tagged(x.value, _mark_of(x) | leading(_mark_of(test), x.value))


def _mark_of(x: Tagged) -> Array:
    return jnp.broadcast_to(False if x.tag is None else x.tag, jnp.shape(x.value))


def _any(values: Sequence[Tagged]) -> Array:
    marks = (jnp.any(x.tag) for x in values if x.tag is not None)
    return functools.reduce(jnp.logical_or, marks, jnp.asarray(False))


def _clamped(read: Equation, indices: list[Array]) -> Array:
    """Which entries of a read's output were clamped."""
    starts = indices[0] if read.primitive.name == "gather" else jnp.stack(indices)
    return _spread(read, (starts < 0) | (starts > np.array(index_limits(read))))


def _spread(read: Equation, by_index: Array) -> Array:
    """From a boolean for each index, to one that broadcasts to the read's output."""
    offsets = read.params["dimension_numbers"].offset_dims if read.primitive.name == "gather" else ()
    return jnp.expand_dims(jnp.any(by_index, axis=-1), offsets)


def _marks(equation: Equation, operands: list[Tagged]) -> list[Array]:
    """The marks that an equation's outputs inherit from its operands."""
    name, params = equation.primitive.name, equation.params
    values, marks = values_of(operands), list(map(_mark_of, operands))
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name == "gather":
        return [bind(equation, [marks[0], values[1]], fill_value=False)[0] | _spread(equation, marks[1])]
    if name == "select_n":
        return [lax.select_n(values[0], *marks[1:]) | marks[0]]
    if name not in ("convert_element_type", "scatter") and (moved := moved_operands(equation)):
        indices = [x for place, x in enumerate(operands) if place not in moved]
        outputs = bind(
            equation, [(marks if place in moved else values)[place] for place in range(len(values))]
        )
        return [mark | _any(indices) for mark in outputs]
    if name in ("mul", "and") or (name == "or" and equation.outvars[0].aval.dtype == bool):
        decides = lambda side: ~marks[side] & (values[side] == (name == "or"))
        return [(marks[0] | marks[1]) & ~decides(0) & ~decides(1)]
    if name.startswith(("reduce_", "arg")) and "axes" in params:
        return [jnp.any(marks[0], axis=params["axes"])]
    aligns = lambda mark: (
        mark.ndim in (0, len(shape)) and all(a in (1, b) for a, b in zip(mark.shape, shape, strict=False))
    )
    is_elementwise = len(equation.outvars) == 1 and name not in _MIXING and not name.startswith("scatter")
    if is_elementwise and all(map(aligns, marks)):
        return [functools.reduce(jnp.logical_or, marks)]
    return [_any(operands)] * len(equation.outvars)
