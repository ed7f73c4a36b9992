"""One body of code for NumPy and for JAX.

A direct call holds NumPy arrays, and so has nothing to compile. A traced call holds JAX's. A function takes
`xp = namespace(...)` of its arguments, and uses the helpers here for what the two libraries do not share.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")
Array: TypeAlias = jax.Array | np.ndarray
"""An array of either library."""
ArrayLike: TypeAlias = Array | np.generic | float
"""Also a single number."""
_HOST = (np.ndarray, np.generic, float, int)
_CACHED = 2**16  # numbers in a block of rows
_trace_state = getattr(jax.extend.core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    for tree in trees:
        for leaf in () if isinstance(tree, _HOST) else jax.tree_util.tree_leaves(tree):
            if not isinstance(leaf, _HOST) and isinstance(leaf, jax.Array):  # the second test is slow
                return jnp
    return np


def float_dtype() -> np.dtype:
    """float32, or float64 where the user has enabled it."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit` or `scan`, even those on concrete values."""
    current = _trace_state()
    with jax.core.eval_context():  # a quick answer where no transformation is running at all
        if current == _trace_state():
            return False
    return isinstance(jax.device_put(np.False_), jax.core.Tracer)


@contextlib.contextmanager
def library_settings() -> Iterator[None]:
    """For the library's own arithmetic, in this thread: usual broadcasting, and NaN without a warning."""
    with np.errstate(all="ignore"), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def to_host(tree: T) -> T:
    """Concrete arrays as NumPy's, with floats in float64."""

    def convert(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)


def rounded(tree: T) -> T:
    """NumPy leaves in the dtypes that JAX would give them. What is too large becomes infinite."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        array = np.asarray(leaf)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

    with np.errstate(over="ignore"):
        return jax.tree.map(convert, tree)


def in_single_precision(tree: T) -> T:
    """Return a tree of arrays with its floats in float32."""
    return jax.tree.map(lambda leaf: leaf.astype(np.float32) if leaf.dtype.kind == "f" else leaf, tree)


def to_device(tree: T, device: Any = None) -> T:
    """Every leaf as a JAX array. Unlike `jnp.asarray`, it never compiles."""
    return jax.device_put(rounded(tree), device)


def jit_if_traced(function: Callable[..., T]) -> Callable[..., T]:
    """For a long formula: JAX then traces it once for each shape, however many programs use it."""
    jitted = jax.jit(function)
    return functools.wraps(function)(lambda *args: (function if namespace(args) is np else jitted)(*args))


def stop_gradient(tree: T) -> T:
    return tree if namespace(tree) is np else lax.stop_gradient(tree)


def without_derivatives(tree: T) -> T:
    """Return a tree whose traced leaves are held. Under `grad` alone they are then concrete."""
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree
    )


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` over two pytrees of one structure."""
    xp = namespace(condition, if_true, if_false)
    if xp is np and np.ndim(condition) == 0:
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, or `if`."""
    if isinstance(condition, jax.Array):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def repeat_while(is_running: Callable[[T], ArrayLike], advance: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` if the state holds a JAX array, or `while`."""
    if namespace(state) is jnp:
        return lax.while_loop(is_running, lambda old: _typed_like(advance(old), old), _strongly_typed(state))
    while is_running(state):
        state = advance(state)
    return state


def repeat(count: Array | int, advance: Callable[[Any, T], T], state: T) -> T:
    """`lax.fori_loop` from 0 if the state holds a JAX array, or `for`."""
    if namespace(state) is jnp:
        step = lambda number, old: _typed_like(advance(number, old), old)
        return lax.fori_loop(0, count, step, _strongly_typed(state))
    for number in range(int(count)):
        state = advance(number, state)
    return state


def scan(advance: Callable[[T, Any], tuple[T, Any]], state: T, items: Array) -> tuple[T, Any]:
    """`lax.scan` if it is given a JAX array, or a loop that stacks its outputs likewise."""
    if namespace(state, items) is jnp:

        def step(old: T, item: Array) -> tuple[T, Any]:
            new, output = advance(old, item)
            return _typed_like(new, old), output

        return lax.scan(step, _strongly_typed(state), items)
    outputs = []
    for item in items:
        state, output = advance(state, item)
        outputs.append(output)
    return state, jax.tree.map(lambda *rows: np.stack(rows), *outputs)


def _strongly_typed(tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def _typed_like(new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, old)


def flattened(tree: Any) -> Array:
    """Every leaf's numbers, as one vector."""
    xp = namespace(tree)
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def assign(array: Array, index: Any, values: ArrayLike) -> Array:
    """A copy of `array` with `values` at `index`."""
    if namespace(array, index, values) is jnp:
        return jnp.asarray(array).at[index].set(values)
    copy = np.array(array)
    copy[index] = values
    return copy


def top_indices(values: Array, count: int) -> Array:
    """Where the `count` largest values of a vector are, the largest first, and the earliest among equals."""
    if isinstance(values, jax.Array):
        return lax.top_k(values, count)[1]
    return np.argsort(-values, kind="stable")[:count]


def logsumexp(logs: Array, axis: int | None = None, where: Array | None = None) -> Array:
    if namespace(logs, where) is jnp:
        return jax.nn.logsumexp(logs, axis=axis, where=where)
    logs = logs if where is None else np.where(where, logs, -np.inf)
    peak = np.max(logs, axis=axis, keepdims=True, initial=-np.inf)
    peak = np.where(np.isfinite(peak), peak, 0)
    return np.log(np.sum(np.exp(logs - peak), axis=axis)) + np.squeeze(peak, axis)


def softmax(logs: Array, axis: int = 0) -> Array:
    xp = namespace(logs)
    terms = xp.exp(logs - stop_gradient(xp.max(logs, axis=axis, keepdims=True)))
    return terms / xp.sum(terms, axis=axis, keepdims=True)


def finite_or_zero(x: Array) -> Array:
    """It may return `x` itself."""
    xp = namespace(x)
    is_finite = xp.isfinite(x)
    return x if xp is np and np.ndim(x) and is_finite.all() else xp.where(is_finite, x, 0)


def row_blocks(table: Array) -> list[slice]:
    """Slices of its rows, within which NumPy's temporaries stay in the cache. XLA fuses, and takes all."""
    step = max(_CACHED // max(table.shape[1], 1), 1) if namespace(table) is np else len(table)
    return [slice(start, min(start + step, len(table))) for start in range(0, len(table), step)]


def by_rows(function: Callable[[slice], T], table: Array) -> T:
    """`function` of each of the `row_blocks`, joined along the first axis."""
    first, *rest = map(function, row_blocks(table))
    return jax.tree.map(lambda *parts: np.concatenate(parts), first, *rest) if rest else first
