"""Models that run in Python. A compiled program makes their draws, and a `Source` finds their values."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, library_settings
from jaxvr.inputs import InputSpace
from jaxvr.moments.outputs import Outputs
from jaxvr.tracing.simulators import key_words


class Source:
    """Gives the values at draws. It is told the inputs and `args` of the call that it serves."""

    outputs: Outputs
    space: InputSpace
    args: tuple[Any, ...]
    bar: Any = None  # a progress bar that it advances itself

    def values(self, rows: np.ndarray) -> np.ndarray:
        """A row of outputs for each row of flattened inputs."""
        raise NotImplementedError


class Mapped(Source):
    """`g` of another source's values. It takes and returns arrays whose last axis is over draws."""

    def __init__(self, source: Source, g: Callable[[np.ndarray], Array]) -> None:
        self._source, self._g, self.bar = source, g, source.bar
        with library_settings():
            self.outputs = outputs_like("g", g(np.zeros((source.outputs.size, 1)))[..., 0])

    def values(self, rows: np.ndarray) -> np.ndarray:
        return np.reshape(self._g(self._source.values(rows).T), (-1, len(rows))).T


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


def as_rows(tree: Any) -> np.ndarray:
    """A row of float64 for each entry along the leaves' first axis."""
    leaves = jax.tree.leaves(tree)
    return np.hstack([leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves], dtype=float)
