"""Seeing `z[:50]` of 20 inputs. As in NumPy, the slice is cut short, and the jaxpr keeps no sign of it."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import jax


def slice_past_the_end(f: Callable[..., Any], x: Any, *args: Any) -> tuple[int, int] | None:
    """The stop of a slice that `f(x, *args)` takes beyond the end of an array of `x`, and that axis's size.

    It traces `f` once more, under a profile function, which only this thread sees. While a profiler is
    running it sees nothing. A slice with a start is let pass: the last of several blocks is often short.
    """
    found: list[tuple[int, int]] = []

    def watched(x: Any, *args: Any) -> None:
        inputs = jax.tree.leaves(x)

        def watch(frame: FrameType, event: str, _: Any) -> None:
            if event != "call" or frame.f_code.co_name != "_getitem" or frame.f_code.co_argcount != 2:
                return
            array, index = (frame.f_locals[name] for name in frame.f_code.co_varnames[:2])
            if any(array is leaf for leaf in inputs):
                found.extend(_long_slices(array.shape, index if isinstance(index, tuple) else (index,)))

        sys.setprofile(watch)
        try:
            f(x, *args)
        finally:
            sys.setprofile(None)

    if sys.getprofile() is None:
        jax.eval_shape(watched, x, *args)
    return found[0] if found else None


def _long_slices(shape: tuple[int, ...], index: tuple[Any, ...]) -> list[tuple[int, int]]:
    if not all(isinstance(part, int | slice) for part in index):
        return []
    return [
        (part.stop, size)
        for part, size in zip(index, shape, strict=False)
        if isinstance(part, slice) and isinstance(part.stop, int) and part.stop > size and not part.start
    ]
