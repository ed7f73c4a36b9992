"""Latin hypercube sampling."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array
from jaxvr._support.kernels import materialize
from jaxvr._support.pytree import pytree
from jaxvr._support.threefry import for_purpose, subkey, threefry
from jaxvr.samplers.base import Block, Sampler
from jaxvr.samplers.iid import random_bits


@pytree
class LatinHypercube(Sampler):
    """Every input stratified by itself, and the strata paired at random.

    It removes the variance of the model's additive part, in any dimension, with no bias. The error comes
    from 16 to 31 independent hypercubes.
    """

    _replicated: ClassVar[bool] = True

    def _bits(self, block: Block, prepared: Any = None) -> Array:
        start, end = (jnp.asarray(index).astype(jnp.uint32) for index in block.bounds)
        digits = lax.population_count(end - start - 1)
        key_data = subkey(for_purpose(block.key_data, "hypercube"), block.stream)
        round_keys = materialize(lambda: jnp.stack(threefry(key_data, end, block.rows(block.dim))))
        stratum = _permute(block.indices(), digits, round_keys[0], round_keys[1])
        within = random_bits(block) >> digits
        return materialize(lambda: ((stratum << (31 - digits)) << 1) | within)


def _permute(index: Array, digits: Array, first_key: Array, second_key: Array) -> Array:
    """A keyed bijection of the integers below 2^digits, which needs no table."""
    mask, half = (np.uint32(1) << digits) - 1, (digits + 1) // 2
    x = index
    for odd in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
        first_key = first_key * np.uint32(odd)
        first_key ^= first_key >> 15
        x = ((x + (first_key >> 3)) * (first_key | 1)) & mask
        x ^= x >> half
    return (x + second_key) & mask  # a uniform last step makes every stratum equally likely
