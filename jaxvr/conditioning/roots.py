"""The roots of a function of one standard normal."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.arrays import float_dtype
from jaxvr._support.linalg import safe_divide
from jaxvr.dist.parameters import real

_SCAN_POINTS = 32
_GOLDEN = (math.sqrt(5) - 1) / 2


def extent() -> tuple[float, float]:
    """How far out a normal density drops below rounding error, and how far out it underflows."""
    return (7.0, 13.0) if float_dtype() == np.float32 else (9.0, 37.0)


def scan_grid() -> Array:
    """Its points are closest near the centre, about half a standard deviation apart."""
    return real(3 * np.sinh(np.linspace(-1, 1, _SCAN_POINTS) * math.asinh(extent()[1] / 3)))


def moving_with(residual: Callable[[Array], Array], roots: Array) -> Array:
    """The roots of an elementwise function, with their derivatives by the implicit function theorem."""
    solve = lambda linear, y: y * safe_divide(1, linear(jnp.ones_like(y)))
    return lax.custom_root(residual, roots, lambda _, z: z, solve)


def roots_of(levels: Callable[[Array], Array], most: int | None) -> tuple[Array, Array]:
    """Where the entries of `levels(z)` change sign, padded with +∞, and whether that is all of them."""
    grid, seen = _scan(lambda z: lax.stop_gradient(levels(z)))
    positive, known = seen > 0, ~jnp.isnan(seen)
    crossed = (positive[:, 1:] != positive[:, :-1]) & known[:, 1:] & known[:, :-1]
    slots, rank = jnp.arange(most or max(2, len(seen))), jnp.cumsum(crossed.ravel())
    found = slots < rank[-1]
    entry, cell = jnp.divmod(jnp.argmax(rank > slots[:, None], axis=1), crossed.shape[1])

    def residual(z: Array) -> Array:
        return jnp.where(found, jax.vmap(levels)(jnp.where(found, z, 0.5))[slots, entry], z)

    low, high = jnp.where(found, grid[entry, cell], 0), jnp.where(found, grid[entry, cell + 1], 0)
    # The search has no useful derivative.
    explicit, terms = jax.closure_convert(residual, low)
    terms = lax.stop_gradient(terms)
    located = _narrow(lambda z: explicit(z, *terms), low, high, positive[entry, cell + 1])
    trusted = (rank[-1] <= len(slots)) & jnp.all(known | (abs(grid) > extent()[0]))
    return jnp.where(found, moving_with(residual, located), jnp.inf), trusted


def _scan(levels: Callable[[Array], Array]) -> tuple[Array, Array]:
    """A grid for each entry of `levels`, and its values there.

    Two roots in one cell show no change of sign. So each grid gains a point at the bottom of its sharpest dip
    toward zero, found by golden-section search.
    """
    grid = scan_grid()
    seen = jax.vmap(levels, out_axes=1)(grid)
    entries, side = jnp.arange(len(seen)), jnp.sign(seen[:, 1:-1])
    left, middle, right = side * seen[:, :-2], side * seen[:, 1:-1], side * seen[:, 2:]
    dip = jnp.argmin(jnp.where((middle < left) & (middle <= right), middle / (left + right), jnp.inf), axis=1)
    side = side[entries, dip]

    def shrink(_: int, state: Any) -> Any:
        near, far, best, height = state  # `best` divides the bracket in the golden ratio, closer to `near`
        probe = near + _GOLDEN * (far - near)
        value = side * jax.vmap(levels)(probe)[entries, entries]
        better = value < height
        bracket = jnp.where(better, best, probe), jnp.where(better, far, near)
        return *bracket, jnp.where(better, probe, best), jnp.where(better, value, height)

    # An infinite height makes the first probe the best point, in a bracket that spans the dip.
    low, high = grid[dip], grid[dip + 2]
    start = (low - _GOLDEN * (high - low), high, low, jnp.full_like(low, jnp.inf))
    _, _, best, height = lax.fori_loop(0, 24, shrink, start)
    crosses = height < 0
    point, value = jnp.where(crosses, best, low), jnp.where(crosses, side * height, seen[entries, dip])
    grids = jnp.column_stack([jnp.broadcast_to(grid, seen.shape), point])
    return lax.sort_key_val(grids, jnp.column_stack([seen, value]))


def _narrow(residual: Callable[[Array], Array], low: Array, high: Array, rising: Array) -> Array:
    """The root in each bracket: Newton's method, with bisection wherever that strays or stalls."""
    tolerance = float(jnp.finfo(low.dtype).eps) ** 0.75

    def improve(state: Any) -> Any:
        count, z, low, high, last = state
        value, slope = jax.jvp(residual, (z,), (jnp.ones_like(z),))
        passed, newton = (value > 0) == rising, z - value / slope
        low, high = jnp.where(passed, low, z), jnp.where(passed, z, high)
        usable = (newton >= low) & (newton <= high) & (abs(newton - z) <= last / 2) & jnp.isfinite(slope)
        moved = jnp.where(last > tolerance * (1 + abs(z)), jnp.where(usable, newton, (low + high) / 2), z)
        return count + 1, moved, low, high, abs(moved - z)

    def unfinished(state: Any) -> Array:
        count, z, _, _, last = state
        return jnp.any(last > tolerance * (1 + abs(z))) & (count < 100)

    return lax.while_loop(unfinished, improve, (0, (low + high) / 2, low, high, high - low))[1]
