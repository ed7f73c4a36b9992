"""Which of a function's values depend on the draw, and what those cost."""

import math
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal

from jaxvr.tracing.reading import CALLS, CUSTOM_DERIVATIVES, Equation, Jaxpr, nested_in, opened, scan_layout

_DRAWING = ("random_bits", "random_gamma")
_SLOW = 25
_FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve")
_ITERATIVE = ("igamma", "igammac", "regularized_incomplete_beta", "zeta", "polygamma", "random_gamma")
_UNVECTORISED = ("sort", "top_k", "fft", "conv_general_dilated", "erf_inv", "lgamma", "digamma", "pow")


class Dependence(NamedTuple):
    """Under `vmap`, a value that ignores the draw is computed once for all draws. So it is not counted."""

    varies: tuple[bool, ...]  # for each output
    has_fixed_key: bool = False  # it draws with a key that ignores the draw
    width: int = 1  # the most numbers in one value
    work: int = 0  # a rough count of operations

    def plus(self, other: "Dependence", repeats: int = 1) -> "Dependence":
        has_fixed_key, width = self.has_fixed_key or other.has_fixed_key, max(self.width, other.width)
        return Dependence(self.varies, has_fixed_key, width, self.work + repeats * other.work)


def dependence(jaxpr: Jaxpr, count: int) -> Dependence:
    """The draw is the first `count` arguments."""
    return _of_jaxpr(jaxpr, [index < count for index in range(len(jaxpr.invars))])


def _of_jaxpr(jaxpr: Jaxpr, arguments: list[bool]) -> Dependence:
    jaxpr, total = opened(jaxpr), Dependence(())
    varying = {variable for variable, varies in zip(jaxpr.invars, arguments, strict=True) if varies}
    among = lambda atoms: [not isinstance(atom, Literal) and atom in varying for atom in atoms]
    for equation in jaxpr.eqns:
        operands = among(equation.invars)
        refs = [atom for atom in equation.invars if isinstance(atom.aval, jax.ref.AbstractRef)]
        if refs and any(operands):  # it may write any operand to any of them
            varying.update(refs)
            operands = among(equation.invars)
        found = _of_equation(equation, operands)
        outputs = [
            variable for variable, varies in zip(equation.outvars, found.varies, strict=True) if varies
        ]
        varying.update(outputs)
        sizes = list(map(_size, outputs))
        total = total.plus(found).plus(
            Dependence((), False, max(sizes, default=1), sum(sizes) * _cost_of_a_number(equation))
        )
    return total._replace(varies=tuple(among(jaxpr.outvars)))


def _of_equation(equation: Equation, operands: list[bool]) -> Dependence:
    """With the cost of its nested jaxprs, but not its own."""
    name, params, nested = equation.primitive.name, equation.params, nested_in(equation)
    found = Dependence((any(operands),) * len(equation.outvars))
    if name == "scan":
        first, count = scan_layout(equation)
        body, operands = _of_loop(params["jaxpr"], operands, slice(first, first + count))
        varies = (*operands[first : first + count], *body.varies[count:])
        return Dependence(varies).plus(body, params["length"])
    if name == "while":
        split, first = params["cond_nconsts"], params["body_nconsts"]
        body, carried = _of_loop(params["body_jaxpr"], operands[split:], slice(first, None))
        return found.plus(body).plus(_of_jaxpr(params["cond_jaxpr"], [*operands[:split], *carried[first:]]))
    if len(nested) == 1 and name in (*CALLS, *CUSTOM_DERIVATIVES):
        return _of_jaxpr(nested[0], operands)
    if name == "cond":
        if operands[0]:  # then `vmap` gives each draw its own copy of every operand
            found = found._replace(width=max(map(_size, equation.invars)))
        for branch in nested:
            found = found.plus(_of_jaxpr(branch, operands[1:]))
        return found
    for body in nested:
        found = found.plus(_of_jaxpr(body, [any(operands)] * len(opened(body).invars)))
    return found._replace(has_fixed_key=not operands[0]) if name in _DRAWING else found


def _of_loop(body: Jaxpr, operands: list[bool], carry: slice) -> tuple[Dependence, list[bool]]:
    """What reaches a carry reaches every later step. Also returns the operands of such a step."""
    while True:
        found, later = _of_jaxpr(body, operands), list(operands)
        later[carry] = [a or b for a, b in zip(operands[carry], found.varies, strict=False)]
        if later == operands:
            return found, operands
        operands = later


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def _cost_of_a_number(equation: Equation) -> int:
    """In additions. A factorisation's, and a product's, grows with the side of its matrix."""
    name = equation.primitive.name
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return max(math.prod(equation.invars[0].aval.shape[axis] for axis in summed) // 16, 1)
    if name in _FACTORISATIONS:
        return _SLOW * max(equation.invars[0].aval.shape, default=1)
    return _SLOW**2 if name in _ITERATIVE else _SLOW if name in _UNVECTORISED else 1
