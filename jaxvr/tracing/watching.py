"""Two slips of which a jaxpr keeps no sign: a slice that was cut short, and an integer that was wrapped.

They are seen by tracing once more under a profile function, which affects only this thread. While a real
profiler is running, nothing is seen.
"""

import inspect
import os
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import jax
import numpy as np

from jaxvr.tracing.fingerprint import Fingerprint, contents, unwrapped
from jaxvr.tracing.programs import Traced
from jaxvr.tracing.trace import trace_once

_JAX = os.path.dirname(jax.__file__) + os.sep


def slips(f: Callable[..., Any], traced: Traced, x: Any, *args: Any) -> tuple[tuple[int, int] | None, bool]:
    """A long slice's stop and its axis's size, as for `z[:50]` of 20; and whether JAX wraps an integer."""
    is_integers = lambda value: isinstance(value, np.ndarray) and value.dtype.kind in "iu"
    code = getattr(inspect.unwrap(getattr(f, "func", f)), "__code__", type(f))
    case = (code, *map(contents, filter(is_integers, map(unwrapped, traced.constants))))
    cleared: set[Any] = traced.program.memo("cleared of slips", set)
    if case in cleared or sys.getprofile() is not None:
        return None, False
    shapes, slices, wraps = {leaf.shape for leaf in jax.tree.leaves(x)}, [], set[bool]()

    def watch(frame: FrameType, event: str, _: Any) -> None:
        code, caller = frame.f_code, frame.f_back
        if event != "call" or caller is None or not code.co_filename.startswith(_JAX):
            return
        if code.co_name == "_getitem" and code.co_argcount == 2:
            array, index = (frame.f_locals[name] for name in code.co_varnames[:2])
            if array.shape in shapes:
                slices.extend(_long_slices(array.shape, index if isinstance(index, tuple) else (index,)))
        elif not caller.f_code.co_filename.startswith(_JAX):
            for value in frame.f_locals.values():
                wraps.update(map(is_wrapped, value if type(value) in (tuple, list) else [value]))

    def watched(*args: Any) -> None:
        sys.setprofile(watch)
        try:
            f(*args)
        finally:
            sys.setprofile(None)

    trace_once(watched, (x, *args), uncached=bool(Fingerprint(traced.program.jaxpr).bodies))
    if not slices and not any(wraps):
        cleared.add(case)
    return slices[0] if slices else None, any(wraps)


def is_wrapped(value: Any) -> bool:
    """Whether it holds NumPy integers that are too large for JAX's."""
    if not isinstance(value, np.ndarray | np.generic) or value.dtype.kind not in "iu":
        return False
    return bool((value.astype(jax.dtypes.canonicalize_dtype(value.dtype), copy=False) != value).any())


def _long_slices(shape: tuple[int, ...], index: tuple[Any, ...]) -> list[tuple[int, int]]:
    """A slice with a start is let pass: the last of several blocks is often short."""
    if not all(isinstance(part, int | slice) for part in index):
        return []
    return [
        (part.stop, size)
        for part, size in zip(index, shape, strict=False)
        if isinstance(part, slice) and isinstance(part.stop, int) and part.stop > size and not part.start
    ]
