"""`check_model`: the checks that are too slow, or too intrusive, for every call of an estimator."""

import functools
import sys
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any

import jax
import numpy as np

from jaxvr._support.checks import check_args
from jaxvr._support.warning import StatusWarning, warn
from jaxvr.engine.estimate import estimate
from jaxvr.engine.external import External
from jaxvr.engine.problem import Problem
from jaxvr.inputs import as_space
from jaxvr.results.status import ADVICE, Status
from jaxvr.tracing import trace, type_of
from jaxvr.tracing.fingerprint import Fingerprint, contents, unwrapped
from jaxvr.tracing.keys import is_key
from jaxvr.tracing.statics import with_statics_hidden
from jaxvr.tracing.trace import overflows, trace_once

_CALLS, _VECTORIZED_DRAWS = 2, 128


def check_model(f: Callable[..., Any], inputs: Any, *, args: tuple[Any, ...] = ()) -> None:
    """Search a model for mistakes that would give a wrong answer with no error. Call it once, in a test.

    It raises or warns as an estimator would before its first draw. It also warns of a slice past the end of
    an input, of NumPy integers that JAX wraps, and of a value that has changed since JAX cached it. To see
    these, it traces `f` under a profile function, in this thread.

    An `External` is called on 2 draws. A vectorized one is called on about 450, and refused if a draw's value
    depends on the other draws of its batch.

    That last check is skipped if the model has noise of its own or takes a `Key()`. Slices and NumPy arrays
    cannot be checked while a profiler is running.

    >>> import jaxvr
    >>> jaxvr.check_model(lambda z: z[:20].sum(), 20)
    """
    if isinstance(f, External):
        _check_external(f, inputs, args)
        return
    key = jax.random.key(0, impl="threefry2x32")
    Problem.of(key, f, inputs, args)
    space, args = as_space(inputs), with_statics_hidden(check_args(args))
    types = (space.with_keys(space.example(), lambda _: type_of(key)), *jax.tree.map(type_of, args))
    slices, arrays = _watched(f, types)
    if slices:
        warn(f"f takes {slices[0][0]} entries of an axis of size {slices[0][1]}. Check inputs.")
    if any(map(overflows, [*arrays, *jax.tree.leaves(args)])):
        warn(ADVICE[Status.INTEGER_OVERFLOW])
    is_jitted = isinstance(f, jax.stages.Wrapped)
    if any(map(_is_stale, arrays)) or (
        is_jitted and _numbers(f, types) != _numbers(functools.partial(f), types)
    ):
        warn(
            "JAX has cached an earlier version of a value that f reads, from before it was changed or "
            "float64 was turned on, and an estimator would use that. Pass the value in args, or call "
            "jax.clear_caches()."
        )


def _watched(f: Callable[..., Any], types: tuple[Any, ...]) -> tuple[list[tuple[int, int]], list[Any]]:
    """The slices of an input that are too long, and the NumPy arrays given to JAX. A jaxpr shows neither."""
    shapes = {leaf.shape for leaf in jax.tree.leaves(types[0])}
    slices: list[tuple[int, int]] = []
    arrays: dict[int, Any] = {}
    is_in_jax = lambda frame: frame.f_globals.get("__name__", "").startswith("jax.")

    def watch(frame: FrameType, event: str, _: Any) -> None:
        if event != "call" or frame.f_back is None or not is_in_jax(frame):
            return
        code = frame.f_code
        if code.co_name == "_getitem" and code.co_argcount == 2:
            array, index = (frame.f_locals[name] for name in code.co_varnames[:2])
            if array.shape in shapes:
                slices.extend(_long_slices(array.shape, index if isinstance(index, tuple) else (index,)))
        elif not is_in_jax(frame.f_back):
            for value in frame.f_locals.values():
                parts = value if type(value) in (tuple, list) else [value]
                arrays.update({id(part): part for part in parts if isinstance(part, np.ndarray | np.generic)})

    def watched(*args: Any) -> None:
        sys.setprofile(watch)
        try:
            f(*args)
        finally:
            sys.setprofile(None)

    if sys.getprofile() is None:
        trace_once(watched, types, uncached=True)
    else:
        warn("check_model cannot see a model's slices or NumPy arrays while a profiler is running.")
    return slices, list(arrays.values())


def _long_slices(shape: tuple[int, ...], index: tuple[Any, ...]) -> list[tuple[int, int]]:
    """Each one's stop and its axis's size. One with a start passes: a last block is often short."""
    if not all(isinstance(part, int | slice) for part in index):
        return []
    return [
        (part.stop, size)
        for part, size in zip(index, shape, strict=False)
        if isinstance(part, slice) and isinstance(part.stop, int) and part.stop > size and not part.start
    ]


def _is_stale(array: Any) -> bool:
    """JAX converts a 64-bit array to 32 bits once, and reuses that copy while any cached trace holds it."""
    if type(array) is not np.ndarray or array.dtype not in (np.float64, np.int64, np.uint64):
        return False
    closed = jax.make_jaxpr(lambda: array)()
    (output,) = closed.jaxpr.outvars
    copy = unwrapped(closed.consts[0] if closed.consts else output.val)
    with np.errstate(all="ignore"):
        return not np.array_equal(copy, array.astype(type_of(array).dtype), equal_nan=True)


def _numbers(f: Callable[..., Any], types: tuple[Any, ...]) -> list[Any]:
    """The operations and numbers of the trace that an estimator would use."""
    traced = trace("f", f, *types)
    constants = [jax.random.key_data(c) if is_key(c) else c for c in map(unwrapped, traced.constants)]
    return [*Fingerprint(traced.program.jaxpr).numbers, *map(contents, constants)]


def _check_external(f: External, inputs: Any, args: tuple[Any, ...]) -> None:
    model = External(f.fn, vectorized=f.vectorized, executor=f.executor)  # so that f keeps its own calls
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StatusWarning)  # so few draws say nothing of the mean
        estimate(jax.random.key(0), model, inputs, _VECTORIZED_DRAWS if f.vectorized else _CALLS, args=args)
    # A model may rightly seed one generator from all the keys of its batch.
    if not f.vectorized or as_space(inputs).keys:
        return

    def values(places: np.ndarray) -> np.ndarray:
        outputs = f.fn(jax.tree.map(lambda leaf: leaf[places], model.calls.x), *args)
        return np.hstack(
            [np.array(leaf, float).reshape(len(places), -1) for leaf in jax.tree.leaves(outputs)]
        )

    every = np.arange(len(model.calls))
    whole, some = values(every), every[::-2]
    with np.errstate(all="ignore"):  # rounding may depend on the batch
        tolerance = 1e-4 * np.where(np.isfinite(whole), whole, 0).std(axis=0)
    agrees = lambda places: np.isclose(values(places), whole[places], 1e-6, tolerance, equal_nan=True).all()
    if not agrees(some) and agrees(every):  # a model with noise of its own agrees with nothing
        raise ValueError(
            "fn mixes its draws: the value at one draw changed with the other draws of its batch, or with "
            "its place among them. With vectorized=True the first axis runs over draws, so sum, sort or "
            "index along the others, as in x.cumsum(axis=1)."
        )
