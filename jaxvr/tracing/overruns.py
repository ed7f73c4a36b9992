"""Telling, for each draw, whether a read past the end of an array reached a function's outputs.

Beside each value goes a mark: None if no such read can affect it, and otherwise a boolean of its shape. A
mark follows its entry, so a read that is masked, sliced away or never used raises no alarm.
"""

import functools
from collections.abc import Container, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxvr._support.arrays import library_settings
from jaxvr.tracing.ranges import index_limits, risky_reads
from jaxvr.tracing.reading import CALLS, MOVES, Equation, Jaxpr, equations, nested_in, opened, scan_layout
from jaxvr.tracing.rewriting import bind

_JOINS = ("concatenate", "pad", "stack")
# These mix the entries of operands that have the output's shape.
_MIXING = ("cummax", "cummin", "cumlogsumexp", "cumprod", "cumsum", "dot_general", "fft", "sort")


class _Marked(NamedTuple):
    value: Array
    mark: Array | None = None

    def filled(self) -> "_Marked":
        """With a mark that is an array, as a loop's carry needs."""
        return _Marked(
            self.value, jnp.broadcast_to(False if self.mark is None else self.mark, jnp.shape(self.value))
        )


def with_overrun_flag(jaxpr: Jaxpr) -> Jaxpr | None:
    """An open jaxpr with one more output, which says that a clamped read affected the others.

    It is None if no read can go past an end.
    """
    if not (risky := risky_reads(jaxpr)):
        return None
    arguments = [*jaxpr.constvars, *jaxpr.invars]

    def flagged(*values: Array) -> list[Array]:
        outputs = _run(jaxpr, [_Marked(value) for value in values], risky)
        return [*(output.value for output in outputs), _any(outputs)]

    types = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in arguments]
    with library_settings():
        outer = jax.make_jaxpr(jax.jit(flagged))(*types).jaxpr  # the `jit` holds any constants of its own
    renamed = dict(zip(outer.invars, arguments, strict=True))
    rename = lambda atoms: [atom if isinstance(atom, Literal) else renamed.get(atom, atom) for atom in atoms]
    steps = [step.replace(invars=rename(step.invars)) for step in outer.eqns]
    return jaxpr.replace(eqns=steps, outvars=rename(outer.outvars))


def _any(values: Sequence[_Marked]) -> Array:
    marks = (jnp.any(value.mark) for value in values if value.mark is not None)
    return functools.reduce(jnp.logical_or, marks, jnp.asarray(False))


def _run(jaxpr: Jaxpr, arguments: Sequence[_Marked], risky: Container[int]) -> list[_Marked]:
    inner, constants = opened(jaxpr), map(_Marked, getattr(jaxpr, "consts", ()))
    variables = [*inner.constvars, *inner.invars]
    known = dict(zip(reversed(variables), reversed([*constants, *arguments]), strict=False))
    read = lambda atom: _Marked(atom.val) if isinstance(atom, Literal) else known[atom]
    for equation in inner.eqns:
        outputs = _step(equation, list(map(read, equation.invars)), risky)
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, inner.outvars))


def _step(equation: Equation, operands: list[_Marked], risky: Container[int]) -> list[_Marked]:
    name, nested = equation.primitive.name, nested_in(equation)
    is_marked = any(operand.mark is not None for operand in operands)
    if is_marked or any(id(step) in risky for body in nested for step, _ in equations(body)):
        if name in CALLS:
            return _run(nested[0], operands, risky)
        if control := {"cond": _cond, "scan": _scan, "while": _while}.get(name):
            return control(equation, operands, risky)
    values = bind(equation, [operand.value for operand in operands])
    marks = _marks(equation, operands) if is_marked else [None] * len(values)
    if id(equation) in risky:
        beyond = _beyond(equation, [operand.value for operand in operands[1:]])
        marks = [beyond if marks[0] is None else marks[0] | beyond]
    outputs = map(_Marked, values, marks)
    return [output if output.mark is None else output.filled() for output in outputs]


