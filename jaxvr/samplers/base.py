"""What the engine asks of a sampler."""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from jaxvr._support.arrays import Array, namespace
from jaxvr.inputs import InputSpace
from jaxvr.samplers.normals import normal_from_tail, tails_from_bits


@dataclasses.dataclass(frozen=True)
class Block:
    """Where a chunk lies: the `size` indices from `number · size` of a stream. `size` is a power of two."""

    key_data: Array
    stream: Array | int
    number: Array | int
    size: int
    dim: int
    bounds: tuple[Array | int, Array | int] = (0, 0)  # the indices at which the round starts and stops

    def rows(self, count: int) -> Array:
        return namespace(self.key_data).arange(count, dtype=np.uint32)[:, None]

    def indices(self) -> Array:
        """The points' indices in the stream, modulo 2³², as a row."""
        xp = namespace(self.key_data)
        first = xp.asarray(self.number).astype(np.uint32) * np.uint32(self.size)
        return first + xp.arange(self.size, dtype=np.uint32)[None]


class Sampler:
    """Places points. Arrays of points have one row for each coordinate and one column for each point.

    Every point has the right distribution by itself, and depends only on the key, its stream and its
    index. Samplers are pytrees. A subclass defines `_bits`, `_normals` or both.
    """

    _replicated: ClassVar[bool] = False
    """True if the independent unit is a whole stream. Otherwise it is one index of the only stream."""
    _calls_per_index: ClassVar[int] = 1
    _least_length: ClassVar[int] = 1  # of a replicated stream
    _may_stop_anywhere: ClassVar[bool] = False  # a round need not double the stream
    _prepares_in_jax: ClassVar[bool] = False

    @property
    def _streams(self) -> int | None:
        """How many the user asked for."""
        return None

    @property
    def _has_bits(self) -> bool:
        """Whether `_bits` gives the points, so that inputs need not pass through a normal."""
        return True

    @property
    def _work(self) -> int:
        """Roughly, the operations for a point beyond those of drawing its normals, once it is bound."""
        return 0

    def _bind(self, space: InputSpace, extra: int) -> Self:
        """A copy fitted to these inputs, which follow `extra` coordinates that the proposal uses."""
        return self

    def _is_valid(self) -> Array | bool:
        return True

    def _prepare(self, first: Block, streams: int) -> Any:
        """What the points need to know of the whole round, in every stream."""
        return None

    def _bits(self, block: Block, prepared: Any = None) -> Array:
        """Uniform points, as uint32."""
        raise NotImplementedError

    def _normals(self, block: Block, prepared: Any = None) -> Array:
        """Standard normal points."""
        return normal_from_tail(tails_from_bits(self._bits(block, prepared)))
