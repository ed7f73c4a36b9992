"""Reading a function's decisions as it runs: at one point, or at two nearby points that share one branch."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxvr._support.arrays import Array, float_dtype
from jaxvr.tracing.decisions import Comparison
from jaxvr.tracing.interpreter import Tagged
from jaxvr.tracing.origins import own_tracebacks
from jaxvr.tracing.readers import (
    Across,
    Beside,
    Blind,
    Edge,
    Extremes,
    Flips,
    Raising,
    Rates,
    Signature,
    at_every_point,
)
from jaxvr.tracing.reading import equations
from jaxvr.tracing.roles import Decisions, roles_in

_GUESSED_REPEATS = 32  # of a `while_loop`


class Margins:
    """`function(point, *rest)`, with its decisions. `parameters` are the places in `rest` that move.

    If `point_moves`, they move the point too.
    """

    def __init__(
        self,
        function: Callable[..., Array],
        point: Any,
        *rest: Any,
        parameters: Sequence[int] = (),
        point_moves: bool = False,
    ) -> None:
        with own_tracebacks():
            jaxpr = jax.make_jaxpr(function)(point, *rest)
            self.roles = roles = roles_in(jaxpr, [1 + place for place in parameters], point_moves)
        self._jaxpr = roles.jaxpr
        steps = list(equations(self._jaxpr))
        self._repeats = {id(step): repeats for step, repeats in steps}
        self._has_loop = any(step.primitive.name == "while" for step, _ in steps)
        self._families = _families(roles.crossable, self._repeats)

    def count(self, decisions: Decisions) -> int:
        """Return roughly how many choices some decisions make in one run."""
        sizes = (
            self._repeats[place] * decision.equation.outvars[0].aval.size
            for place, decision in decisions.items()
        )
        return sum(sizes) + _GUESSED_REPEATS * self._has_loop

    def with_signature(self, decisions: Decisions, point: Array, *rest: Array) -> tuple[Array, Array]:
        """The value, and a hash of the choices that these decisions made."""
        interpreter = Signature(decisions)
        (output,) = interpreter.run(self._jaxpr, list(map(Tagged, (point, *rest))))
        return output.value, interpreter.state

    def across(
        self,
        decisions: Decisions,
        ends: Array,
        taken: Array | float,
        *rest: Array,
        edge: Edge | None = None,
    ) -> tuple[Array, Flips]:
        """The values at two `ends` on one branch: it takes the second's side at the first `taken` flips.

        So 0 gives the first end's branch, and infinity the second's. The last flip that it takes is kept,
        and the next.

        If an `edge` is chosen, the first end stands for both. What flips is each comparison whose margin
        has all but vanished there, and has not at the second.
        """
        if edge is None:
            interpreter = Across(decisions, taken, is_edge=None)
            (output,) = interpreter.run(self._jaxpr, [Tagged(ends[0], (ends[1],)), *map(Tagged, rest)])
            return jnp.stack(at_every_point(output, 1)), interpreter.state
        interpreter = Across(decisions, taken, edge.is_chosen)
        pairs = zip(rest, edge.nudged, strict=True)
        others = [Tagged(old, None if new is old else (old, new)) for old, new in pairs]
        (output,) = interpreter.run(self._jaxpr, [Tagged(ends[0], (ends[1], ends[0])), *others])
        values = jnp.stack(at_every_point(output, 2)[:2])
        flips = interpreter.state
        margins = jnp.where(edge.is_chosen, flips.margins[:, :1], flips.margins)
        return jnp.where(edge.is_chosen, values[:1], values), flips._replace(margins=margins)

    def extremes(self, point: Array, *rest: Array) -> Array:
        """The greatest margin in each family of comparisons, and the least if it has several.

        Those say whether any of the family holds, and whether all do, as for a barrier with many dates.
        """
        interpreter = Extremes(self.roles.crossable, self._families)
        interpreter.run(self._jaxpr, list(map(Tagged, (point, *rest))))
        return jnp.array(interpreter.state, float_dtype())

    def beside(self, base: Sequence[Array], other: Sequence[Array]) -> Array:
        """Return the values at `other` arguments, with every choice made as at the `base` ones.

        The total margin of each comparison follows them, since an indicator hides a jump in its score.
        """
        crossable = self.roles.crossable.items()
        comparisons = [place for place, decision in crossable if isinstance(decision, Comparison)]
        interpreter = Beside(self.roles.varying, comparisons)
        arguments = [Tagged(a, None if a is b else (b,)) for a, b in zip(base, other, strict=True)]
        (output,) = interpreter.run(self._jaxpr, arguments)
        return jnp.append(
            at_every_point(output, 1)[1], jnp.array(list(interpreter.state.values()), float_dtype())
        )

    def with_count_raised(self, number: Array, point: Array, *rest: Array) -> tuple[Array, Array]:
        """Return the value with 1 added to the count of this `number` in the run, and how many there are."""
        interpreter = Raising(self.roles.counts, number)
        (output,) = interpreter.run(self._jaxpr, list(map(Tagged, (point, *rest))))
        return output.value, interpreter.state

    def rates(self, numbers: Array, point: Array, *rest: Array) -> Array:
        """Return the means of the counts with these `numbers` in the run."""
        interpreter = Rates(self.roles.counts, numbers)
        interpreter.run(self._jaxpr, list(map(Tagged, (point, *rest))))
        return interpreter.state[1]

    def is_blind(self, point: Array, nearby: Array, redrawn: Array, rest: Any, nudged: Any) -> Array:
        """Whether some margin stays the same at a `nearby` point, yet not if `redrawn` or `nudged`."""
        interpreter = Blind(self.roles.moving | self.roles.crossable)
        others = [Tagged(old, (old, old, new)) for old, new in zip(rest, nudged, strict=True)]
        interpreter.run(self._jaxpr, [Tagged(point, (nearby, redrawn, point)), *others])
        return interpreter.state


def _families(decisions: Decisions, repeats: dict[int, int]) -> list[tuple[list[int], int]]:
    """Return each extreme's comparisons and its sign. A family of comparisons shares one bound."""
    families: dict[Any, list[int]] = {}
    for place, decision in decisions.items():
        if isinstance(decision, Comparison):
            bound = decision.equation.invars[1]
            key = np.asarray(bound.val).tobytes() if isinstance(bound, Literal) else bound
            families.setdefault((decision.equation.primitive.name, key), []).append(place)

    def size(place: int) -> int:
        return repeats[place] * decisions[place].equation.outvars[0].aval.size

    return [(family, sign) for family in families.values() for sign in (1, -1)[: sum(map(size, family))]]
