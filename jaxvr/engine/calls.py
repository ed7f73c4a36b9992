"""The record of an `External` model's calls. Users keep pickles of it, which name this module."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxvr.engine.hosted import as_draws, as_rows, outputs_like

_MOST_KEPT = 2**28  # bytes of draws and values
_PICKLE_VERSION = 1


class Calls:
    """The points at which a model was called, and its values, each with a first axis over calls.

    Its pickle holds only arrays and containers, and later versions of jaxvr will open it.
    """

    def __init__(self) -> None:
        self._parts: list[tuple[np.ndarray, np.ndarray]] = []  # rows of flattened draws, and of their values
        self._bytes = 0
        self._x_like: Any = None  # shaped like `x`, for no calls
        self._outputs = outputs_like("", 0.0)

    def __len__(self) -> int:
        return sum(len(rows) for rows, _ in self._parts)

    @property
    def x(self) -> Any:
        if not self._parts:
            return None
        leaves, structure = jax.tree.flatten(self._x_like)
        ends = np.cumsum([np.prod(leaf.shape[1:], dtype=int) for leaf in leaves])
        parts = np.split(np.vstack([rows for rows, _ in self._parts]), ends[:-1], axis=1)
        shaped = lambda part, like: part.reshape(-1, *like.shape[1:]).astype(like.dtype, copy=False)
        return jax.tree.unflatten(structure, map(shaped, parts, leaves))

    @property
    def y(self) -> Any:
        if not self._parts:
            return None
        columns = self._outputs.unflatten(np.vstack([values for _, values in self._parts]).T)
        return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), columns)

    def __getstate__(self) -> dict[str, Any]:
        outputs = self._outputs
        figures = {"is_boolean": list(outputs.is_boolean), "epsilon": outputs.epsilon}
        return {"version": _PICKLE_VERSION, "x": self.x, "y": self.y} | figures

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "version" in state else _from_unversioned(state)
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("These calls were pickled by a later version of jaxvr. Upgrade it to open them.")
        Calls.__init__(self)
        if state["x"] is not None:
            figures = {"is_boolean": tuple(state["is_boolean"]), "epsilon": state["epsilon"]}
            self._outputs = dataclasses.replace(outputs_like("y", state["y"], axes=1), **figures)
            self._x_like = emptied(state["x"])
            self._add(as_rows(state["x"]), as_rows(state["y"]))

    def _add(self, rows: np.ndarray, values: np.ndarray) -> None:
        if len(rows) and self._bytes < _MOST_KEPT:
            self._parts.append((rows, values))
            self._bytes += rows.nbytes + values.nbytes


def emptied(x: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[:0].copy(), x)


def _from_unversioned(state: dict[str, Any]) -> dict[str, Any]:
    """The first release pickled an `InputSpace` and an `Outputs`, so their names and modules must stay."""
    if not state["_rows"]:
        return {"version": 1, "x": None}
    outputs = state["_outputs"]
    y = jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), outputs.unflatten(np.vstack(state["_values"]).T))
    x = as_draws(state["_space"], np.vstack(state["_rows"]))
    return {"version": 1, "x": x, "y": y, "is_boolean": outputs.is_boolean, "epsilon": outputs.epsilon}
