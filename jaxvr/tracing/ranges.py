"""Which reads of an array may go past its end, as far as the ranges of their indices tell."""

import math
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import Literal, Var

from jaxvr.tracing.marks import users_equations
from jaxvr.tracing.origins import JaxFunction, is_library_code
from jaxvr.tracing.reading import (
    CALLS,
    MOVES,
    Equation,
    Jaxpr,
    equations,
    nested_in,
    opened,
    scan_layout,
)

_ARITHMETIC: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
}


class Range(NamedTuple):
    """Bounds on every entry of a value."""

    low: float = -math.inf
    high: float = math.inf


def risky_reads(jaxpr: Jaxpr) -> set[int]:
    """Return the ids of the user's equations whose reads JAX may clamp, unless that is meant."""
    reads = {id(equation) for equation in users_equations(jaxpr) if index_limits(equation)}
    risky: set[int] = set()
    if reads:
        _walk(jaxpr, [Range()] * len(jaxpr.invars), risky)
    return reads & risky


def index_out_of_range(jaxpr: Jaxpr, *, in_branches: bool) -> tuple[int, int] | None:
    """A constant index past the end of an axis, with that axis's size. JAX would clamp it in silence."""
    written = {}  # JAX writes x[i] as a slice at select(i < 0, i, i + size)
    for equation, _ in equations(jaxpr, in_branches=in_branches):
        name, operands = equation.primitive.name, equation.invars
        if name == "select_n" and isinstance(operands[1], Literal) and np.ndim(operands[1].val) == 0:
            written[equation.outvars[0]] = operands[1].val
        elif name == "dynamic_slice":
            for start, size in zip(operands[1:], operands[0].aval.shape, strict=False):
                index = start.val if isinstance(start, Literal) else written.get(start, 0)
                if not -size <= index < size:
                    return int(index), size
    return None


def index_limits(equation: Equation) -> list[int]:
    """For a read that clamps in silence, the greatest start that fits on each indexed axis."""
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        axes = range(len(params["slice_sizes"]))
    elif name == "gather" and not _has_chosen_mode(equation):
        axes = params["dimension_numbers"].start_index_map
    else:
        return []
    return [equation.invars[0].aval.shape[axis] - params["slice_sizes"][axis] for axis in axes]


def _has_chosen_mode(gather: Equation) -> bool:
    """`vmap` turns a single index into a gather that clips, which nobody chose."""
    if gather.params["mode"] == lax.GatherScatterMode.CLIP:
        return not JaxFunction.DYNAMIC_SLICE.made(gather)
    return gather.params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS


def may_overrun(read: Equation) -> bool:
    """Not if it is `.at[i].get(mode=...)`, which for a single index is otherwise the same as `[i]`."""
    return bool(index_limits(read)) and not JaxFunction.INDEXED_GET.made(read)


def _walk(jaxpr: Jaxpr, arguments: list[Range], risky: set[int]) -> list[Range]:
    """The ranges of the outputs. Reads that may overrun are added to `risky`."""
    inner = opened(jaxpr)
    known = dict(zip(inner.invars, arguments, strict=True))
    for equation in inner.eqns:
        name, operands = equation.primitive.name, [_range_of(atom, known) for atom in equation.invars]
        # A library knows its own indices, and a solver calls the user's functions at the end of its span.
        found = set() if is_library_code(equation) else risky
        limits = index_limits(equation)
        for indices, last in zip(operands[1:] * len(limits), limits, strict=False):
            if (indices.low < 0 or indices.high > last) and may_overrun(equation):
                found.add(id(equation))
        outputs = [_result(equation, operands)] * len(equation.outvars)
        if name in CALLS:
            outputs = _walk(nested_in(equation)[0], operands, found)
        elif name == "cond":
            for branch in nested_in(equation):
                _walk(branch, operands[1:], found)
        elif name == "scan":
            _walk_scan(equation, operands, found)
        elif name == "while":
            _walk_while(equation, operands, found)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [_range_of(atom, known) for atom in inner.outvars]


