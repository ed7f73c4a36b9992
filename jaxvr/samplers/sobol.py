"""Scrambled Sobol points."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype, in_single_precision, namespace
from jaxvr._support.checks import check_count
from jaxvr._support.kernels import materialize
from jaxvr._support.pytree import pytree, replace, static
from jaxvr._support.threefry import reverse_bits, threefry
from jaxvr.inputs import InputSpace
from jaxvr.samplers.base import Block, Sampler
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION, reversed_sobol_bits
from jaxvr.samplers.normals import coarse_normals, normal_from_tail, tails_from_bits
from jaxvr.samplers.orthogonal import InputRotation
from jaxvr.samplers.rotations import as_rotation_matrix

_JITTER = 2.0**-20  # a multiple of float32's spacing, at any normal
_GOLDEN_RATIO = np.uint32(0x9E3779B9)  # as a factor, it mixes a word's digits


@pytree
class Sobol(Sampler):
    """Owen-scrambled Sobol points: randomised quasi-Monte Carlo, in up to 21,201 dimensions.

    It is unbiased, and its error comes from 16 to 31 independent scrambles. It helps most when the model
    is smooth and varies mainly along its first coordinates.

    `rotation` is a matrix with orthonormal columns and a row for each input. Sobol coordinate j is laid
    along column j, in the space of the driving normals. It may have fewer columns than rows. See
    `brownian_bridge` and `principal_components`; `auto_estimate` learns one. With a row for each step of
    inputs such as `(steps, factors)`, it applies to each factor, and they take the Sobol coordinates in turn.

    `scrambles` fixes their number, and they share `n` equally. Fewer give a smaller error, which is less well
    known. One gives no error bar at all: that suits the steps of an optimiser, with `n` a power of two.
    """

    rotation: Any = None
    scrambles: int | None = static(default=None)
    _turn: InputRotation | None = dataclasses.field(default=None, init=False, repr=False)  # once bound
    _is_single: bool = static(default=False, init=False, repr=False)  # normals are made in float32
    _replicated: ClassVar[bool] = True
    _may_stop_anywhere: ClassVar[bool] = True

    def __post_init__(self) -> None:
        rotation = None if self.rotation is None else as_rotation_matrix(self.rotation)
        scrambles = None if self.scrambles is None else check_count("scrambles", self.scrambles, most=2**16)
        self.__dict__.update(rotation=rotation, scrambles=scrambles, _turn=None, _is_single=False)

    @property
    def _streams(self) -> int | None:
        return self.scrambles

    @property
    def _has_bits(self) -> bool:
        return self.rotation is None and self._turn is None

    @property
    def _work(self) -> int:
        return 0 if self._turn is None else self._turn.work

    def _bind(self, space: InputSpace, extra: int) -> Self:
        if space.dim + extra > MAX_SOBOL_DIMENSION:
            raise ValueError(
                f"Sobol is limited to {MAX_SOBOL_DIMENSION:,} dimensions, but inputs needs "
                f"{space.dim + extra:,}. Use LatinHypercube or Stratified."
            )
        if self.rotation is None:
            return self
        is_known = namespace(self.rotation) is np
        if is_known and np.array_equal(self.rotation, np.eye(space.dim, self.rotation.shape[1])):
            return replace(self, rotation=None)  # a plan's, where no rotation helped
        return replace(self, rotation=None, _turn=InputRotation.of(self.rotation, space))

    def _is_valid(self) -> Array | bool:
        return self._turn is None or self._turn.is_valid

    def _prepare(self, first: Block, streams: int) -> Array:
        """Each stream's two words for each coordinate. A direct call then has no Threefry to compile."""
        words = threefry(first.key_data, np.arange(streams)[:, None, None], first.rows(first.dim))
        return namespace(words).stack(words, axis=1)

    def _bits(self, block: Block, prepared: Any = None) -> Array:
        return scrambled_sobol_bits(block, prepared)

    def _normals(self, block: Block, prepared: Any = None) -> Array:
        if not self._is_single:
            return _rotated(super()._normals(block, prepared), self._turn)
        bits = self._bits(block, prepared)
        z = normal_from_tail(tails_from_bits(bits, np.dtype(np.float32)))
        z = _rotated(z, in_single_precision(self._turn))
        # Noise fills the gaps between float32's numbers evenly, for a model that reads the last digits.
        return z.astype(float_dtype()) + _JITTER * tails_from_bits(bits * _GOLDEN_RATIO)


def _rotated(z: Array, rotation: InputRotation | None) -> Array:
    """Rotate the inputs' rows of `z`, which follow any that a proposal uses."""
    if rotation is None:
        return z
    extra = len(z) - rotation.dim
    rotated = rotation.apply(z[extra:])
    return namespace(z, rotated).concatenate([z[:extra], rotated]) if extra else rotated


def scrambled_sobol_bits(block: Block, scrambles: Array | None = None) -> Array:
    """`scrambles` are from `Sobol._prepare`. A stream and number of shape (k, 1, 1) give k blocks."""
    bits = lambda: reverse_bits(_reversed_scrambled_bits(block, scrambles))
    return bits() if namespace(block.key_data) is np else materialize(bits)


def coarse_sobol_normals(block: Block) -> Array:
    """From the leading 16 bits, which are enough to rank plans."""
    leading = lambda: _reversed_scrambled_bits(block, None) & np.uint32(0xFFFF)
    return coarse_normals(leading() if namespace(block.key_data) is np else materialize(leading))


def _reversed_scrambled_bits(block: Block, scrambles: Array | None) -> Array:
    """A hash in which each bit depends on the lower ones alone is a nested scramble of the reversed digits.

    That is from Laine and Karras (2011) and Burley (2020), and the constants are Nathan Vegdahl's. Adding a
    uniform word makes each point exactly uniform.
    """
    if scrambles is None:
        addend, factor = threefry(block.key_data, block.stream, block.rows(block.dim))
    else:
        own = lax.dynamic_index_in_dim(scrambles, jnp.uint32(block.stream), keepdims=False)
        addend, factor = own[0], own[1]
    x = reversed_sobol_bits(block)
    x ^= x * np.uint32(0x3D20ADEA)
    x = (x + addend) * (factor | 1)
    x ^= x * np.uint32(0x05526C56)
    x ^= x * np.uint32(0x53A22864)
    return x if x.ndim == 2 else x.swapaxes(0, 1).reshape(block.dim, -1)
