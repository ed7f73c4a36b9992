"""Running a simulator with an address beside each of its keys, so that its draws can be replaced.

The keys themselves stay real, and differ from one run to the next. So whatever is not recognised, such as a
gamma draw or another library's primitive, still gets the randomness that it would have had.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array
from jaxvr.tracing.reading import (
    CALLS,
    MOVES,
    Equation,
    Jaxpr,
    nested_in,
    opened,
    primitive_names,
    scan_layout,
)
from jaxvr.tracing.rewriting import bind

Kind = Literal["normal", "uniform", "bits", "other"]

_JAX = os.path.dirname(jax.__file__) + os.sep
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_DERIVING = ("random_split", "random_fold_in")
# These pass keys, or their words, on unchanged. The last two are Equinox's, which Diffrax uses.
_PASSING = MOVES | {"concatenate", "stack", "select_n", "dynamic_update_slice", "scatter", "pad"}
_PASSING |= {"random_wrap", "random_unwrap", "random_clone", "stop_gradient", "optimization_barrier"}
_PASSING |= {"nonbatchable", "select_if_vmap"}
_INDEXED = {"dynamic_slice": 1, "gather": 1, "dynamic_update_slice": 2}  # operands before the indices
_FROM_BITS_TO_UNIFORM = ("sub", "bitcast_convert_type", "or", "shift_right_logical", "random_bits")


class Keyed(NamedTuple):
    value: Array
    address: Array = None  # of the same shape and type

    def or_zeros(self) -> Array:
        if self.address is not None:
            return self.address
        if is_key(self.value):
            zeros = jnp.zeros_like(jax.random.key_data(self.value))
            return jax.random.wrap_key_data(zeros, impl=jax.random.key_impl(self.value))
        return jnp.zeros_like(self.value)


class Draw(NamedTuple):
    """A request for numbers. They have the shape of `words` less its last axis, and then `size` each."""

    kind: Kind
    words: Array
    size: int
    own: Callable[[], Array]  # what the simulator would have drawn
    like: Any  # the shape and dtype of that


@dataclasses.dataclass
class Walk:
    """One run. `answer` takes a state and a draw, and returns the next state and the numbers."""

    answer: Callable[[Any, Draw], tuple[Any, Array]]
    state: Any
    keeps_rules: bool  # custom derivatives will be used, so their functions cannot be entered
    is_barred: Callable[[Array], Array] | None = None  # addresses whose descendants get none
    kinds: set[Kind] = dataclasses.field(default_factory=set)
    has_lost_a_key: bool = False  # a key may have gone on without its address
    _has_lost_words: bool = False
    _follows_words: bool = False

    def run(self, jaxpr: Jaxpr, arguments: Sequence[Keyed]) -> list[Array]:
        names = primitive_names(jaxpr)
        self._follows_words = "random_unwrap" in names
        outputs = self._run(jaxpr, arguments)
        self.has_lost_a_key |= self._has_lost_words and not names.isdisjoint(("random_wrap", "threefry2x32"))
        return [output.value for output in outputs]

    def _run(self, jaxpr: Jaxpr, arguments: Sequence[Keyed]) -> list[Keyed]:
        inner, constants = opened(jaxpr), map(Keyed, getattr(jaxpr, "consts", ()))
        variables = [*inner.constvars, *inner.invars]
        known = dict(zip(reversed(variables), reversed([*constants, *arguments]), strict=False))
        read = lambda atom: Keyed(atom.val) if isinstance(atom, jax.extend.core.Literal) else known[atom]
        steps = list(inner.eqns)
        while steps:
            if (chain := _uniform_chain(inner, steps)) and read(chain[0].invars[0]).address is not None:
                key, equation, steps = read(chain[0].invars[0]), chain[-1], steps[len(chain) :]
                outputs = [
                    self._draw("uniform", key, equation, functools.partial(_through, chain, key.value))
                ]
            else:
                equation = steps.pop(0)
                outputs = self._step(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, inner.outvars))

    def _step(self, equation: Equation, operands: list[Keyed]) -> list[Keyed]:
        name, nested = equation.primitive.name, nested_in(equation)
        own = lambda: bind(equation, [operand.value for operand in operands])
        addressed = [operand for operand in operands if operand.address is not None]
        if not addressed:
            return list(map(Keyed, own()))
        if name == "random_bits" or _is_normal(equation):
            kind: Kind = "bits" if name == "random_bits" else "normal"
            return [self._draw(kind, operands[0], equation, lambda: own()[0])]
        if control := {"cond": self._cond, "scan": self._scan, "while": self._while}.get(name):
            return control(equation, operands)
        draws = any(name.startswith("random_") for body in nested for name in primitive_names(body))
        has_floats = any(jnp.issubdtype(out.aval.dtype, jnp.inexact) for out in equation.outvars)
        if name in CALLS or (name in _WITH_RULES and not (self.keeps_rules and has_floats)):
            return self._run(nested[0], operands)
        if name in _DERIVING and operands[0].address is not None:
            return [Keyed(own()[0], self._derived(equation, operands))]
        if name in _PASSING and (addresses := self._passed(equation, operands)):
            pairs = zip(own(), addresses, strict=True)
            return [Keyed(value, address if self._may_be_key(value) else None) for value, address in pairs]

        outputs = own()
        for operand in addressed:
            if not is_key(operand.value):
                self._has_lost_words = True
                continue
            self.has_lost_a_key |= draws or any(map(is_key, outputs))
            self.kinds.add("other")
            words = jax.random.key_data(operand.address)
            self.state, _ = self.answer(self.state, Draw("other", words, 1, lambda: None, None))
        return list(map(Keyed, outputs))

    def _draw(self, kind: Kind, key: Keyed, equation: Equation, own: Callable[[], Array]) -> Keyed:
        like = equation.outvars[0].aval
        if like.dtype.itemsize < 4 or not like.size or jax.random.key_impl(key.value) != "threefry2x32":
            self.kinds.add("bits")
            return Keyed(own())
        self.kinds.add(kind)
        draw = Draw(kind, jax.random.key_data(key.address), like.size // key.value.size, own, like)
        self.state, numbers = self.answer(self.state, draw)
        return Keyed(numbers)

    def _derived(self, equation: Equation, operands: list[Keyed]) -> Array:
        parents = jax.random.key_data(operands[0].address)
        child = bind(equation, [operands[0].address, *(operand.value for operand in operands[1:])])[0]
        is_ours, words = parents.any(axis=-1), jax.random.key_data(child)
        if self.is_barred is not None:
            is_ours &= ~self.is_barred(parents)
        is_ours = is_ours.reshape(is_ours.shape + (1,) * (words.ndim - is_ours.ndim))
        return jax.random.wrap_key_data(jnp.where(is_ours, words, 0), impl=jax.random.key_impl(child))

    def _passed(self, equation: Equation, operands: list[Keyed]) -> list[Array] | None:
        """The same operation on the addresses. None if it converts words to numbers, or indexes by them."""
        name = equation.primitive.name
        is_data = [self._may_be_key(operand.value) for operand in operands]
        indices = {"scatter": [1], "select_n": [0]}.get(name, range(_INDEXED.get(name, 99), len(operands)))
        for place in indices:
            is_data[place] = False
        pairs = list(zip(operands, is_data, strict=True))
        if not any(self._may_be_key(out.aval) for out in equation.outvars) or any(
            operand.address is not None and not data for operand, data in pairs
        ):
            return None
        return bind(equation, [operand.or_zeros() if data else operand.value for operand, data in pairs])

    def _may_be_key(self, value: Any) -> bool:
        return is_key(value) or (self._follows_words and getattr(value, "dtype", None) == np.uint32)

    def _filled(self, values: Sequence[Keyed]) -> list[Keyed]:
        """With an address wherever one could arrive, as a loop's carry and a branch's outputs need."""
        return [Keyed(v.value, v.or_zeros()) if self._may_be_key(v.value) else v for v in values]

    def _from(self, state: Any, body: Jaxpr, operands: Sequence[Keyed]) -> tuple[Any, list[Keyed]]:
        self.state = state
        outputs = self._filled(self._run(body, operands))
        return self.state, outputs

    def _cond(self, equation: Equation, operands: list[Keyed]) -> list[Keyed]:
        branches = [
            functools.partial(self._from, self.state, body, operands[1:]) for body in nested_in(equation)
        ]
        self.state, outputs = lax.switch(operands[0].value, branches)
        return outputs

    def _scan(self, equation: Equation, operands: list[Keyed]) -> list[Keyed]:
        (first, carried), params = scan_layout(equation), equation.params

        def step(carry: tuple[Any, list[Keyed]], row: list[Keyed]) -> tuple[Any, list[Keyed]]:
            state, outputs = self._from(carry[0], params["jaxpr"], [*operands[:first], *carry[1], *row])
            return (state, outputs[:carried]), outputs[carried:]

        start, rows = self._filled(operands[first : first + carried]), operands[first + carried :]
        options = (params[name] for name in ("length", "reverse", "unroll"))
        (self.state, end), stacked = lax.scan(step, (self.state, start), rows, *options)
        return [*end, *stacked]

    def _while(self, equation: Equation, operands: list[Keyed]) -> list[Keyed]:
        """Under the model's own `vmap`, the test has an entry for each member. Finished ones stand still."""
        params = equation.params
        split, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def tested(state: Any, carry: list[Keyed]) -> tuple[Array, Any, list[Keyed]]:
            state, (goes_on,) = self._from(state, params["cond_jaxpr"], [*operands[:split], *carry])
            return jnp.asarray(goes_on.value), state, carry

        def step(loop: tuple[Array, Any, list[Keyed]]) -> tuple[Array, Any, list[Keyed]]:
            goes_on, state, old = loop
            state, new = self._from(state, params["body_jaxpr"], [*operands[split:first], *old])
            if goes_on.ndim:
                leading = lambda like: goes_on.reshape(goes_on.shape + (1,) * (like.ndim - goes_on.ndim))
                new = jax.tree.map(lambda a, b: jnp.where(leading(b), a, b), new, old)
            return tested(state, new)

        start = tested(self.state, self._filled(operands[first:]))
        _, self.state, end = lax.while_loop(lambda loop: jnp.any(loop[0]), step, start)
        return end


def is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _is_of_jax(jaxpr: Jaxpr, name: str) -> bool:
    function, _, place = (opened(jaxpr).debug_info.func_src_info or "").partition(" at ")
    return function == name and place.startswith(_JAX)


def _is_normal(equation: Equation) -> bool:
    """JAX's normal draw, laid out as its keys are. Any other is still reached through its uniforms."""
    if equation.primitive.name != "jit" or len(equation.invars) != 1:
        return False
    body = equation.params["jaxpr"]
    return _is_of_jax(body, "_normal_real") and "transpose" not in primitive_names(body)


def _uniform_chain(jaxpr: Jaxpr, steps: list[Equation]) -> list[Equation] | None:
    """The next steps, if with them JAX turns bits into uniforms on [0, 1)."""
    chain = steps[: len(_FROM_BITS_TO_UNIFORM)]
    names = tuple(step.primitive.name for step in reversed(chain))
    return chain if names == _FROM_BITS_TO_UNIFORM and _is_of_jax(jaxpr, "_uniform") else None


def _through(chain: list[Equation], value: Array) -> Array:
    for step in chain:
        (value,) = bind(step, [value, *(literal.val for literal in step.invars[1:])])
    return value
