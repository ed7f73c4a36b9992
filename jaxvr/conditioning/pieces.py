"""Integrating jumps out along a line through each draw, with few calls.

The line is split where some of the model's margins are zero, and each piece gets one point, at the draw's own
quantile. That stratifies one direction, so it is unbiased wherever the splits fall. If they fall on the
jumps, the result is continuous in the draw, and Sobol points converge as for a model with no jump (Achtsis,
Cools and Nuyens, 2013; Griewank, Kuo, Leövey and Sloan, 2018).
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace, repeat
from jaxvr._support.kernels import materialize
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import pytree
from jaxvr.samplers.normals import normal_cdf, normal_from_tail

T = TypeVar("T")

MOST_ROOTS = 3
FARTHEST_ROOT = 5.0  # in standard deviations. A piece's points must lie within the ±6.3 of the quantile
_SECANT_STEPS = 2  # exact for a linear margin. More would cost more calls than the better roots save
_LONGEST_STEP = 3.0
_LEAST_TAIL = 2.0**-33


def clearance() -> float:
    """How far from a root a point must lie, for rounding not to put it on the wrong side."""
    return 32 * np.finfo(float_dtype()).eps.item()


@pytree
class Pieces:
    """Where to split. With a `count` of 0, each draw is left as it is."""

    direction: Array  # of the lines, among the inputs' normals
    count: Array  # of the roots. The next three fields have an entry for each, and then spares
    margins: Array  # whose root it is, as an index of `Margins.extremes`
    starts: Array  # where it usually lies
    slopes: Array  # the margin's usual slope there
    points: Array  # in each piece, from the lowest: 2 if the model varies there, or else 1
    rounding: Array  # for each output, how far the rounding of the roots may move its mean

    @property
    def calls(self) -> Array:
        """Of the model, for one draw."""
        return self.count * _SECANT_STEPS + self._totals()[-1]

    def average(self, z: Array, margins_at: Callable[[Array], Array], evaluate: Callable[[Array], T]) -> T:
        """`evaluate` over the pieces, weighted by their chances; booleans are joined by or.

        The draws `z` are columns. Both functions take such columns, and return a column for each.
        """
        own = jax.tree.map(jnp.asarray, self)
        along = matmul(own.direction, z)
        feet = materialize(lambda: z - own.direction[:, None] * along)
        at = lambda places: feet + own.direction[:, None] * places
        ends = own.ends(lambda places: margins_at(at(places)), along)
        # Each chance is kept from both sides, since one near 1 has lost its digits.
        below, above, share, rest = materialize(lambda: [normal_cdf(t) for t in (ends, -ends, along, -along)])
        evaluate, totals = jax.jit(evaluate), own._totals()  # so that it is traced once

        def add(number: Array, total: T) -> T:
            piece = jnp.sum(number >= totals)
            points, is_last = own.points[piece], number + 1 == totals[piece]
            low, high = ends[piece], ends[piece + 1]
            chance = jnp.where(low > 0, above[piece] - above[piece + 1], below[piece + 1] - below[piece])

            def place() -> Array:
                # Two points mirror each other, one in each half.
                lower = jnp.where(is_last & (points > 1), 1 + rest, share) / points
                upper = jnp.where(is_last & (points > 1), share, points - 1 + rest) / points
                under, over = below[piece] + lower * chance, above[piece + 1] + upper * chance
                tail = jnp.maximum(jnp.minimum(under, over), _LEAST_TAIL)
                quantile = normal_from_tail(jnp.where(over < under, tail, -tail))
                return jnp.clip(quantile, low + clearance(), high - clearance())

            def joined(old: Array, new: Array) -> Array:
                if new.dtype == bool:
                    return old | (new & (chance > 0))
                return old + jnp.where(chance > 0, chance / points * new, 0)

            return jax.tree.map(joined, total, evaluate(jnp.where(own.count > 0, at(materialize(place)), z)))

        return repeat(totals[-1], add, jax.tree.map(jnp.zeros_like, evaluate.eval_shape(z)))

    def _totals(self) -> Array:
        """The points up to the end of each piece."""
        xp, numbers = namespace(self), np.arange(MOST_ROOTS + 1)
        return xp.cumsum(xp.where(self.count > 0, self.points, 1) * (numbers <= self.count), dtype=np.int32)

    def ends(self, margins_at: Callable[[Array], Array], like: Array) -> Array:
        """Of each line's pieces, in order from −∞, and padded with +∞."""

        def with_root(number: Array, ends: jax.Array) -> jax.Array:
            def step(count: Array, state: Any) -> Any:
                place, slope, last_place, last = state
                margin = materialize(lambda: margins_at(place)[self.margins[number]])
                secant = (margin - last) / (place - last_place)
                # A short secant is mostly rounding, and one of the other sign leads to another root.
                is_sound = (
                    (count > 0) & (jnp.abs(place - last_place) > 8 * clearance()) & (secant * slope > 0)
                )
                slope = jnp.where(is_sound, secant, slope)
                move = jnp.clip(jnp.nan_to_num(margin / slope), -_LONGEST_STEP, _LONGEST_STEP)
                return jnp.clip(place - move, -FARTHEST_ROOT, FARTHEST_ROOT), slope, place, margin

            start, slope = (jnp.full_like(like, part[number]) for part in (self.starts, self.slopes))
            root = repeat(_SECANT_STEPS, step, (start, slope, start, slope))[0]
            return jnp.concatenate([ends[:1], jnp.clip(root, ends[:-1], ends[1:])])  # an insertion sort

        blank = jnp.full((MOST_ROOTS + 2, len(like)), np.inf, like.dtype).at[0].set(-np.inf)
        return repeat(self.count, with_root, blank)
