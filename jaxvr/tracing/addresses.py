"""Which of a simulator's draws are coordinates: a table from addresses to places in the normal vector.

An address is a pair of words, hashed from the splits and folds that lead to a key from the simulator's own.
So equal keys have equal addresses, the same in every run. A key from elsewhere has zeros.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array

_FEW = 16  # entries, among which comparing is faster than bisecting
_LAST = np.uint32(0xFFFFFFFF)


def children(parents: Array, numbers: Array) -> Array:
    """The address of `split(key)[number]`, which is also `fold_in(key, number)`.

    Words lie along the last axis. Addresses need only differ, so three Feistel rounds will do.
    """
    a, b = parents[..., 0], parents[..., 1]
    a = a ^ mixed(b + mixed(numbers + np.uint32(1)))
    b = b ^ mixed(a + numbers)
    return jnp.stack([a ^ mixed(b), b], axis=-1)


def mixed(x: Array) -> Array:
    """The finaliser of MurmurHash3: a bijection in which each bit affects every other."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


class Table(NamedTuple):
    """Each entry has a first word of its own. Spare ones have a size of zero."""

    words: Array  # (entries, 2)
    starts: Array
    sizes: Array

    def sorted(self) -> "Table":
        order = jnp.argsort(self.words[:, 0])
        return Table(*(field[order] for field in self))

    def find(self, words: Array) -> tuple[Array, Array]:
        """In a sorted table: the start and size of each address, whose words lie along the last axis."""
        method = "compare_all" if len(self.sizes) <= _FEW else "scan_unrolled"
        place = jnp.searchsorted(self.words[:, 0], words[..., 0], method=method)
        found, start, size = (jnp.asarray(field).at[place].get(mode="clip") for field in self)
        return start, jnp.where((found == words).all(axis=-1), size, 0)


class Log(NamedTuple):
    """A table as it fills, in the order of the draws."""

    table: Table
    entries: Array
    used: Array  # coordinates
    is_in_order: Array  # each draw so far has taken the next coordinates: none was repeated or left out

    @staticmethod
    def empty(capacity: int) -> "Log":
        zeros = jnp.zeros(capacity, np.int32)
        return Log(Table(jnp.full((capacity, 2), _LAST), zeros, zeros), zeros[0], zeros[0], jnp.array(True))

    @property
    def is_full(self) -> Array:
        return self.used >= len(self.table.sizes)

    def add(self, words: Array, size: int) -> "Log":
        """With `size` coordinates for each new address, as far as there is room."""
        capacity, rows = len(self.table.sizes), words.reshape(-1, 2)
        count, size, is_whole = min(len(rows), capacity), min(size, capacity + 1), len(rows) <= capacity

        def add_row(state: tuple[Array, Log]) -> tuple[Array, Log]:
            number, (table, entries, used, is_in_order) = state
            row = jnp.asarray(rows).at[number].get(mode="clip")
            is_new = row.any() & (table.words[:, 0] != row[0]).all()
            taken = jnp.where(is_new, jnp.minimum(size, capacity - used), 0)
            place = jnp.where(taken > 0, entries, capacity)
            pairs = zip(table, (row, used, taken), strict=True)
            table = Table(*(jnp.asarray(field).at[place].set(value, mode="drop") for field, value in pairs))
            return number + 1, Log(table, entries + (taken > 0), used + taken, is_in_order & (taken == size))

        goes_on = lambda state: (state[0] < count) & ~state[1].is_full
        start: tuple[Array, Log] = (np.zeros((), np.int32), self)
        done, log = lax.while_loop(goes_on, add_row, start)
        return log._replace(is_in_order=log.is_in_order & (done == count) & is_whole)
