"""Sums over the largest losses of a sample or of its resamples."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, namespace, stop_gradient
from jaxvr._support.kernels import materialize
from jaxvr._support.linalg import einsum, matmul, safe_divide, safe_sqrt
from jaxvr._support.threefry import threefry
from jaxvr.samples.coverage import BLOCK
from jaxvr.tracing import compiled

_POISSON_CDF = np.cumsum([math.exp(-1) / math.factorial(count) for count in range(9)])
SPARE_COUNTS = 32
"""The sum of this many Poisson counts, rescaled, stands for the sum of any larger number."""


class Tail(NamedTuple):
    """Losses in descending order. The last may stand for all the smaller ones, by its count.

    Each method gives one number for each row of `counts`.
    """

    losses: Array
    weights: Array
    """What each sample adds to the mass of the tail."""
    base: Array
    """What each adds to the whole: its weight if weights are normalised, and otherwise 1."""
    counts: Array
    """How many times each sample was drawn, in a row for each resample."""

    def total(self) -> Array:
        return matmul(self.counts, self.base)

    def rank(self, mass: Array) -> Array:
        """How many of the largest losses fit within `mass`. It is the length or more if all do."""
        # Block sums first: a long cumulative sum is slow, and loses digits.
        xp, length = namespace(self), len(self.losses)
        counts, weights, size = self.counts, stop_gradient(self.weights), math.isqrt(length)
        whole = (length - 1) // size * size
        blocks = counts[:, :whole].reshape(len(counts), whole // size, size)
        sums = einsum("rbi,bi->rb", blocks, weights[:whole].reshape(whole // size, size))
        fits = xp.cumsum(sums, axis=1) <= mass[:, None]
        start = fits.sum(axis=1) * size
        places = start[:, None] + np.arange(size)
        inside = xp.minimum(places, length - 1)
        terms = xp.take_along_axis(counts, inside, axis=1) * weights[inside] * (places < length)
        ends = (sums * fits).sum(axis=1, keepdims=True) + xp.cumsum(terms, axis=1)
        return start + (ends <= mass[:, None]).sum(axis=1)

    def loss_at(self, rank: Array) -> Array:
        return self.losses[namespace(self).minimum(rank, len(self.losses) - 1)]

    def mean(self, values: Array, share: Array, unit: Array | float = 1) -> tuple[Array, Array]:
        """The estimate of E[values] / share, and its standard error, in a unit that keeps squares safe."""
        terms, total = self.weights / share.reshape(-1, 1) / unit * values, self.total()
        counted = self.counts * terms
        mean = safe_divide(counted.sum(axis=1), total)
        # Σ count · (term − mean · base)², expanded so that it makes no more arrays.
        cross = mean * matmul(self.counts, self.base**2) - 2 * matmul(counted, self.base)
        squares = einsum("ri,ri->r", counted, terms) + mean * cross
        return mean, safe_divide(safe_sqrt(squares), total)


def poisson_counts(key_data: Array, resamples: Array, size: int, others: int) -> Array:
    """For each of these resamples, `size` Poisson counts of mean 1. The last includes `others` more.

    Given their sum they are multinomial, as in the plain bootstrap; being independent, they need be drawn
    only for the tail. `others` is 0, or so many that their sum is normal.
    """
    xp, needed = namespace(key_data), len(resamples) * (size + SPARE_COUNTS)
    stream = resamples[0].astype(np.uint32)
    if xp is np:  # the same counts, from a program whose shapes never change
        tiles = [_tile(key_data, stream, np.uint32(start // 2), BLOCK) for start in range(0, needed, BLOCK)]
        flat: Array = np.concatenate([np.asarray(tile) for tile in tiles])
    else:
        flat = _counts(key_data, stream, np.uint32(0), needed)
    drawn = flat[:needed].reshape(len(resamples), -1)
    counts: Array = drawn[:, :size].astype(float)
    rest = others + math.sqrt(others / SPARE_COUNTS) * (drawn[:, size:].astype(float) - 1).sum(axis=1)
    if isinstance(counts, np.ndarray):
        counts[:, -1] += rest
        return counts
    return counts.at[:, -1].add(rest)


def _counts(key_data: Array, stream: Array, start: Array | np.uint32, size: int) -> Array:
    """At least `size` counts of one stream, two from each counter."""
    counters = jnp.arange(-(-size // 2), dtype=np.uint32) + start
    count = lambda bits: sum((bits >= np.uint32(2**32 * chance)).astype(np.int32) for chance in _POISSON_CDF)
    bits = materialize(lambda: jnp.stack(threefry(key_data, stream, counters)))
    return jnp.stack([count(bits[0]), count(bits[1])], axis=1).astype(np.int8).ravel()


_tile = compiled(_counts, static_argnums=(3,))
