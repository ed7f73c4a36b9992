"""Tracing a user's function as it is now, and keeping the trace while that holds."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxvr._support.housekeeping import drop_compiled_programs, make_room_to_compile
from jaxvr._support.snapshot import Snapshot

_MOST_TRACES = 128
_WIDE_TYPES = (np.float64, np.int64, np.uint64, np.complex128)
_traces: dict[Hashable, tuple[Hashable, Any]] = {}  # the least recently used first


def recall(key: Hashable) -> Any:
    """What was remembered under an equal key, or `None`."""
    if (entry := _traces.pop(key, None)) is None:
        return None
    remember(*entry)  # under the earlier key, whose snapshot is settled
    return entry[1]


def remember(key: Hashable, trace: Any) -> None:
    _traces[key] = key, trace
    for oldest in list(_traces)[:-_MOST_TRACES]:
        _traces.pop(oldest, None)


def trace_afresh(snapshot: Snapshot, call: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """The closed jaxpr and output shapes of `call(*args)`, which calls the function in `snapshot`."""
    make_room_to_compile()
    for array in snapshot.writable_arrays():
        if array.dtype in _WIDE_TYPES:
            _update_held_copy(array)
    # JAX would reuse its trace of a `scan` body or an inner `jit`, with the globals read at that time. It
    # cannot under an axis name that it has never seen.
    return jax.make_jaxpr(call, axis_env=[(object(), 1)], return_shape=True)(*args)


@np.errstate(all="ignore")
def _update_held_copy(array: np.ndarray) -> None:
    """JAX reuses its copy of an array while any trace holds it, though the array or precision changed."""
    if _held_copy(array).dtype != jax.dtypes.canonicalize_dtype(array.dtype):
        _traces.clear()
        drop_compiled_programs()
    copy = _held_copy(array)
    if not np.array_equal(copy, array.astype(copy.dtype, copy=False), equal_nan=True):
        _traces.clear()  # some share the copy
        copy[...] = array


def _held_copy(array: np.ndarray) -> np.ndarray:
    closed = jax.make_jaxpr(lambda: array)()
    return np.asarray(closed.consts[0] if closed.consts else closed.jaxpr.outvars[0].val)


@jax.tree_util.register_static
class StaticFunction:
    """A user's function as an argument of `jit`, which compiles again when what it reads has changed."""

    def __init__(self, function: Callable[..., Any], check: Callable[[Any], Any]) -> None:
        """`check` turns the function's output into arrays, or raises."""
        self._function, self._check, self._snapshot = function, check, Snapshot(function)

    def __call__(self, *args: Any) -> Any:
        closed, shapes = trace_afresh(self._snapshot, lambda: self._check(self._function(*args)))
        self._snapshot.settle()
        # The program keeps these, so it must not share them with later traces.
        constants = [np.array(value) if isinstance(value, np.ndarray) else value for value in closed.consts]
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(closed.jaxpr, constants))

    def __hash__(self) -> int:
        return hash(self._snapshot)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, StaticFunction)
            and self._check is other._check
            and self._snapshot == other._snapshot
        )
