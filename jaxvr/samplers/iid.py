"""Plain Monte Carlo, and antithetic pairs."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype
from jaxvr._support.kernels import materialize
from jaxvr._support.pytree import pytree
from jaxvr._support.threefry import subkey, threefry
from jaxvr.samplers.base import Block, Sampler
from jaxvr.samplers.normals import box_muller, normal_from_tail, tails_from_bits


@pytree
class IID(Sampler):
    """Independent draws: plain Monte Carlo."""

    def _bits(self, block: Block, prepared: Any = None) -> Array:
        return random_bits(block)

    def _normals(self, block: Block, prepared: Any = None) -> Array:
        return random_normals(block)


@pytree
class Antithetic(Sampler):
    """Each draw with its mirror image: z and −z, or u and 1 − u. The error comes from the pair means.

    It helps where the model is monotone in its inputs, and doubles the variance of an even one.
    """

    _calls_per_index: ClassVar[int] = 2

    def _bits(self, block: Block, prepared: Any = None) -> Array:
        bits = random_bits(block)
        return jnp.concatenate([bits, ~bits], axis=1)

    def _normals(self, block: Block, prepared: Any = None) -> Array:
        z = materialize(lambda: random_normals(block))
        return jnp.concatenate([z, -z], axis=1)


def random_bits(block: Block) -> Array:
    return jnp.concatenate(_word_pairs(block))[: block.dim]


def random_normals(block: Block) -> Array:
    if block.dim == 1:  # Box-Muller would waste its second normal
        return normal_from_tail(tails_from_bits(materialize(lambda: _counters_to_words(block)[0])))
    return jnp.concatenate(box_muller(*_word_pairs(block)))[: block.dim]


def _word_pairs(block: Block) -> tuple[Array, Array]:
    if float_dtype() == np.float32:
        words = materialize(lambda: jnp.stack(_counters_to_words(block)))
        return words[0], words[1]

    def packed() -> Array:  # one output, so that XLA runs Threefry once for both words
        first, second = _counters_to_words(block)
        return (first.astype(jnp.uint64) << 32) | second.astype(jnp.uint64)

    both = materialize(packed)
    return (both >> 32).astype(jnp.uint32), both.astype(jnp.uint32)


def _counters_to_words(block: Block) -> tuple[Array, Array]:
    """Two words for each pair of coordinates. The counter is 40 bits of index and 24 of coordinate."""
    key_data = block.key_data if isinstance(block.stream, int) else subkey(block.key_data, block.stream)
    number = jnp.asarray(block.number).astype(jnp.uint32)
    index_above_32_bits = lax.shift_right_logical(number >> 1, np.uint32(32 - block.size.bit_length()))
    return threefry(key_data, block.indices(), block.rows((block.dim + 1) // 2) + (index_above_32_bits << 24))
