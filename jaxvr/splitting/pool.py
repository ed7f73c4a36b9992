"""Splitting and Russian roulette (Kahn and Harris, 1951) at fixed levels, in a pool of lanes.

A root is a path from the start. A path that reaches a level is replaced by a random number of copies, whose
mean is the factor by which that level is rarer than the last, and its weight is divided by that mean. A path
that falls back has a mean below 1. Whatever the means, the expected weight that passes the threshold is the
chance sought.

The lanes step together until enough of them need attention. Then the copies go on a stack, and all lanes are
filled from its top, or else with new roots. So a path that has ended holds no lane.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype, select
from jaxvr._support.kernels import materialize
from jaxvr._support.threefry import threefry
from jaxvr.splitting.chain import ENDED, PASSED, RUNNING, Chain, Paths
from jaxvr.splitting.lanes import running_total, stepping_loop, taken
from jaxvr.splitting.pilot import MOST_LEVELS, Ladder

REPLICATES = 256
_STACK = 16  # its size, in pools. When it is full, paths keep their weight in place of being copied
_LEAST_STEPS = 4  # between branchings, each of which costs as much as a few cheap steps
_BITS = 6  # of a level's index


class Order(NamedTuple):
    """So many replicates, a power of two, each get so many roots. They are numbered from `first`."""

    first: Array
    replicates: Array
    roots: Array
    allowance: Array  # of calls


class Harvest(NamedTuple):
    passed: Array  # for each replicate, the weight that passed, in units of the top level's weight
    spent: Array  # for each replicate, about how many calls it made
    calls: Array
    is_finished: Array  # False if the allowance ran out first
    status: Array


class _Particles(NamedTuple):
    paths: Paths
    # Its replicate, the highest level it has reached, and the last level that it touched. They share an
    # integer because each array takes time to copy.
    tag: Array
    log_weight: Array


class _Pool(NamedTuple):
    lanes: _Particles
    stack: _Particles
    waiting: Array  # on the stack
    launched: Array  # roots
    clock: Array  # steps of the whole pool, which number its keys
    passed: Array
    lost: Array  # what rounding has dropped from `passed`
    spent: Array
    calls: Array
    status: Array


def sweep(chain: Chain, ladder: Ladder, key_data: Array, number: Array, order: Order, lanes: int) -> Harvest:
    """Follow the roots of `order` and all their copies. Each `number` gives independent draws."""
    number = jnp.asarray(number, np.uint32)
    step_words, branch_words = (threefry(key_data, np.uint32(use), number) for use in (1, 2))
    lane, start, roots = (
        jnp.arange(lanes, dtype=np.int32),
        chain.at_start(lanes),
        order.replicates * order.roots,
    )
    # Rounding at random adds 4√lanes copies with a chance below exp(−32) (Hoeffding).
    most_wanted = 1.25 * lanes
    most_copies = math.ceil(most_wanted + 4 * math.sqrt(lanes))
    edge = jnp.full(1, np.inf, float_dtype())
    ceilings, floors = (
        jnp.concatenate([ladder.levels[1:], edge]),
        jnp.concatenate([-edge, ladder.levels[:-1]]),
    )

    def filled(pool: _Pool) -> _Pool:
        rest = jnp.maximum(pool.waiting - lanes, 0)
        top = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, rest, lanes, -1), pool.stack)
        top = top._replace(paths=top.paths._replace(fate=RUNNING))
        is_free = lane >= pool.waiting
        root = pool.launched + lane - pool.waiting
        new = _Particles(
            start._replace(fate=jnp.where(root < roots, start.fate, ENDED)),
            (order.first + (root & (order.replicates - 1))) << 2 * _BITS,
            jnp.zeros(lanes, float_dtype()),
        )
        launched = jnp.minimum(pool.launched + jnp.maximum(lanes - pool.waiting, 0), roots)
        return pool._replace(lanes=select(is_free, new, top), waiting=rest, launched=launched)

    def stepped(pool: _Pool) -> _Pool:
        """A path waits where it reaches the next level, so that it is copied there."""
        before, level = pool.lanes.paths, pool.lanes.tag & (MOST_LEVELS - 1)
        ceiling, floor = taken((ceilings, floors), level)
        moving = lambda paths: (paths.fate == RUNNING) & ~(paths.score >= ceiling)
        busy = jnp.sum(before.fate == RUNNING, dtype=np.int32)
        affordable = (order.allowance - pool.calls) // jnp.maximum(busy, 1)

        def step(now: tuple[Paths, Array]) -> tuple[Paths, Array]:
            paths, done = now
            words = (
                step_words[0] ^ lane.astype(np.uint32),
                step_words[1] + pool.clock + done.astype(np.uint32),
            )
            return chain.advance(paths, moving(paths), words), done + 1

        def goes_on(now: tuple[Paths, Array]) -> Array:
            paths, done = now
            settled = jnp.sum(moving(paths) & (paths.score > floor), dtype=np.int32)
            return (done < affordable) & ((done < _LEAST_STEPS) | (4 * settled > 3 * busy))

        first: tuple[Paths, Array] = before, jnp.zeros((), np.int32)
        paths, done = stepping_loop(goes_on, step, first)
        calls = paths.age - before.age
        return pool._replace(
            lanes=pool.lanes._replace(paths=paths),
            spent=pool.spent + _by_replicate(calls.astype(float_dtype()), pool.lanes.tag),
            clock=pool.clock + done.astype(np.uint32),
            calls=pool.calls + calls.sum(dtype=np.int32),
            status=pool.status | paths.faults(),
        )

    def tallied(pool: _Pool) -> _Pool:
        paths, tag, log_weight = pool.lanes
        weight = jnp.where(paths.fate == PASSED, jnp.exp(log_weight + ladder.importance[-1]), 0)
        new = _by_replicate(weight, tag) + pool.lost
        passed = pool.passed + new  # Kahan's sum, for float32
        return pool._replace(passed=passed, lost=new - (passed - pool.passed))

    def branched(pool: _Pool) -> _Pool:
        paths, _, log_weight = pool.lanes
        tag, wanted = materialize(lambda: _wanted_copies(pool.lanes, ladder))
        # A path for whose copies there is no room keeps the rest of its weight until the next time.
        extra = jnp.maximum(wanted - 1, 0)
        room = jnp.where(pool.waiting <= (_STACK - 3) * lanes, most_wanted - (wanted - extra).sum(), 0)
        mean = wanted - extra + extra * jnp.minimum(room / jnp.maximum(extra.sum(), 1), 1)
        bits = threefry(branch_words, pool.clock, lane.astype(np.uint32))[0]
        uniform = ((bits >> 9).astype(float_dtype()) + 0.5) / 2**23
        copies = materialize(lambda: mean.astype(np.int32) + (uniform < mean - jnp.floor(mean)))
        ends = running_total(copies)
        parent = running_total(jnp.zeros(most_copies, np.int32).at[ends[:-1]].add(1, mode="drop"))
        log_weight = materialize(lambda: log_weight - jnp.log(mean))
        children = taken(_stored(_Particles(paths, tag, log_weight)), parent)
        push = lambda old, new: lax.dynamic_update_slice_in_dim(old, new, pool.waiting, -1)
        waiting = pool.waiting + jnp.minimum(ends[-1], most_copies)
        return pool._replace(stack=jax.tree.map(push, pool.stack, children), waiting=waiting)

    has_work = lambda pool: (pool.waiting > 0) | (pool.launched < roots)
    zero, nothing = jnp.zeros((), np.int32), jnp.zeros(REPLICATES, float_dtype())
    blank = _Particles(start, lane, jnp.zeros(lanes, float_dtype()))
    stack = jax.tree.map(
        lambda leaf: jnp.zeros((*leaf.shape[:-1], _STACK * lanes), leaf.dtype), _stored(blank)
    )
    pool = lax.while_loop(
        lambda pool: has_work(pool) & (pool.calls + lanes <= order.allowance),
        lambda pool: branched(tallied(stepped(filled(pool)))),
        _Pool(blank, stack, zero, zero, jnp.zeros((), np.uint32), nothing, nothing, nothing, zero, zero),
    )
    return Harvest(pool.passed, pool.spent, pool.calls, ~has_work(pool), pool.status)


def _by_replicate(values: Array, tag: Array) -> Array:
    sums = jnp.zeros(REPLICATES, values.dtype).at[tag >> 2 * _BITS]
    return sums.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _stored(particles: _Particles) -> _Particles:
    """Without the fate, since only running paths go on the stack."""
    return particles._replace(paths=particles.paths._replace(fate=None))


def _wanted_copies(particles: _Particles, ladder: Ladder) -> tuple[Array, Array]:
    """The new tags, and the mean number of copies that would give each path the weight of its level."""
    paths, tag, log_weight = particles
    record, level = (tag >> _BITS) & (MOST_LEVELS - 1), tag & (MOST_LEVELS - 1)
    below = jnp.zeros_like(level)
    for bit in reversed(range(_BITS)):
        below += jnp.where(taken(ladder.levels, below + 2**bit) <= paths.score, 2**bit, 0)
    # A path keeps its level until it touches another, so that wavering about one costs nothing.
    level = jnp.clip(level, below, below + (taken(ladder.levels, below) < paths.score))
    record = jnp.maximum(record, level)
    best, now = taken(ladder.importance, record), taken(ladder.importance, level)
    wanted = jnp.exp(jnp.clip(log_weight + best - ladder.roulette * (best - now), -8, 16))
    tag = (tag >> 2 * _BITS << 2 * _BITS) | (record << _BITS) | level
    return tag, jnp.where(paths.fate == RUNNING, wanted, 0)
