"""The unscrambled Sobol sequence, from Joe and Kuo's direction numbers (see JOE_KUO_LICENSE)."""

import functools
from importlib import resources

import numpy as np

from jaxvr._support.arrays import Array, namespace
from jaxvr._support.threefry import reverse_bits
from jaxvr.samplers.base import Block

MAX_SOBOL_DIMENSION = 21_201
_BITS = 32


def reversed_sobol_bits(block: Block) -> Array:
    """Sobol points in Gray-code order, with the most significant digit in the lowest bit."""
    # The sequence is linear in its index, so a block is the first block, XOR one column.
    xp = namespace(block.key_data)
    first = xp.asarray(block.number).astype(np.uint32) * np.uint32(block.size)
    digits = ((first ^ (first >> 1)) >> np.arange(_BITS, dtype=np.uint32)) & 1
    offset = xp.bitwise_xor.reduce(_directions(block.dim) * xp.atleast_2d(digits), axis=-1)
    return xp.bitwise_xor(_first_block(block.dim, block.size), offset[..., None])


@functools.lru_cache(maxsize=8)
def _first_block(dim: int, size: int) -> np.ndarray:
    points = np.zeros((dim, 1), np.uint32)
    for bit in range(size.bit_length() - 1):
        points = np.hstack([points, points[:, ::-1] ^ _directions(dim)[:, bit, None]])
    return points


@functools.lru_cache(maxsize=8)
def _directions(dim: int) -> np.ndarray:
    """Bit-reversed direction numbers, one row for each dimension, by Bratley and Fox's recurrence."""
    with (resources.files(__package__) / "joe_kuo.npz").open("rb") as file, np.load(file) as table:
        polynomials, initial = table["polynomials"][:dim], table["initial"][:, :dim]
    degrees = np.log2(polynomials).astype(np.uint32)
    m = np.zeros((_BITS, dim), np.uint32)
    for j in range(_BITS):
        for lag in range(1, min(j, len(initial)) + 1):
            taps = (lag <= degrees) * ((polynomials >> (np.maximum(degrees, lag) - lag)) & 1)
            m[j] ^= (taps * (m[j - lag] << lag)) ^ ((lag == degrees) * m[j - lag])
        if j < len(initial):
            m[j] = np.where(j < degrees, initial[j], m[j])
    m[:, 0] = 1  # the van der Corput sequence
    return np.ascontiguousarray(reverse_bits(m.T << np.arange(_BITS - 1, -1, -1, dtype=np.uint32)))
