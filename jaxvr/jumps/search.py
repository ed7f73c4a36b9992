"""Choosing one place on a line where a function jumps, with a chance that is known.

A random descent halves a cell until it is tiny. It prefers the half across which the function changes most,
but every half has some chance, so two jumps that cancel within a cell are still found.

A uniform number u has the same density at the ends of its range as in the middle. So on its own axis the jump
of `u < p` matters however far out it lies, and for p = 0 it lies beyond any reach. There, the descent does
not neglect the tails, and sometimes an edge of the line is chosen in its place.
"""

import functools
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
_FAR_CHANGE = 0.05  # the least density that weighs a change on an axis
_INNER = 4.0  # the place with which an edge is compared
_EDGE_OF_ANY_LINE = 1 / 32  # the chance that an edge is chosen
_EDGE_OF_A_QUIET_LINE = 1 / 4  # on which no decision is seen to change


class _Node(NamedTuple):
    place: Array
    values: Array
    signature: Array


class Bracket(NamedTuple):
    ends: Array  # two places. At an edge, they are that edge and an inner place
    weight: Array  # 1 over the chance of choosing it; 0 if it holds no change
    is_edge: Array


def halvings() -> int:
    """The bias is about the square of the last width, which must stay far above the rounding of a margin."""
    return 12 if float_dtype() == np.float32 else 20


def bracket(
    function: Callable[[Array], tuple[Array, Array]], offset: Array, uniform: Array, is_bounded: Array
) -> Bracket:
    """Choose a bracket at random, by two uniform numbers.

    `function` gives values, and a signature that changes at any jump. `is_bounded` says that the line is the
    axis of what may be a bounded number.
    """
    at = jax.jit(lambda place: _Node(place, *function(place)))  # so that it is traced once
    inner = _CELL * (jnp.arange(-2, 2, dtype=offset.dtype) + offset)
    grid = lax.map(at, jnp.pad(inner, 1, constant_values=(-REACH, REACH)))
    spans = jnp.nanmax(grid.values, axis=0) - jnp.nanmin(grid.values, axis=0)

    is_quiet = jnp.all(grid.signature == grid.signature[0])
    edge_chance = is_bounded * jnp.where(is_quiet, _EDGE_OF_A_QUIET_LINE, _EDGE_OF_ANY_LINE)
    is_edge = uniform < edge_chance
    edge = jnp.where(uniform < edge_chance / 2, -1, 1) * np.array([REACH, _INNER], offset.dtype)

    worth = functools.partial(_worth, spans, is_bounded * _FAR_CHANGE)
    uniform = jnp.maximum(uniform - edge_chance, 0) / (1 - edge_chance)
    cell = lax.fori_loop(
        0, halvings(), lambda _, cell: _halved(at, worth, cell), _first(grid, worth, uniform)
    )
    low = cell.low
    high = cell.high
    # Other programs round differently, and might put the jump just outside. So the bracket takes in the
    # cells on either side, and shares its weight with those that hold a change too.
    outer = lax.map(at, jnp.stack([2 * low.place - high.place, 2 * high.place - low.place]))
    shares = 1 + jnp.sum(outer.signature != jnp.stack([low.signature, high.signature]))
    weight = jnp.where(low.signature != high.signature, cell.weight / shares / (1 - edge_chance), 0)
    return Bracket(
        ends=jnp.where(is_edge, edge, outer.place),
        weight=jnp.where(is_edge, safe_divide(2, edge_chance), weight),
        is_edge=is_edge,
    )


class _Cell(NamedTuple):
    low: _Node
    high: _Node
    uniform: Array  # what is left of the number that chose it, which is uniform again
    weight: Array  # 1 over the chance of that


def _worth(spans: Array, least_density: Array, low: _Node, high: _Node) -> Array:
    """Return a guess at the part of the boundary term that lies between two nodes."""
    change = jnp.abs(high.values - low.values)
    width = high.place - low.place
    size = jnp.max(jnp.nan_to_num(safe_divide(change, jnp.maximum(spans, change)), nan=1))
    seen = jnp.where(low.signature != high.signature, size + _ANY_CHANGE, 0)
    density = jnp.exp(-(low.place**2) / 2) + jnp.exp(-(high.place**2) / 2)
    return jnp.maximum(density, least_density) * seen + density * _NO_CHANGE * width * jnp.sqrt(width)


def _first(grid: _Node, worth: Callable[[_Node, _Node], Array], uniform: Array) -> _Cell:
    """Choose a cell of the grid, in proportion to its worth."""
    nodes = [jax.tree.map(lambda rows, row=row: rows[row], grid) for row in range(len(grid.place))]
    cells = list(itertools.pairwise(nodes))
    worths = jnp.stack([worth(*cell) for cell in cells])
    ends = jnp.stack([worths[: count + 1].sum() for count in range(len(cells))])
    target = uniform * ends[-1]
    chosen = (cells[0], worths[0], jnp.zeros_like(uniform))
    for number in range(1, len(cells)):
        chosen = select(target >= ends[number - 1], (cells[number], worths[number], ends[number - 1]), chosen)
    (low, high), share, below = chosen
    return _Cell(low, high, uniform=(target - below) / share, weight=ends[-1] / share)


def _halved(at: Callable[[Array], _Node], worth: Callable[[_Node, _Node], Array], cell: _Cell) -> _Cell:
    """Choose one half of a cell, in proportion to its worth."""
    middle = at((cell.low.place + cell.high.place) / 2)
    first = worth(cell.low, middle)
    second = worth(middle, cell.high)
    share = first / (first + second)
    is_low = cell.uniform < share
    chance = jnp.maximum(jnp.where(is_low, share, second / (first + second)), 1e-30)
    return _Cell(
        low=select(is_low, cell.low, middle),
        high=select(is_low, middle, cell.high),
        uniform=jnp.where(is_low, cell.uniform, cell.uniform - share) / chance,
        weight=cell.weight / chance,
    )
