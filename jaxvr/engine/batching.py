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
    function = jax.jit(function)  # so that it is traced once
    outer = jax.custom_jvp(_in_batches(function, most))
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
    moves = lambda direction: not isinstance(direction, SymbolicZero) and direction.dtype != jax.dtypes.float0
    moved = Moved(tuple(place for place, direction in enumerate(directions) if moves(direction)))
    return moved, moved.taken(primals), moved.taken(directions)


def _jvp_of_moving(function: Callable[..., T], primals: Any, tangents: Any) -> tuple[T, T]:
    moved, leaves, directions = moving_leaves(primals, tangents)
    with own_tracebacks():
        return jax.jvp(lambda leaves: function(*moved.put(primals, leaves)), (leaves,), (directions,))


def _in_batches(function: Callable[..., T], most: int) -> Callable[..., T]:
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(count: int, is_batched: Any, *args: Any) -> tuple[T, Any]:
        marks, structure = jax.tree.leaves(is_batched), jax.tree.structure(args)
        batches = max(-(-count // most), 1)
        size = -(-count // batches)
        of_leaves = lambda *leaves: function(*jax.tree.unflatten(structure, leaves))
        several = jax.vmap(of_leaves, [0 if mark else None for mark in marks])

        def whole(*leaves: Any) -> T:
            if batches == 1:
                return several(*leaves)
            take = lambda rows: [
                leaf[rows] if mark else leaf for leaf, mark in zip(leaves, marks, strict=True)
            ]
            if size == 1:  # so that branches stay branches, and each loop ends in its own time
                return lax.map(lambda row: of_leaves(*take(row)), jnp.arange(count))
            # The last member pads the final batch, which would otherwise compile a second program.
            rows = jnp.minimum(jnp.arange(batches * size), np.int32(count - 1)).reshape(batches, size)
            padded = lax.map(lambda rows: several(*take(rows)), rows)
            return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], padded)

        results = _in_batches(whole, max(most // max(size, 1), 1))(*jax.tree.leaves(args))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