def _range_of(atom: Var | Literal, known: dict[Var, Range]) -> Range:
    if not isinstance(atom, Literal):
        return known.get(atom, Range())
    value = np.asarray(atom.val)
    is_number = value.dtype.kind in "biuf" and value.size and np.isfinite(value).all()
    return Range(float(value.min()), float(value.max())) if is_number else Range()


def _result(equation: Equation, operands: list[Range]) -> Range:
    name, params = equation.primitive.name, equation.params
    match name, operands:
        case "convert_element_type", [a] if params["new_dtype"] != np.bool_:
            is_whole = params["new_dtype"].kind in "iu"
            return Range(np.trunc(a.low), np.trunc(a.high)) if is_whole else a
        case "iota", _:
            return Range(0, params["shape"][params["dimension"]] - 1)
        case "argmax" | "argmin", _:
            return Range(0, equation.invars[0].aval.shape[params["axes"][0]] - 1)
        case _, [a, b] if name in _ARITHMETIC:
            with np.errstate(all="ignore"):
                corners = _ARITHMETIC[name].outer(a, b)
            return Range() if np.isnan(corners).any() else Range(corners.min(), corners.max())
        case "lt", [a, b]:
            return Range(float(a.high < b.low), float(a.low < b.high))
        case "select_n", [which, a, b]:
            union = Range(min(a.low, b.low), max(a.high, b.high))
            return a if which.high == 0 else b if which.low == 1 else union
        case _, [a, *_] if name in MOVES - {"convert_element_type", "gather"}:
            return a
    return Range()


def _stride(body: Jaxpr, argument: int, output: int) -> float | None:
    """What each step adds to a carried value, if that is a constant."""
    for equation in body.eqns:
        if equation.primitive.name == "add" and equation.outvars[0] is body.outvars[output]:
            step = _range_of(equation.invars[1], {})
            if equation.invars[0] is body.invars[argument] and step.low == step.high:
                return step.low
    return None


def _walk_scan(equation: Equation, operands: list[Range], found: set[int]) -> None:
    body, (first, carried), ranges = opened(equation.params["jaxpr"]), scan_layout(equation), list(operands)
    for number, start in enumerate(operands[first : first + carried]):
        ranges[first + number] = Range()
        if (stride := _stride(body, first + number, number)) is not None:
            travel = stride * (equation.params["length"] - 1)
            ranges[first + number] = Range(start.low + min(travel, 0), start.high + max(travel, 0))
    if equation.params["length"]:
        _walk(body, ranges, found)


def _walk_while(equation: Equation, operands: list[Range], found: set[int]) -> None:
    """A counter that rises is at least its start, and within the body it is below the loop's bound."""
    test, body = opened(equation.params["cond_jaxpr"]), opened(equation.params["body_jaxpr"])
    split, first = equation.params["cond_nconsts"], equation.params["body_nconsts"]
    carry = [
        Range(start.low) if (_stride(body, first + number, number) or 0) > 0 else Range()
        for number, start in enumerate(operands[split + first :])
    ]
    _walk(test, [*operands[:split], *carry], found)
    known, required = dict(zip(test.invars, [*operands[:split], *carry], strict=True)), list(test.outvars)
    for step in reversed(test.eqns):
        if step.primitive.name not in ("and", "convert_element_type", "lt") or not any(
            step.outvars[0] is atom for atom in required
        ):
            continue
        required += [atom for atom in step.invars if atom.aval.dtype == np.bool_]
        if (
            step.primitive.name == "lt"
            and isinstance(counter := step.invars[0], Var)
            and step.invars[0].aval.dtype.kind == "i"
        ):
            known[counter] = Range(_range_of(counter, known).low, _range_of(step.invars[1], known).high - 1)
    _walk(body, [*operands[split : split + first], *map(known.__getitem__, test.invars[split:])], found)
