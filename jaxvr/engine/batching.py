"""Bounded memory under `vmap`: of the many calls that it maps, its members, only a few run at once."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxvr._support.cotangents import is_moving
from jaxvr.tracing.compiling import traced_once
from jaxvr.tracing.origins import own_tracebacks

T = TypeVar("T")

# Numbers in the widest value of all the members that run at once.
_CPU_ROOM, _ACCELERATOR_ROOM = 2**18, 2**25


def members_at_once(numbers: int, platform: str) -> int:
    """For members whose widest value has so many `numbers`."""
    return max((_CPU_ROOM if platform == "cpu" else _ACCELERATOR_ROOM) // numbers, 1)


def bounded(
    function: Callable[..., T], most: int, differentiated: Callable[..., T] | None = None
) -> Callable[..., T]:
    """`function`, of which any nest of `vmap`s runs at most `most` members at once.

    JAX cannot transpose that rule, so a derivative runs them all. It is that of `differentiated`, if given.
    """

    @jax.custom_jvp
    def outer(*args: Any) -> T:
        return _in_batches(traced_once(function, *args), most)(*args)

    outer.defjvp(functools.partial(_jvp_of_moving, differentiated or function), symbolic_zeros=True)
    return outer


def members_around(tree: Any) -> int:
    """How many copies of `tree` the `vmap`s around this call hold, unless a `jit` lies between."""
    sizes = []
    probe = jax.custom_batching.custom_vmap(lambda marks: np.False_)

    @probe.def_vmap
    def rule(count: int, _: Any, marks: list[Any]) -> tuple[Any, bool]:
        sizes.append(count)
        return probe(marks), False

    probe(
        [leaf == leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    )  # no tangents
    return math.prod(sizes)


class Moved(NamedTuple):
    """Some leaves of a pytree, by their places."""

    places: tuple[int, ...]

    def taken(self, tree: Any) -> list[Any]:
        leaves = jax.tree.leaves(tree)
        return [leaves[place] for place in self.places]

    def put(self, tree: T, new: list[Any]) -> T:
        (leaves, structure), by_place = jax.tree.flatten(tree), dict(zip(self.places, new, strict=True))
        return jax.tree.unflatten(structure, [by_place.get(*entry) for entry in enumerate(leaves)])


def moving_leaves(primals: Any, tangents: Any) -> tuple[Moved, list[Any], list[Any]]:
    """The leaves whose tangents are not known to be zero: where they are, them, and those tangents."""
    directions = jax.tree.leaves(tangents, is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
    moved = Moved(tuple(place for place, direction in enumerate(directions) if is_moving(direction)))
    return moved, moved.taken(primals), moved.taken(directions)


def _jvp_of_moving(function: Callable[..., T], primals: Any, tangents: Any) -> tuple[T, T]:
    moved, leaves, directions = moving_leaves(primals, tangents)
    with own_tracebacks():
        return jax.jvp(lambda leaves: function(*moved.put(primals, leaves)), (leaves,), (directions,))


def _in_batches(function: Callable[..., T], most: int) -> Callable[..., T]:
    """Give `function` a rule for `vmap` that loops over batches of at most `most` members."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(count: int, is_batched: Any, *args: Any) -> tuple[T, Any]:
        batched = Moved(tuple(place for place, mark in enumerate(jax.tree.leaves(is_batched)) if mark))
        batches = max(-(-count // most), 1)
        size = -(-count // batches)

        def whole(*args: Any) -> T:
            def one(leaves: list[Any]) -> T:
                return function(*batched.put(args, leaves))

            return _mapped(one, batched.taken(args), size)

        results = _in_batches(whole, max(most // max(size, 1), 1))(*args)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _mapped(function: Callable[[list[Any]], T], leaves: list[Any], size: int) -> T:
    """Map over the leaves' first axis, `size` rows at a time.

    The last batch overlaps the one before it. A short one would compile `function` twice, and a padded one
    would take a kernel to trim each result.
    """
    count = len(leaves[0])
    if size == count:
        return jax.vmap(function)(leaves)
    if size == 1:  # so that branches stay branches, and each loop ends in its own time
        return lax.map(function, leaves)

    @jax.jit  # so that it is traced once
    def batch_at(start: jax.Array) -> T:
        rows = [lax.dynamic_slice_in_dim(leaf, start, size, allow_negative_indices=False) for leaf in leaves]
        return jax.vmap(function)(rows)

    def advance(number: jax.Array, tables: T) -> T:
        start = jnp.minimum(number * size, count - size)

        def stored(table: jax.Array, rows: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice_in_dim(table, rows, start, 0, allow_negative_indices=False)

        return jax.tree.map(stored, tables, batch_at(start))

    like = batch_at.eval_shape(jax.ShapeDtypeStruct((), np.uint32))
    tables = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), like)
    return lax.fori_loop(np.uint32(0), np.uint32(-(-count // size)), advance, tables)
