"""Seeing through JAX's converted copies of NumPy arrays.

JAX rounds a float64 array to float32 once, and reuses that copy for as long as any cached trace holds it.
So a new trace can miss a change that was made to the array in place.
"""

import gc
import weakref
from typing import Any

import jax
import numpy as np

from jaxvr._support.warning import warn

_sources: dict[int, "weakref.ref[np.ndarray] | None"] = {}  # by the id of each live copy that was looked up


def outdated(copies: list[np.ndarray]) -> dict[int, np.ndarray]:
    """By its id, what each of these copies should hold, if it does not."""
    _find_sources([copy for copy in copies if id(copy) not in _sources])
    current = {}
    for copy in copies:
        reference = _sources[id(copy)]
        if reference is None or (source := reference()) is None:
            continue
        if copy.dtype.itemsize < jax.dtypes.canonicalize_dtype(source.dtype).itemsize:
            warn(
                f"JAX still holds a {copy.dtype} copy of a NumPy array that this function reads, made before "
                "float64 was turned on, so its last digits are lost. Call jax.clear_caches()."
            )
        with np.errstate(all="ignore"):
            converted = source.astype(copy.dtype)
        if not np.array_equal(converted, copy, equal_nan=True):
            current[id(copy)] = converted
    return current


def _find_sources(copies: list[np.ndarray]) -> None:
    """JAX has no way back from a copy. But it keeps a weak reference to every array that it has converted."""
    sought = {id(copy): copy for copy in copies if weakref.getweakrefcount(copy) and copy.dtype.itemsize < 8}
    kinds, found = {(copy.shape, copy.dtype.kind) for copy in sought.values()}, {}
    for reference in gc.get_objects() if sought else ():
        array: Any = reference() if type(reference) is weakref.ref else None
        is_wide = type(array) is np.ndarray and array.dtype.itemsize == 8
        if is_wide and (array.shape, array.dtype.kind) in kinds and id(copy := _converted(array)) in sought:
            found[id(copy)] = weakref.ref(array)
    for copy in copies:
        _sources[id(copy)] = found.get(id(copy))
        weakref.finalize(copy, _sources.pop, id(copy), None)


def _converted(array: np.ndarray) -> np.ndarray:
    closed = jax.make_jaxpr(lambda: array)()
    return closed.consts[0] if closed.consts else closed.jaxpr.outvars[0].val
