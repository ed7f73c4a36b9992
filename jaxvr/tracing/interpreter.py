"""The one interpreter of jaxprs. It runs a function with a tag beside each value.

A subclass says what its tags mean, by a rule for single equations. Calls, branches and loops are handled
here. Run under a trace, an interpreter writes a new jaxpr.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import Literal, Var

from jaxvr._support.arrays import Array, library_settings
from jaxvr.tracing.origins import LIBRARY_SCOPE, is_library_code
from jaxvr.tracing.reading import (
    CALLS,
    Axes,
    Equation,
    Jaxpr,
    nested_in,
    opened,
    scan_layout,
    types_of,
    with_parts,
)


class Tagged(NamedTuple):
    value: Array
    tag: Any = None  # a pytree of arrays with the value's shape


def values_of(operands: Sequence[Tagged]) -> list[Array]:
    return [operand.value for operand in operands]


def scopes_of(equation: Equation) -> contextlib.AbstractContextManager[Any]:
    """Give new equations this one's scopes, so that what is written in its place keeps its mark."""
    names = source_info_util.current_name_stack() + equation.source_info.name_stack
    return source_info_util.set_name_stack(names)


def bind(equation: Equation, values: Sequence[Array], **changes: Any) -> list[Array]:
    """Apply an equation to values. What it makes keeps its place in the user's code."""
    params = equation.primitive.get_bind_params(equation.params | changes)
    functions, params = params if isinstance(params, tuple) else ((), params)  # a pair in older versions
    traceback = equation.source_info.traceback
    with equation.ctx.manager, source_info_util.user_context(traceback), scopes_of(equation):
        outputs = equation.primitive.bind(*functions, *values, **params)
    return outputs if equation.primitive.multiple_results else [outputs]


class Interpreter:
    """By itself it changes nothing. Subclasses override the first four methods."""

    state: Any = None
    """A pytree that the rules may read and replace. It is carried through branches and loops."""

    def is_affected(self, equation: Equation, operands: list[Tagged]) -> bool:
        """An equation that is not runs as it is, and its outputs have no tags."""
        return any(operand.tag is not None for operand in operands)

    def rule(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        """The outputs of an affected equation that is no call, branch or loop."""
        return list(map(Tagged, bind(equation, values_of(operands))))

    def carried(self, x: Tagged) -> Tagged:
        """`x` as a loop's carry or a branch's output, whose tag's form may depend only on its type."""
        return Tagged(x.value)

    def decided_by(self, test: Tagged, x: Tagged) -> Tagged:
        """`x`, given that `test` chose its branch, or whether its loop goes on."""
        return x

    def run(
        self, jaxpr: Jaxpr, arguments: Sequence[Tagged], given: Mapping[Var, Tagged] | None = None
    ) -> list[Tagged]:
        """For an open jaxpr, the arguments begin with its constants. `given` sets further variables."""
        inner, constants = opened(jaxpr), map(Tagged, getattr(jaxpr, "consts", ()))
        variables = [*inner.constvars, *inner.invars]
        known = dict(zip(reversed(variables), reversed([*constants, *arguments]), strict=False))
        known.update(given or {})
        read = lambda atoms: [
            Tagged(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms
        ]
        for equation in inner.eqns:
            known.update(zip(equation.outvars, self.step(equation, read(equation.invars)), strict=True))
        return read(inner.outvars)

    def step(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        if not self.is_affected(equation, operands):
            return list(map(Tagged, bind(equation, values_of(operands))))
        controls = {"cond": self._cond, "scan": self._scan, "while": self._while}
        controls |= dict.fromkeys(CALLS, self._call)
        control = controls.get(equation.primitive.name)
        with jax.named_scope(LIBRARY_SCOPE) if is_library_code(equation) else contextlib.nullcontext():
            if control is None:
                return self.rule(equation, operands)
            with scopes_of(equation):
                return control(equation, operands)

    def _call(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        return self.run(nested_in(equation)[0], operands)

    def _run_from(self, state: Any, body: Jaxpr, operands: Sequence[Tagged]) -> list[Tagged]:
        self.state = state
        return self.run(body, operands)

    def _cond(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        index, state = operands[0], self.state

        def take(branch: Jaxpr) -> tuple[Any, list[Tagged]]:
            outputs = self._run_from(state, branch, operands[1:])
            return self.state, [self.decided_by(index, self.carried(x)) for x in outputs]

        branches = [functools.partial(take, branch) for branch in nested_in(equation)]
        self.state, outputs = lax.switch(index.value, branches)
        return outputs

    def _scan(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        (first, count), params = scan_layout(equation), equation.params
        constants, start, rows = operands[:first], operands[first : first + count], operands[first + count :]

        def step(loop: tuple[Any, list[Tagged]], row: list[Tagged]) -> tuple[Any, list[Tagged]]:
            outputs = self._run_from(loop[0], params["jaxpr"], [*constants, *loop[1], *row])
            return (self.state, list(map(self.carried, outputs[:count]))), outputs[count:]

        loop = (self.state, list(map(self.carried, start)))
        options = (params[name] for name in ("length", "reverse", "unroll"))
        (self.state, end), stacked = lax.scan(step, loop, rows, *options)
        return [*end, *stacked]

    def _while(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        """Under the model's own `vmap`, the test has an entry for each member. Finished ones stand still."""
        params = equation.params
        split, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def tested(carry: list[Tagged]) -> tuple[Array, Any, list[Tagged]]:
            (test,) = self.run(params["cond_jaxpr"], [*operands[:split], *carry])
            return jnp.asarray(test.value), self.state, [self.decided_by(test, x) for x in carry]

        def step(loop: tuple[Array, Any, list[Tagged]]) -> tuple[Array, Any, list[Tagged]]:
            goes_on, state, old = loop
            outputs = self._run_from(state, params["body_jaxpr"], [*operands[split:first], *old])
            new = list(map(self.carried, outputs))
            if goes_on.ndim:
                new = jax.tree.map(lambda a, b: jnp.where(leading(goes_on, b), a, b), new, old)
            return tested(new)

        start = tested(list(map(self.carried, operands[first:])))
        _, self.state, end = lax.while_loop(lambda loop: jnp.any(loop[0]), step, start)
        return end


def leading(flags: Array, like: Array) -> Array:
    """`flags`, aligned with the first axes of `like`."""
    return flags.reshape(flags.shape + (1,) * (jnp.ndim(like) - flags.ndim))


def retraced(jaxpr: Jaxpr, function: Callable[[list[Tagged]], list[Array]], axes: Axes = ()) -> Jaxpr:
    """`jaxpr` with the same constants and arguments, but computing `function` of them all."""
    inner = opened(jaxpr)
    arguments = [*inner.constvars, *inner.invars]
    call = jax.jit(lambda *values: function(list(map(Tagged, values))))  # it holds any new constants
    with library_settings(), jax.disable_jit(False):
        outer = jax.make_jaxpr(call, axis_env=axes)(*types_of(arguments)).jaxpr
    renamed = dict(zip(outer.invars, arguments, strict=True))
    rename = lambda atoms: [atom if isinstance(atom, Literal) else renamed.get(atom, atom) for atom in atoms]
    steps = [step.replace(invars=rename(step.invars)) for step in outer.eqns]
    return with_parts(jaxpr, eqns=steps, outvars=rename(outer.outvars))
