"""Models that run in Python. A compiled program makes their points, and the host finds their values."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import float_dtype, to_host
from jaxvr.inputs import InputSpace
from jaxvr.moments.chunks import Chunk
from jaxvr.moments.outputs import Outputs
from jaxvr.tracing.simulators import key_words

# The library silences these for its own arithmetic, but the model is the user's.
_NUMPY_DEFAULTS: Any = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}


class Source:
    """Gives the values at points. It has been told the inputs and `args` of the call that it serves."""

    outputs: Outputs
    space: InputSpace
    args: tuple[Any, ...]
    bar: Any = None  # a progress bar that it advances itself

    def values(self, rows: np.ndarray) -> np.ndarray:
        """A row of outputs for each row of flattened inputs."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Host:
    """A source, and what the library then does to its values. Points are columns."""

    source: Source
    then: tuple[Callable[[np.ndarray], np.ndarray], ...] = ()

    def values(self, columns: np.ndarray) -> np.ndarray:
        with np.errstate(**_NUMPY_DEFAULTS):
            values = self.source.values(np.array(columns.T, order="C")).T
        for function in self.then:
            values = function(values).reshape(-1, columns.shape[1])
        return values


def call_order(chunk: Chunk) -> np.ndarray:
    """The columns that count, with antithetic partners side by side."""
    starts = np.arange(0, chunk.values.shape[1], chunk.used.size)
    return (np.flatnonzero(chunk.used)[:, None] + starts).ravel()


def draw_size(space: InputSpace) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(space.example()))


def as_draws(space: InputSpace, rows: np.ndarray) -> Any:
    """Shaped like the inputs, with a first axis over draws. A key is its two words."""
    leaves, structure = jax.tree.flatten(space.example())
    parts = np.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    x = jax.tree.unflatten(
        structure, [part.reshape(-1, *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    )
    return space.with_keys(x, lambda seeds: key_words(seeds, 0))


def outputs_like(name: str, value: Any, axes: int = 0) -> Outputs:
    """Those of a model that returned `value`, whose first `axes` count draws."""
    leaves, structure = jax.tree.flatten(value)
    arrays = list(map(np.asarray, leaves))
    if not arrays or any(array.dtype.kind not in "biuf" or not array.size for array in arrays):
        raise TypeError(f"{name} must be a real number, an array or a pytree of them, but is {value!r:.200}.")
    precisions = [array.dtype for array in arrays if array.dtype.kind == "f"]
    return Outputs(
        structure,
        shapes=tuple(array.shape[axes:] for array in arrays),
        is_boolean=tuple(array.dtype == bool for array in arrays),
        is_fixed=(False,) * len(arrays),
        epsilon=max(float(np.finfo(dtype).eps) for dtype in (float_dtype(), *precisions)),
    )


def as_rows(value: Any, outputs: Outputs) -> np.ndarray:
    leaves = zip(jax.tree.leaves(to_host(value)), outputs.shapes, strict=True)
    return np.hstack([leaf.reshape(-1, math.prod(shape)) for leaf, shape in leaves], dtype=float)
