"""Sums over the largest losses of a sample or of a resample."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.linalg import safe_divide, safe_sqrt
from jaxvr._support.threefry import materialize, threefry
from jaxvr.samples.blocks import in_blocks

_POISSON_CDF = np.cumsum([math.exp(-1) / math.factorial(count) for count in range(9)])


class Tail(NamedTuple):
    """Losses in descending order. The last may stand for all the smaller ones, by its count."""

    losses: Array
    weights: Array
    """What each sample adds to the mass of the tail."""
    base: Array
    """What each adds to the whole: its weight if weights are normalised, and otherwise 1."""
    counts: Array
    """How many times each sample was drawn."""

    def total(self) -> Array:
        return (self.counts * self.base).sum()

    def rank(self, mass: Array) -> Array:
        """How many of the largest losses fit within `mass`. It is the length or more if all do."""
        # Block sums first: a long cumulative sum is slow, and loses digits.
        blocks = in_blocks(lax.stop_gradient(self.counts * self.weights), math.isqrt(len(self.losses)))
        ends = jnp.cumsum(blocks.sum(axis=1))
        block = jnp.minimum((ends <= mass).sum(), len(blocks) - 1)
        before = jnp.where(block > 0, ends[block - 1], 0)
        return block * blocks.shape[1] + (before + jnp.cumsum(blocks[block]) <= mass).sum()

    def loss_at(self, rank: Array) -> Array:
        return self.losses[jnp.minimum(rank, len(self.losses) - 1)]

    def mean(self, values: Array, share: Array) -> tuple[Array, Array]:
        """The estimate of E[values] / share, and its standard error."""
        terms, total = self.weights / share * values, self.total()
        mean = safe_divide((self.counts * terms).sum(), total)
        squares = (self.counts * (terms - mean * self.base) ** 2).sum()
        return mean, safe_divide(safe_sqrt(squares), total)


def poisson_counts(words: Array, resamples: Array, size: int, others: int) -> Array:
    """For each of these resamples, `size` Poisson counts of mean 1. The last includes `others` more.

    Given their sum they are multinomial, as in the plain bootstrap; being independent, they need be drawn
    only for the tail. `others` is 0, or so many that their sum is normal.
    """
    bits = materialize(lambda: jnp.hstack(threefry(words, resamples[:, None], jnp.arange(size // 2 + 1))))
    steps = [bits[:, :size] >= np.uint32(2**32 * chance) for chance in _POISSON_CDF]
    counts = jnp.asarray(sum(step.astype(jnp.float32) for step in steps))
    if not others:
        return counts
    normal = math.sqrt(2) * lax.erf_inv(((bits[:, size] >> 9).astype(jnp.float32) + 0.5) / 2**22 - 1)
    return counts.at[:, -1].add(others + math.sqrt(others) * normal)