def _beyond(read: Equation, indices: list[Array]) -> Array:
    """Which entries of a read's output were clamped."""
    starts = indices[0] if read.primitive.name == "gather" else jnp.stack(indices)
    return _spread(read, (starts < 0) | (starts > np.array(index_limits(read))))


def _spread(read: Equation, by_index: Array) -> Array:
    """From a boolean for each index, to one that broadcasts to the read's output."""
    offsets = read.params["dimension_numbers"].offset_dims if read.primitive.name == "gather" else ()
    return jnp.expand_dims(jnp.any(by_index, axis=-1), offsets)


def _marks(equation: Equation, operands: list[_Marked]) -> list[Array]:
    name, params = equation.primitive.name, equation.params
    values, marks = zip(*(operand.filled() for operand in operands), strict=True)
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name == "gather":
        return [bind(equation, [marks[0], values[1]], fill_value=False)[0] | _spread(equation, marks[1])]
    if name in MOVES - {"convert_element_type"} or name == "dynamic_update_slice":
        data = 2 if name == "dynamic_update_slice" else 1
        return [mark | _any(operands[data:]) for mark in bind(equation, [*marks[:data], *values[data:]])]
    if name in _JOINS:
        return bind(equation, marks)
    if name == "select_n":
        return [lax.select_n(values[0], *marks[1:]) | marks[0]]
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


def _also(outputs: Sequence[_Marked], mark: Array) -> list[_Marked]:
    return [
        _Marked(value, _leading(mark, value) | (False if own is None else own)).filled()
        for value, own in outputs
    ]


def _leading(flags: Array, like: Array) -> Array:
    """`flags`, aligned with the first axes of `like`."""
    return flags.reshape(flags.shape + (1,) * (jnp.ndim(like) - flags.ndim))


def _cond(equation: Equation, operands: list[_Marked], risky: Container[int]) -> list[_Marked]:
    take = lambda branch: _also(_run(branch, operands[1:], risky), _any(operands[:1]))
    return lax.switch(operands[0].value, [functools.partial(take, branch) for branch in nested_in(equation)])


def _scan(equation: Equation, operands: list[_Marked], risky: Container[int]) -> list[_Marked]:
    (first, carried), params = scan_layout(equation), equation.params

    def step(carry: list[_Marked], row: list[_Marked]) -> tuple[list[_Marked], list[_Marked]]:
        outputs = _run(params["jaxpr"], [*operands[:first], *carry, *row], risky)
        return [output.filled() for output in outputs[:carried]], outputs[carried:]

    start, rows = (
        [operand.filled() for operand in operands[first : first + carried]],
        operands[first + carried :],
    )
    end, stacked = lax.scan(step, start, rows, params["length"], params["reverse"], params["unroll"])
    return [*end, *stacked]


def _while(equation: Equation, operands: list[_Marked], risky: Container[int]) -> list[_Marked]:
    """Under the model's own `vmap`, the test has an entry for each member, and finished ones stand still."""
    params = equation.params
    split, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def tested(carry: list[_Marked]) -> tuple[Array, list[_Marked]]:
        goes_on, mark = _run(params["cond_jaxpr"], [*operands[:split], *carry], risky)[0].filled()
        return jnp.asarray(goes_on), _also(carry, jnp.asarray(mark))

    def step(state: tuple[Array, list[_Marked]]) -> tuple[Array, list[_Marked]]:
        goes_on, old = state
        new = [
            output.filled() for output in _run(params["body_jaxpr"], [*operands[split:first], *old], risky)
        ]
        if goes_on.ndim:
            new = jax.tree.map(lambda a, b: jnp.where(_leading(goes_on, a), a, b), new, old)
        return tested(new)

    return lax.while_loop(lambda state: jnp.any(state[0]), step, tested(operands[first:]))[1]
