"""Reducing several arrays of four axes at once, over the last and others, at the speed of one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, namespace
from jaxvr._support.linalg import matmul

_VECTOR, _MOST_FOLDS = 16, 8  # the numbers in a register, and the longest loop that LLVM always unrolls
_MANY_ROWS = 64


class _Reduction(NamedTuple):
    start: float
    operation: Callable[..., Array]


_SUM = _Reduction(0, lax.add)
_MAXIMUM = _Reduction(-np.inf, lax.max)


def joint_maxima(terms: list[Array], axes: tuple[int, ...]) -> list[Array]:
    if namespace(terms) is np:
        return [_on_host(np.maximum, term, axes) for term in terms]
    return _in_one_pass(terms, [_MAXIMUM] * len(terms), axes)


def joint_sums(terms: list[Array], axes: tuple[int, ...]) -> list[Array]:
    return [_on_host(np.add, term, axes) for term in terms] if namespace(terms) is np else _sums(terms, axes)


def row_sums(*tables: Array) -> list[Array]:
    """Sum each row of some tables of one shape. The last is of floats, and booleans count as 0 and 1."""
    if namespace(tables) is np:
        return [table.sum(axis=1, dtype=np.int16 if table.dtype == bool else None) for table in tables]
    return joint_sums([table.astype(tables[-1].dtype)[:, None, None] for table in tables], (1, 2, 3))


def sum_and_maximum(summed: Array, compared: Array, axes: tuple[int, ...]) -> list[Array]:
    """Return the sum of one array and the maximum of another. They have no derivative."""
    if namespace(summed, compared) is np:
        return [_on_host(np.add, summed, axes), _on_host(np.maximum, compared, axes)]
    return _in_one_pass([summed, compared], [_SUM, _MAXIMUM], axes)


def _on_host(operation: np.ufunc, term: Array, axes: tuple[int, ...]) -> Array:
    """NumPy is slow along a short axis, so that one is halved by slices."""
    while term.shape[2] > 1 and 2 not in axes and term.shape[3] in (2, 4, 8, 16):
        term = operation(term[..., ::2], term[..., 1::2])
    return term.squeeze(axes) if all(term.shape[axis] == 1 for axis in axes) else operation.reduce(term, axes)


def _in_one_pass(terms: list[Array], reductions: list[_Reduction], axes: tuple[int, ...]) -> list[Array]:
    """One kernel reads the values once, and compiles in the time of one.

    XLA vectorises it only across its outputs, and if it is short. So a long axis is first folded onto itself.
    The last step is not vectorised, so with many rows it pays to fold further, or to sum by a product.
    """
    starts = [np.array(each.start, term.dtype) for each, term in zip(reductions, terms, strict=True)]
    *lead, length = terms[0].shape
    has_many_rows = lead[0] >= _MANY_ROWS
    are_sums = all(each is _SUM for each in reductions)
    most_folds = _MOST_FOLDS * (2 if has_many_rows and not are_sums else 1)  # a maximum's loop is short

    def combine(lefts: list[Array], rights: list[Array]) -> list[Array]:
        return [each.operation(*pair) for each, *pair in zip(reductions, lefts, rights, strict=True)]

    while length % _VECTOR == 0 and (folds := math.gcd(length // _VECTOR, most_folds)) > 1:
        length //= folds
        terms = lax.reduce([term.reshape(*lead, folds, length) for term in terms], starts, combine, (3,))
        if not has_many_rows:
            break
        if are_sums:
            terms = [matmul(term, np.ones(length, term.dtype))[..., None] for term in terms]
            break
    return list(lax.reduce(terms, starts, combine, axes))


_sums = jax.custom_jvp(
    lambda terms, axes: _in_one_pass(terms, [_SUM] * len(terms), axes), nondiff_argnums=(1,)
)
_sums.defjvp(lambda axes, *pair: tuple([term.sum(axis=axes) for term in terms] for (terms,) in pair))
