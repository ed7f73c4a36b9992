"""Counter-based random bits: any draw can be made alone, on any device, in any order."""

import zlib

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, ArrayLike, jit_if_traced, namespace

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key_data: Array | tuple[Array, Array], a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al., 2011) of the uint32 counters `a` and `b` under a two-word key.

    It equals JAX's bit for bit. JAX's is a rolled loop on a CPU; this one fuses and vectorises.
    """
    xp = namespace(key_data, a, b)
    with np.errstate(over="ignore"):  # the sums are meant to wrap
        return _rounds(key_data, *xp.broadcast_arrays(xp.asarray(a, np.uint32), xp.asarray(b, np.uint32)))


@jit_if_traced
def _rounds(key_data: Array, x: Array, y: Array) -> tuple[Array, Array]:
    schedule = (key_data[0], key_data[1], key_data[0] ^ key_data[1] ^ np.uint32(0x1BD11BDA))
    x, y = x + schedule[0], y + schedule[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            x = x + y
            y = ((y << np.uint32(bits)) | (y >> np.uint32(32 - bits))) ^ x
        x, y = x + schedule[(group + 1) % 3], y + (schedule[(group + 2) % 3] + np.uint32(group + 1))
    return x, y


def reverse_bits(x: Array) -> Array:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> width) & np.uint32(mask)) | ((x & np.uint32(mask)) << width)
    return (x >> 16) | (x << 16)


def key_for(key: Array, purpose: str) -> Array:
    """A two-word key for one purpose. Purposes are independent, so a pilot and a run can share a key."""
    return for_purpose(key_data_of(key), purpose)


def for_purpose(key_data: Array, purpose: str) -> Array:
    # Threefry streams under any two different keys are independent, so a fixed mask is enough.
    text = purpose.encode()
    return key_data ^ np.array([zlib.crc32(text), zlib.crc32(text[::-1] + b"!")], np.uint32)


def key_data_of(key: Array) -> Array:
    """Two words that identify a typed key of any implementation."""
    data = jax.random.key_data(key)
    return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def wrapped(key_data: Array) -> jax.Array:
    """The typed key with these two words."""
    return jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32")


def subkey(key_data: Array, index: ArrayLike) -> jax.Array:
    """An independent two-word key for each index."""
    # jax.random.split and fold_in count with a first word of 0, and draws never reach this one.
    index = np.uint32(index) if isinstance(index, int) else index
    return jnp.stack(threefry(key_data, np.uint32(0xFFFFFFFF), index))
