"""What can be learnt about a function from its jaxpr."""

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from jax.extend.core import Literal

Jaxpr: TypeAlias = Any  # open or closed: newer versions of JAX have one class for both
Equation: TypeAlias = Any

MOVES = frozenset(
    {
        "broadcast_in_dim",
        "copy",
        "dynamic_slice",
        "gather",
        "reshape",
        "rev",
        "slice",
        "split",
        "squeeze",
        "transpose",
        "unstack",
        "convert_element_type",
    }
)
"""Primitives that only pick and arrange the entries of their first operand."""
CALLS = ("jit", "closed_call", "remat2", "checkpoint")
_DRAWING = ("random_bits", "random_gamma")
_SLOW = 25
_FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve")
_ITERATIVE = ("igamma", "igammac", "regularized_incomplete_beta", "zeta", "polygamma", "random_gamma")
_UNVECTORISED = ("sort", "top_k", "fft", "conv_general_dilated", "erf_inv", "lgamma", "digamma", "pow")


def opened(jaxpr: Jaxpr) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def nested_in(equation: Equation) -> list[Jaxpr]:
    """The bodies, branches and other jaxprs among an equation's parameters."""
    values = equation.params.values()
    parts = (part for value in values for part in (value if isinstance(value, tuple) else (value,)))
    return [part for part in parts if hasattr(part, "eqns")]


def equations(jaxpr: Jaxpr, repeats: int = 1, in_branches: bool = True) -> Iterator[tuple[Equation, int]]:
    """Every equation at any depth, with the number of times it runs where that is known."""
    for equation in jaxpr.eqns:
        if in_branches or equation.primitive.name != "cond":
            for nested in nested_in(equation):
                yield from equations(nested, repeats * equation.params.get("length", 1), in_branches)
        yield equation, repeats


def primitive_names(jaxpr: Jaxpr) -> frozenset[str]:
    return frozenset(equation.primitive.name for equation, _ in equations(jaxpr))


def footprint(jaxpr: Jaxpr) -> tuple[int, int]:
    """The most numbers in one value, and a rough count of operations."""
    sizes = [
        (math.prod(getattr(variable.aval, "shape", ())), repeats * _cost_of_a_number(equation))
        for equation, repeats in equations(jaxpr)
        for variable in equation.outvars
    ]
    return max((size for size, _ in sizes), default=1), sum(size * repeats for size, repeats in sizes)


def _cost_of_a_number(equation: Equation) -> int:
    """In additions. A factorisation's, and a product's, grows with the side of its matrix."""
    name = equation.primitive.name
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return max(math.prod(equation.invars[0].aval.shape[axis] for axis in summed) // 16, 1)
    if name in _FACTORISATIONS:
        return _SLOW * max(equation.invars[0].aval.shape, default=1)
    return _SLOW**2 if name in _ITERATIVE else _SLOW if name in _UNVECTORISED else 1


def dependence(jaxpr: Jaxpr, count: int) -> tuple[tuple[bool, ...], bool]:
    """Which outputs the first `count` arguments can affect, and whether it draws with a key they cannot."""
    return _propagate(jaxpr, [index < count for index in range(len(jaxpr.invars))])


def _propagate(jaxpr: Jaxpr, arguments: list[bool]) -> tuple[tuple[bool, ...], bool]:
    jaxpr = opened(jaxpr)
    reached = {variable for variable, is_reached in zip(jaxpr.invars, arguments, strict=True) if is_reached}
    among = lambda atoms: [not isinstance(atom, Literal) and atom in reached for atom in atoms]
    has_fixed_key = False
    for equation in jaxpr.eqns:
        outputs, draws = _through(equation, among(equation.invars))
        reached.update(variable for variable, on in zip(equation.outvars, outputs, strict=True) if on)
        has_fixed_key |= draws
    return tuple(among(jaxpr.outvars)), has_fixed_key


def _through(equation: Equation, operands: list[bool]) -> tuple[tuple[bool, ...], bool]:
    """`_propagate` for one equation. Within a loop, what reaches a carry reaches every later step."""
    name, params, nested = equation.primitive.name, equation.params, nested_in(equation)
    everything = (any(operands),) * len(equation.outvars)
    if name == "cond":
        return everything, any(_propagate(branch, operands[1:])[1] for branch in nested)
    if name in ("scan", "while"):
        if name == "while":
            body, first, carried = params["body_jaxpr"], params["body_nconsts"], len(equation.outvars)
            tested, operands = operands[: params["cond_nconsts"]], operands[params["cond_nconsts"] :]
        else:
            body, (first, carried) = params["jaxpr"], scan_layout(equation)
        while True:
            outputs, draws = _propagate(body, operands)
            carry = [a or b for a, b in zip(operands[first : first + carried], outputs, strict=False)]
            if carry == operands[first : first + carried]:
                if name == "while":
                    return everything, draws or _propagate(params["cond_jaxpr"], [*tested, *carry])[1]
                return (*carry, *outputs[carried:]), draws
            operands = [*operands[:first], *carry, *operands[first + carried :]]
    if len(nested) == 1 and name in (*CALLS, "custom_jvp_call"):
        return _propagate(nested[0], operands)
    if name == "random_gamma":  # its second operand is a parameter
        return everything, not operands[0]
    names = {name}.union(*map(primitive_names, nested))
    return everything, not any(operands) and not names.isdisjoint(_DRAWING)


def scan_layout(equation: Equation) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after them are carried."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()
    return len(constants), len(carry)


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
