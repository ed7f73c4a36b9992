"""Nataf's equations: the correlations of normals that give functions of them the correlations wanted.

By Mehler's formula, each function's Hermite coefficients make its correlation with another a power series in
the normals' own, r. That is tabulated at even steps of the angle arccos r, in which it is smooth up to r = ±1
even for functions that jump, and is then inverted for every pair at once.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, namespace, repeat, stop_gradient
from jaxvr._support.linalg import matmul, safe_divide
from jaxvr._support.pytree import is_traced

_REACH = 12.0  # deviations
_MOST_IN_THE_TAILS = 1e-3  # of a variance, in the last of those
_TERMS, _TERMS_FOR_JUMPS = 128, 2048
_NEGLIGIBLE = 1e-10  # a power of r
_STEPS, _STENCIL, _BISECTIONS = 32, 8, 30
_TO_POWERS = np.linalg.inv(np.vander(np.linspace(-1, 1, _STENCIL), increasing=True))


def normal_grid(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Even nodes, which unlike Gauss's also serve a jump, and their weights."""
    z = np.linspace(-_REACH, _REACH, count)
    weights = np.exp(-z * z / 2)
    return z, weights / weights.sum()


def nataf(
    wanted: Array, values: Array, mixing: np.ndarray, jumps: bool, names: list[Any], kind: str
) -> Array:
    """`values[i, s]` is variable i on the `normal_grid`, given a common factor of probability `mixing[s]`.

    A correlation that is out of reach is refused, or is NaN where it is traced.
    """
    xp, (z, weights) = namespace(wanted, values), normal_grid(values.shape[-1])
    roots, is_pair = np.sqrt(mixing[:, None] * weights), ~np.eye(len(values), dtype=bool)
    weighted = (values - (values * roots**2).sum(axis=(1, 2), keepdims=True)) * roots
    weighted = safe_divide(weighted, stop_gradient(xp.max(abs(weighted), axis=(1, 2), keepdims=True)))
    variances = (weighted**2).sum(axis=(1, 2), keepdims=True)
    weighted = weighted / xp.sqrt(xp.where(variances == 0, 1, variances))

    terms = min(_TERMS_FOR_JUMPS, len(z)) if jumps else _TERMS  # a grid resolves no more than it has nodes
    table = _correlations(weighted, _hermite_functions(xp, z, weights, terms))
    if not is_traced((wanted, values)):
        _check_variances(np.asarray(weighted) ** 2, abs(z) > _REACH - 1, names)
        _check_reach(np.asarray(wanted), np.asarray(table[-1]), np.asarray(table[0]), names, kind)
    is_reached = (table[-1] <= wanted) & (wanted <= table[0])
    own = xp.where(table[0] == table[-1], 0, xp.cos(_angles(wanted, table)))  # a constant has no say
    return xp.where(is_pair, xp.where(is_reached, own, np.nan), wanted)


def _hermite_functions(xp: Any, z: np.ndarray, weights: np.ndarray, terms: int) -> Array:
    """The orthonormal polynomials on the grid, a row each, times the roots of the weights."""

    def advance(last: tuple[Array, Array], k: Any) -> tuple[tuple[Array, Array], Array]:
        return (last[1], (z * last[1] - k**0.5 * last[0]) / (k + 1) ** 0.5), last[1]

    pair: Any = (xp.asarray(0 * z), xp.asarray(np.sqrt(weights)))
    if xp is jnp:
        return lax.scan(advance, pair, jnp.arange(terms, dtype=float))[1]
    rows = np.empty((terms, len(z)))
    for k in range(terms):
        pair, rows[k] = advance(pair, k)
    return rows


def _correlations(weighted: Array, functions: Array) -> Array:
    """A matrix for each angle, from r = 1 to r = −1. At those two the series is slow, and is not needed."""
    xp, coefficients = namespace(weighted, functions), matmul(weighted, functions.T)
    products = lambda a, b: matmul(a.reshape(len(a), -1), b.reshape(len(b), -1).T)
    positive, negative = [products(weighted, weighted)], [products(weighted, weighted[..., ::-1])]
    for r in np.cos(np.arange(1, _STEPS // 2 + 1) * math.pi / _STEPS):
        powers = np.arange(min(2 + int(math.log(_NEGLIGIBLE) / math.log(r)), len(functions)))
        scaled = coefficients[..., : len(powers)] * r ** (powers / 2)
        even, odd = (products(part, part) for part in (scaled[..., ::2], scaled[..., 1::2]))
        positive.append(even + odd)
        negative.append(even - odd)
    return xp.stack(positive + negative[-2::-1])


def _angles(wanted: Array, table: Array) -> Array:
    """Where each entry of the falling `table` passes `wanted`, by a polynomial through its neighbours."""
    xp = namespace(wanted, table)
    cell = xp.clip((table > wanted).sum(axis=0) - 1, 0, _STEPS - 1)
    first = xp.clip(cell + 1 - _STENCIL // 2, 0, _STEPS + 1 - _STENCIL)
    near = xp.take_along_axis(table, first + np.arange(_STENCIL)[:, None, None], axis=0) - wanted
    series = matmul(_TO_POWERS.copy(), near.reshape(_STENCIL, -1)).reshape(near.shape)
    fixed, step = stop_gradient(series), 2 / (_STENCIL - 1)
    excess = lambda series, x: xp.polyval(series[::-1], x)
    halve = lambda number, x: x + xp.sign(excess(fixed, x)) * step * 0.5 ** (number + 2)
    x = repeat(_BISECTIONS, halve, (cell - first + 0.5) * step - 1)
    slope = excess(fixed[1:] * np.arange(1, _STENCIL)[:, None, None], x)
    moved = safe_divide(excess(series, x), slope)
    x = x - (moved - stop_gradient(moved))  # Newton's step, only for its derivative
    return (first + (x + 1) / step) * (math.pi / _STEPS)


def _check_variances(shares: np.ndarray, is_far: np.ndarray, names: list[Any]) -> None:
    """Too much of a variance lies at the grid's ends, or at the common factor's largest value."""
    at_the_largest = shares[:, -1].sum(axis=1) * (shares.shape[1] > 1)
    in_tails = np.maximum(shares[..., is_far].sum(axis=(1, 2)), at_the_largest)
    for place in np.flatnonzero(~(in_tails <= _MOST_IN_THE_TAILS))[:1]:
        raise ValueError(
            f"Marginal {names[place]!r} has an infinite variance, or nearly, so it has no Pearson "
            'correlation. Give kind="spearman" or "kendall".'
        )


def _check_reach(
    wanted: np.ndarray, lowest: np.ndarray, highest: np.ndarray, names: list[Any], kind: str
) -> None:
    for i, j in np.argwhere(np.triu((wanted < lowest) | (wanted > highest), 1))[:1]:
        raise ValueError(
            f"correlation[{names[i]!r}, {names[j]!r}] is {wanted[i, j]:g}, which is impossible for those "
            f"marginals: their {kind.title()} correlation lies between "
            f"{lowest[i, j]:.4g} and {highest[i, j]:.4g}."
        )
