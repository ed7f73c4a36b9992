"""The user's chain: traced, checked, and stepped for many paths at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace, select
from jaxvr._support.checks import check_args, check_callable, check_count, describe
from jaxvr._support.kernels import materialize
from jaxvr._support.pytree import is_traced, pytree
from jaxvr._support.threefry import wrapped
from jaxvr.derivatives.events import as_threshold
from jaxvr.results import Status, flag
from jaxvr.tracing import Traced, trace, type_of
from jaxvr.tracing.keys import is_key
from jaxvr.tracing.statics import with_statics_hidden
from jaxvr.tracing.trace import overflows

# What has become of a path.
RUNNING, PASSED, ENDED, NOT_A_NUMBER, OVERRAN = map(np.int32, range(5))


class Paths(NamedTuple):
    """The last axis of every array counts paths. A place along it is a lane."""

    state: Any
    score: Array
    age: Array  # steps since the start. A copy keeps it, so the horizon holds for the whole path
    fate: Any  # None where all are known to be running

    def faults(self) -> Array:
        """The flags that these paths raise."""
        is_nan, overran = (jnp.any(self.fate == fate) for fate in (NOT_A_NUMBER, OVERRAN))
        return flag(Status.NON_FINITE, is_nan) | flag(Status.INDEX_OUT_OF_RANGE, overran)


@pytree
class Chain:
    step: Traced
    score: Traced
    stop: Traced
    start: Any
    args: tuple[Any, ...]
    threshold: Array
    steps: Array

    @staticmethod
    def of(step: Any, start: Any, score: Any, threshold: Any, steps: Any, stop: Any, args: Any) -> "Chain":
        stop = _never if stop is None else stop
        for name, function in {"step": step, "score": score, "stop": stop}.items():
            check_callable(name, function)
        args, steps = check_args(args), check_count("steps", steps, most=2**31 - 1)
        for name, given in {"start": start, "args": args}.items():
            if any(map(overflows, jax.tree.leaves(given))):
                raise ValueError(
                    f"{name} holds integers that are too large for JAX's. Convert them to floats."
                )
        args = with_statics_hidden(args)
        traced_step, start = _traced_step(step, jax.tree.map(_as_array, start), args)
        traced_score, traced_stop = trace("score", score, start), trace("stop", stop, start)
        _check_scalar("score", traced_score, "one real number", (jnp.floating, jnp.integer, jnp.bool_))
        _check_scalar("stop", traced_stop, "one boolean", (jnp.bool_,))
        threshold = as_threshold(threshold)
        return Chain(
            traced_step, traced_score, traced_stop, start, args, threshold, np.asarray(steps, np.int32)
        )

    @property
    def width(self) -> int:
        """The most numbers that one path needs at a time."""
        return max(sum(map(np.size, jax.tree.leaves(self.start))), self.step.program.footprint[0], 1)

    def at_start(self, lanes: int) -> Paths:
        path = self._judged(jax.tree.map(jnp.asarray, self.start), jnp.zeros((), np.int32), None)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, lanes)), path)

    def advance(self, paths: Paths, moves: Array, key_words: tuple[Array, Array]) -> Paths:
        """One step on, in the lanes where `moves` holds. No two independent steps may share both words."""

        def one(key: Array, state: Any) -> tuple[Any, Array | None]:
            return self.step.checked(key, state, *self.args)

        keys = wrapped(jnp.stack(jnp.broadcast_arrays(*key_words), axis=-1))
        state, overran = materialize(lambda: jax.vmap(one, (0, -1), -1)(keys, paths.state))
        return select(moves, jax.vmap(self._judged, -1, -1)(state, paths.age + 1, overran), paths)

    def _judged(self, state: Any, age: Array, overran: Array | None) -> Paths:
        (score, score_overran), (stops, stop_overran) = self.score.checked(state), self.stop.checked(state)
        score = jnp.asarray(score, float_dtype())
        fate = jnp.where(stops | (age >= self.steps), ENDED, RUNNING)
        fate = jnp.where(score > self.threshold, PASSED, jnp.where(jnp.isnan(score), NOT_A_NUMBER, fate))
        for read_too_far in (overran, score_overran, stop_overran):
            fate = fate if read_too_far is None else jnp.where(read_too_far, OVERRAN, fate)
        return Paths(state, jnp.minimum(score, np.finfo(score.dtype).max), age, fate)  # no level lies at +∞


def _never(state: Any) -> bool:
    return False


def _as_array(leaf: Any) -> Array:
    if is_key(leaf):
        raise TypeError(
            "start must not hold a key, since the copies of a path would then all draw alike. Draw from the "
            "key that step is given."
        )
    try:
        dtype = type_of(leaf).dtype
    except TypeError:
        raise TypeError(
            f"start must be a number, an array or a pytree of them, not {describe(leaf)}."
        ) from None
    return leaf.astype(dtype) if is_traced(leaf) else np.asarray(leaf, dtype)


def _traced_step(step: Callable[..., Any], start: Any, args: tuple[Any, ...]) -> tuple[Traced, Any]:
    """The step, and the start in the dtypes that it returns: a start of 0 may be meant as a float."""
    key = jax.eval_shape(wrapped, np.zeros(2, np.uint32))
    layout = lambda tree: (jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)])
    dtypes = lambda tree: [leaf.dtype for leaf in jax.tree.leaves(tree)]
    for _ in range(len(dtypes(start)) + 1):  # one leaf's wider dtype may spread to the next
        traced = trace("step", step, key, start, *args)
        returned = traced.program.returns
        if layout(returned) != layout(start):
            break
        if dtypes(returned) == dtypes(start):
            return traced, start
        start = jax.tree.map(_widened, start, returned)
    raise TypeError(
        f"step must return a state like start, which is {_shown(start)}, but returns {_shown(returned)}."
    )


def _widened(leaf: Array, returned: jax.ShapeDtypeStruct) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        return namespace(leaf).asarray(leaf, jnp.promote_types(leaf.dtype, returned.dtype))


def _check_scalar(name: str, traced: Traced, wanted: str, kinds: tuple[Any, ...]) -> None:
    returned = traced.program.returns
    if getattr(returned, "shape", None) != () or not any(jnp.issubdtype(returned.dtype, k) for k in kinds):
        raise TypeError(f"{name} must return {wanted}, but returns {_shown(returned)}.")


def _shown(tree: Any) -> str:
    return str(jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree)).replace("'", "")
