"""The interpreters that `margins.py` runs. Each acts on some decisions, and runs the rest as it is."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, finite_or_zero, float_dtype
from jaxvr._support.linalg import matmul
from jaxvr.tracing.addresses import mixed
from jaxvr.tracing.decisions import Comparison, Decision
from jaxvr.tracing.interpreter import Interpreter, Tagged, bind, leading, values_of
from jaxvr.tracing.reading import Equation, equations, nested_in
from jaxvr.tracing.roles import Decisions

_MOST_AT_AN_EDGE = 8  # flips, so that a loop that ends on a tie still ends
_MOST_FOR_A_PRODUCT = 256  # entries. For so few, XLA's `cumsum` is far slower


class Edge(NamedTuple):
    """What a bracket needs if it may lie at the edge of a bounded number's range."""

    is_chosen: Array
    nudged: Sequence[Array]  # the arguments after the point, with the parameters moved a little


class Flips(NamedTuple):
    """The decisions that differ between two points. Two of them are kept, in the rows of each table."""

    total: Array
    margins: Array  # with a column for each point
    sizes: Array  # of what is compared, for its rounding error. NaN where the margin is not known


class _Reader(Interpreter):
    """It enters only the calls, branches and loops that hold one of its decisions."""

    def __init__(self, decisions: Decisions) -> None:
        self._decisions = decisions
        self._loop_tests: set[int] = set()

    def _while(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        self._loop_tests.update(id(step) for step in equation.params["cond_jaxpr"].eqns)
        return super()._while(equation, operands)

    def _holds(self, equation: Equation) -> bool:
        inner = (step for body in nested_in(equation) for step, _ in equations(body))
        return any(id(step) in self._decisions for step in inner)

    def is_affected(self, equation: Equation, operands: list[Tagged]) -> bool:
        return True

    def step(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        if decision := self._decisions.get(id(equation)):
            return self.decide(decision, operands)
        # Under `vmap`, Equinox runs every draw's loop until the last has ended. Those steps must not be read.
        name = equation.primitive.name
        if name == "nonbatchable":
            return operands
        if name == "unvmap_any" and id(equation) in self._loop_tests:
            return [Tagged(jnp.any(operands[0].value))]
        return (super().step if self._holds(equation) else self.rule)(equation, operands)

    def decide(self, decision: Decision, operands: list[Tagged]) -> list[Tagged]:
        raise NotImplementedError


class Signature(_Reader):
    state: Any = np.uint32(0)

    def decide(self, decision: Decision, operands: list[Tagged]) -> list[Tagged]:
        choice = jnp.ravel(decision.choice(values_of(operands)))
        if jnp.issubdtype(choice.dtype, jnp.floating):
            bits = lax.bitcast_convert_type(choice.astype(np.float32), np.uint32)
            choice = bits ^ (bits >> 16)
        factors = mixed(np.arange(1, len(choice) + 1, dtype=np.uint32)) | 1
        total = jnp.sum(choice.astype(np.uint32) * factors, dtype=np.uint32)
        self.state = (self.state + total) * np.uint32(0x9E3779B1) + np.uint32(1)
        return self.rule(decision.equation, operands)


class Extremes(_Reader):
    def __init__(self, decisions: Decisions, families: list[tuple[list[int], int]]) -> None:
        super().__init__({place: decisions[place] for family, _ in families for place in family})
        self._families = families
        self.state = [jnp.full((), -np.inf, float_dtype())] * len(families)

    def decide(self, decision: Decision, operands: list[Tagged]) -> list[Tagged]:
        margins = jnp.subtract(*values_of(operands)).astype(float_dtype())
        self.state = [
            jnp.maximum(old, jnp.max(sign * margins, initial=-np.inf))
            if id(decision.equation) in family
            else old
            for (family, sign), old in zip(self._families, self.state, strict=True)
        ]
        return self.rule(decision.equation, operands)


class Raising(_Reader):
    """Its state is the number of counts so far."""

    state: Any = np.int32(0)

    def __init__(self, decisions: Decisions, number: Array) -> None:
        super().__init__(decisions)
        self._number = number

    def decide(self, decision: Decision, operands: list[Tagged]) -> list[Tagged]:
        counts = decision.choice(values_of(operands))
        numbers = self.state + np.arange(counts.size, dtype=np.int32).reshape(counts.shape)
        self.state += np.int32(counts.size)
        return [Tagged(counts + (numbers == self._number).astype(counts.dtype))]


class Rates(_Reader):
    """Its state is the number of counts so far, and the rates that are wanted."""

    def __init__(self, decisions: Decisions, numbers: Array) -> None:
        super().__init__(decisions)
        self._numbers = numbers
        self.state = (np.int32(0), jnp.zeros(len(numbers), float_dtype()))

    def decide(self, decision: Decision, operands: list[Tagged]) -> list[Tagged]:
        seen, found = self.state
        rates = jnp.ravel(operands[0].value).astype(found.dtype)
        places = self._numbers - seen
        is_here = (places >= 0) & (places < len(rates))
        self.state = (
            seen + np.int32(len(rates)),
            jnp.where(is_here, rates.at[places].get(mode="clip"), found),
        )
        return self.rule(decision.equation, operands)


def at_every_point(x: Tagged, others: int) -> list[Array]:
    return [x.value, *(x.tag or [x.value] * others)]


class _Lockstep(_Reader):
    """A tag holds the value at some other points. All of them make the same choices."""

    others = 1

    def _at_each(self, operands: list[Tagged]) -> list[tuple[Array, ...]]:
        return list(zip(*(at_every_point(x, self.others) for x in operands), strict=True))

    def rule(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        if all(x.tag is None for x in operands):
            return super().rule(equation, operands)
        return _tagged([bind(equation, values) for values in self._at_each(operands)])

    def carried(self, x: Tagged) -> Tagged:
        return Tagged(x.value, tuple(at_every_point(x, self.others)[1:]))

    def decide(self, decision: Decision, operands: list[Tagged]) -> list[Tagged]:
        each = self._at_each(operands)
        choice = self.choose(decision, each)
        outputs = [decision.outputs(values, choice) for values in each]
        return [Tagged(choice)] if outputs[0] is None else _tagged(outputs)

    def choose(self, decision: Decision, each: list[tuple[Array, ...]]) -> Array:
        raise NotImplementedError


def _tagged(each: Sequence[Any]) -> list[Tagged]:
    return [Tagged(first, tuple(others)) for first, *others in zip(*each, strict=True)]


class Across(_Lockstep):
    def __init__(self, decisions: Decisions, taken: Array | float, is_edge: Array | None) -> None:
        super().__init__(decisions)
        self._taken = taken
        self._is_edge = is_edge
        self.others = 1 if is_edge is None else 2  # the last is the first end, with nudged parameters
        zeros = functools.partial(jnp.zeros, dtype=float_dtype())
        self.state = Flips(zeros(()), zeros((2, 2)), zeros(2))

    def choose(self, decision: Decision, each: list[tuple[Array, ...]]) -> Array:
        one, other = map(decision.choice, each[:2])
        if self._is_edge is not None:
            other = jnp.where(self._is_edge, self._past_the_edge(decision, each, one), other)
        flips = decision.differs(one, other)
        count, margins, sizes = self.state
        counted = jnp.ravel(flips).astype(count.dtype)
        self.state = Flips(count + counted.sum(), margins, sizes)
        if isinstance(self._taken, float):
            return other if self._taken else one
        is_short = len(counted) <= _MOST_FOR_A_PRODUCT
        running = matmul(np.tri(len(counted), dtype=np.float32), counted) if is_short else counted.cumsum()
        numbers = count + running.reshape(flips.shape)

        def kept(values: Array) -> Array:
            is_kept = (flips & (numbers == self._taken + row) for row in (0, 1))
            return jnp.stack([jnp.sum(jnp.where(mask, values, 0)) for mask in is_kept]).astype(count.dtype)

        sides = [decision.sides(values, one, other) for values in each[:2]]
        margins += jnp.stack([kept(left - right) for left, right in sides], axis=1)
        sizes += kept(lax.stop_gradient(jnp.abs(sides[0][0])) + (0 if decision.is_known else np.nan))
        self.state = self.state._replace(margins=margins, sizes=sizes)
        return jnp.where(leading(flips & (numbers <= self._taken), one), other, one)

    def _past_the_edge(self, decision: Decision, each: list[tuple[Array, ...]], choice: Array) -> Array:
        """Return the choice that would be made if the margins that near their cuts had passed them."""
        if not isinstance(decision, Comparison):
            return choice
        far, inner, nudged = each
        return choice ^ (decision.nears_its_cut(far, inner, nudged) & (self.state.total < _MOST_AT_AN_EDGE))


class Beside(_Lockstep):
    """Its state is the total margin of some comparisons, at the other point."""

    def __init__(self, decisions: Decisions, comparisons: list[int]) -> None:
        super().__init__(decisions)
        self._rows = {place: row for row, place in enumerate(comparisons)}
        self.state = dict.fromkeys(self._rows.values(), np.zeros((), float_dtype()))

    def choose(self, decision: Decision, each: list[tuple[Array, ...]]) -> Array:
        if (row := self._rows.get(id(decision.equation))) is not None:
            left, right = each[1]
            total = finite_or_zero(jnp.subtract(left, right)).sum(dtype=float_dtype())
            self.state = self.state | {row: self.state[row] + total}
        return decision.choice(each[0])


class Blind(_Lockstep):
    others = 3
    state: Any = np.False_

    def choose(self, decision: Decision, each: list[tuple[Array, ...]]) -> Array:
        choice = decision.choice(each[0])
        other = decision.choice(each[2])
        margin, nearby, redrawn, nudged = (jnp.subtract(*decision.sides(x, choice, other)) for x in each)
        is_blind = (margin == nearby) & (margin != redrawn) & (margin != nudged) & jnp.isfinite(margin)
        self.state = self.state | (jnp.any(is_blind) & decision.is_known)
        return choice
