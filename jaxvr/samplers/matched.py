"""Moment matching on the driving normals."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxvr._support.arrays import Array, float_dtype
from jaxvr._support.pytree import pytree
from jaxvr.samplers.base import Block, Sampler
from jaxvr.samplers.iid import random_normals


@pytree
class MomentMatched(Sampler):
    """Batches of normals, each moved and scaled so that every coordinate has mean 0 and variance 1.

    It removes the variance of the model's terms in z and z². The error comes from 16 to 31 independent
    batches. The bias is of order 1/n², since the batches grow with n, while the error is of order 1/√n.
    """

    _replicated: ClassVar[bool] = True
    _least_length: ClassVar[int] = 16
    _prepares_in_jax: ClassVar[bool] = True

    @property
    def _has_bits(self) -> bool:
        return False

    def _prepare(self, first: Block, streams: int) -> Any:
        """Each batch's mean and deviation. Its draws are made twice, so that none is stored."""
        start, end = first.bounds

        def add_block(step: Array, sums: jax.Array) -> Array:
            block = dataclasses.replace(first, stream=step % streams, number=step // streams)
            z, index = _stretched_normals(block), block.indices().astype(jnp.int32)
            terms = jnp.where(((index >= start) & (index < end))[None], jnp.stack([z, z * z - 1]), 0)
            return sums.at[block.stream].add(terms.sum(axis=-1))

        steps = (start // first.size * streams, -(-end // first.size) * streams)
        sums = lax.fori_loop(*steps, add_block, jnp.zeros((streams, 2, first.dim), float_dtype()))
        mean, excess = (sums / (end - start)).transpose(1, 0, 2)
        return mean, jnp.sqrt(1 + excess - mean**2)

    def _normals(self, block: Block, prepared: Any = None) -> Array:
        mean, deviation = prepared
        return (_stretched_normals(block) - mean[block.stream][:, None]) / deviation[block.stream][:, None]


def _stretched_normals(block: Block) -> Array:
    """Normals with slightly heavy tails, since scaling a batch of m lowers its kurtosis by about 6/m.

    Left alone, that bias adds up over the coordinates and can exceed the error. The cubic term cancels it
    to first order, and the 8, found by simulation, takes most of the second.
    """
    start, end = block.bounds
    z = random_normals(block)
    return z + z**3 / (4 * jnp.maximum(end - start - 8, 8).astype(z.dtype))
