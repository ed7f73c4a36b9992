"""Tracing a user's function as it is now, and keeping the trace while that holds."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvr._support.snapshot import Snapshot

_MOST_TRACES, _MOST_BYTES = 128, 2**28
_WIDE_TYPES = (np.float64, np.int64, np.uint64, np.complex128)


class _Entry(NamedTuple):
    key: Hashable  # its snapshot is settled, and that of an equal key is not
    trace: Any
    size: int


_traces: dict[Hashable, _Entry] = {}  # the least recently used first


def recall(key: Hashable) -> Any:
    """What was remembered under an equal key, or `None`."""
    if (entry := _traces.pop(key, None)) is None:
        return None
    _traces[entry.key] = entry
    return entry.trace


def remember(key: Hashable, trace: Any) -> None:
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(trace) if isinstance(leaf, np.ndarray))
    room = _MOST_BYTES
    for count, older in enumerate(reversed(list(_traces.values())), 1):
        room -= older.size
        if count >= _MOST_TRACES or room < 0:
            _traces.pop(older.key, None)
    _traces[key] = _Entry(key, trace, size)


def trace_afresh(snapshot: Snapshot, call: Callable[..., Any], *args: Any) -> tuple[Any, list[Any], Any]:
    """The jaxpr, constants and output shapes of `call(*args)`, which calls the function in `snapshot`."""
    update_held_copies(snapshot)
    # JAX would reuse its trace of a `scan` body or an inner `jit`, with the globals read at that time. It
    # cannot under an axis name that it has never seen.
    closed, shapes = jax.make_jaxpr(call, axis_env=[(object(), 1)], return_shape=True)(*args)
    # Copies, since holding JAX's own would freeze the array for the user's other traces too. Newer
    # versions also attach the constants to the jaxpr.
    constants = [np.array(value) if isinstance(value, np.ndarray) else value for value in closed.consts]
    return closed.replace(consts=[None] * len(constants)).jaxpr, constants, shapes


def update_held_copies(snapshot: Snapshot) -> None:
    """JAX reuses its copy of an array while any trace holds it, though the array or precision changed."""
    for array in snapshot.writable_arrays():
        if array.dtype in _WIDE_TYPES:
            _update_held_copy(array)


@np.errstate(all="ignore")
def _update_held_copy(array: np.ndarray) -> None:
    if _held_copy(array).dtype != jax.dtypes.canonicalize_dtype(array.dtype):
        _traces.clear()
    copy = _held_copy(array)
    if not np.array_equal(copy, array.astype(copy.dtype, copy=False), equal_nan=True):
        _traces.clear()  # an inner `jit` shares the copy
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
        jaxpr, constants, shapes = trace_afresh(self._snapshot, lambda: self._check(self._function(*args)))
        self._snapshot.settle()
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(jaxpr, constants))

    def __hash__(self) -> int:
        return hash(self._snapshot)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, StaticFunction)
            and self._check is other._check
            and self._snapshot == other._snapshot
        )
