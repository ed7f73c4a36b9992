"""Choosing one place on a line where a function jumps, with a chance that is known.

A random descent halves a cell until it is tiny. It prefers the half across which the function changes most,
but every half has some chance, so two jumps that cancel within a cell are still found.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype, select
from jaxvr._support.linalg import safe_divide

REACH, _CELL = 7.0, 1.5  # in standard deviations
_ANY_CHANGE = 0.05  # the worth of a cell across which some decision changes, beside 1 for the largest jump
_NO_CHANGE = 0.02  # that of a cell of unit width across which none does


class _Node(NamedTuple):
    place: Array
    values: Array
    signature: Array


class Bracket(NamedTuple):
    ends: Array  # two places
    values: Array  # at those
    weight: Array  # 1 over the chance of choosing it; 0 if it holds no change


def halvings() -> int:
    """The bias is about the square of the last width, which must stay far above the rounding of a margin."""
    return 12 if float_dtype() == np.float32 else 20


def bracket(function: Callable[[Array], tuple[Array, Array]], offset: Array, uniform: Array) -> Bracket:
    """`function` gives values, and a signature that changes at any jump. The rest are uniform numbers."""
    at = jax.jit(lambda place: _Node(place, *function(place)))  # so that it is traced once
    inner = _CELL * (jnp.arange(-2, 2, dtype=offset.dtype) + offset)
    grid = lax.map(at, jnp.pad(inner, 1, constant_values=(-REACH, REACH)))
    spans = jnp.nanmax(grid.values, axis=0) - jnp.nanmin(grid.values, axis=0)

    def worth(low: _Node, high: _Node) -> Array:
        change, width = jnp.abs(high.values - low.values), high.place - low.place
        size = jnp.max(jnp.nan_to_num(safe_divide(change, jnp.maximum(spans, change)), nan=1))
        seen = jnp.where(low.signature != high.signature, size + _ANY_CHANGE, 0)
        density = jnp.exp(-(low.place**2) / 2) + jnp.exp(-(high.place**2) / 2)
        return density * (seen + _NO_CHANGE * width * jnp.sqrt(width))

    def choose(state: tuple[Array, Array], first: Array, second: Array) -> tuple[Array, tuple[Array, Array]]:
        """Whether it is the first of two. What is left of the uniform number is uniform again."""
        (uniform, weight), share = state, first / (first + second)
        is_first = uniform < share
        chance = jnp.maximum(jnp.where(is_first, share, second / (first + second)), 1e-30)
        return is_first, (jnp.where(is_first, uniform, uniform - share) / chance, weight / chance)

    nodes = [jax.tree.map(lambda rows, row=row: rows[row], grid) for row in range(len(grid.place))]
    cells = list(itertools.pairwise(nodes))
    worths = jnp.stack([worth(*cell) for cell in cells])
    ends = jnp.stack([worths[: count + 1].sum() for count in range(len(cells))])
    target, cell, own, below = uniform * ends[-1], cells[0], worths[0], jnp.zeros_like(uniform)
    for number in range(1, len(cells)):
        later = (cells[number], worths[number], ends[number - 1])
        cell, own, below = select(target >= ends[number - 1], later, (cell, own, below))
    state = ((target - below) / own, ends[-1] / own)

    def halve(_: int, carry: tuple[_Node, _Node, tuple[Array, Array]]) -> tuple[_Node, _Node, tuple]:
        low, high, state = carry
        middle = at((low.place + high.place) / 2)
        is_low, state = choose(state, worth(low, middle), worth(middle, high))
        return select(is_low, low, middle), select(is_low, middle, high), state

    low, high, (_, weight) = lax.fori_loop(0, halvings(), halve, (*cell, state))
    # Other programs round differently, and might put the jump just outside. So the bracket takes in the
    # cells on either side, and shares its weight with those that hold a change too.
    outer = lax.map(at, jnp.stack([2 * low.place - high.place, 2 * high.place - low.place]))
    shares = 1 + jnp.sum(outer.signature != jnp.stack([low.signature, high.signature]))
    return Bracket(outer.place, outer.values, jnp.where(low.signature != high.signature, weight / shares, 0))
