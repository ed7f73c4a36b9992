"""The pilot: a small adaptive splitting (Cérou and Guyader, 2007) that places the levels.

Each stage runs its paths to their ends, and puts the next level at the score that a quarter of them reached.
Where they first reached it was not stored, since the level was not known. So a path of the next stage
replays its parent's keys as far as the level, and goes on from there with keys of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype, select
from jaxvr._support.threefry import threefry
from jaxvr.results import Status, flag
from jaxvr.splitting.chain import PASSED, RUNNING, Chain, Paths
from jaxvr.splitting.lanes import stepping_loop, taken

MOST_LEVELS = 64
_RUNGS = np.arange(MOST_LEVELS, dtype=np.int32)
LEAST_PATHS = 32
_SHARE = 4  # one path in so many reaches the next level
_MOST_STAGES = 1024  # one in which no path rises is tried again
_RAREST = 70.0  # −log of a chance whose errors float32 still holds
_STAGES_IN_A_BUDGET = 32  # a stage that costs more than its part drops half of its paths
_ROULETTES = np.linspace(0, 1, 17, dtype=np.float32)
_MOST_INFLATION = 2.5  # of a stage's variance, by roulette
_MOST_BOOST = 32.0  # of the paths at a level, for being cheap


class Ladder(NamedTuple):
    """What the pilot learnt. It sets the variance and the cost of a run, and never its mean."""

    levels: Array  # rising from the start's score, and padded with +∞
    importance: (
        Array  # −log of the weight that a path should have at each level. The padding repeats the last
    )
    roulette: Array  # the part of the importance that a path loses when it falls back, from 0 to 1
    cost: Array  # calls for a path from the start and all its copies, roughly
    plain_cost: Array  # calls for a path that is never copied
    start_fate: Array
    calls: Array
    status: Array


class _Stage(NamedTuple):
    """Paths under way."""

    paths: Paths
    entrance: Paths  # each as it was on reaching the level
    highest: Array  # the best score so far; +∞ once past the threshold
    lowest: Array  # the worst score on the way to the level
    turns: Array  # on that way, between the two levels below: odd after a fall, and even after a rise
    near: Array  # steps since then that ended above the level below
    calls: Array


class _Climb(NamedTuple):
    levels: Array
    rarity: Array  # −log of the chance of reaching each level. The padding repeats the last
    lengths: Array  # (2, levels): the mean steps from each level to the end, and `_Stage.near` of them
    calls: Array
    status: Array
    top: Array  # the index of the highest level so far
    origins: Paths  # where the parents entered the level below
    parents: Array  # the numbers of their streams of keys
    stage: Array
    counted: Array  # the lanes in use
    trials: Array  # paths that have set out from the top level and not risen
    inflation: Array  # for each of `_ROULETTES`, summed over the levels
    is_done: Array


def climb(chain: Chain, key_data: Array, allowance: Array, lanes: int) -> Ladder:
    """Levels up to the threshold, from at most `allowance` calls. If it gets no further, it is flagged."""
    start, lane = chain.at_start(lanes), jnp.arange(lanes, dtype=np.int32)
    words = threefry(key_data, np.uint32(0), np.uint32(0))
    zero = jnp.zeros((), np.int32)

    def in_use(old: _Climb, calls: Array) -> Array:
        halvings = jnp.minimum(calls // (allowance // _STAGES_IN_A_BUDGET + 1), 30)
        return jnp.maximum(old.counted >> halvings, min(LEAST_PATHS, lanes))

    def run_stage(old: _Climb) -> _Stage:
        level, own = old.levels[old.top], old.stage * lanes + lane
        floor, cellar = (jnp.where(old.top >= down, old.levels[old.top - down], -np.inf) for down in (1, 2))
        moving = lambda now: (now.paths.fate == RUNNING) & (lane < in_use(old, now.calls))

        def step(now: _Stage) -> _Stage:
            has_entered, moves = now.highest >= level, moving(now)
            stream = jnp.where(has_entered, own, old.parents).astype(np.uint32)
            paths = chain.advance(
                now.paths, moves, (words[0] ^ stream, words[1] + now.paths.age.astype(np.uint32))
            )
            turns = jnp.where(now.turns % 2 == 0, paths.score <= cellar, paths.score >= floor)
            return _Stage(
                paths,
                select(has_entered, now.entrance, paths),
                jnp.maximum(now.highest, _height(paths)),
                jnp.where(has_entered, now.lowest, jnp.minimum(now.lowest, paths.score)),
                now.turns + (turns & ~has_entered),
                now.near + (moves & has_entered & (paths.score > floor)),
                now.calls + moves.sum(dtype=np.int32),
            )

        goes_on = lambda now: moving(now).any() & (old.calls + now.calls + lanes <= allowance)
        first = _Stage(
            old.origins, old.origins, _height(old.origins), old.origins.score, 0 * lane, 0 * lane, zero
        )
        return stepping_loop(goes_on, step, first)

    def next_stage(old: _Climb) -> _Climb:
        stage = run_stage(old)
        counted = in_use(old, stage.calls)
        is_counted = lane < counted
        mean = lambda values: jnp.where(is_counted, values, 0).sum(axis=-1, dtype=float_dtype()) / counted
        level, highest = old.levels[old.top], jnp.where(is_counted, stage.highest, -np.inf)

        # Where scores tie, the quantile may be the level itself. Then any rise counts.
        has_risen = highest > level
        ranked = jnp.sort(highest)
        next_level = jnp.maximum(ranked[-(counted // _SHARE)], jnp.where(has_risen, highest, np.inf).min())
        rises = has_risen.any()
        is_parent = jnp.where(rises, highest >= next_level, is_counted)
        count, trials = is_parent.sum(dtype=np.int32), old.trials + counted
        chosen = jnp.nonzero(is_parent, size=lanes)[0].astype(np.int32)[lane % count]

        is_cut_short = jnp.any(is_counted & (stage.paths.fate == RUNNING))
        is_done = rises & (next_level == np.inf) & ~is_cut_short
        is_new = rises & (next_level < np.inf) & ~is_cut_short
        above = is_new & (old.top < _RUNGS)
        lengths = mean(jnp.stack([stage.paths.age - stage.entrance.age, stage.near]))
        is_first_try = old.trials == 0
        # Each fall of d in rarity would add exp(roulette · d) − 1 to a successful path's relative variance.
        # Only the deepest is known, so it stands for them all.
        fell_to = jnp.minimum(jnp.sum(old.levels[:, None] < stage.lowest, axis=0), old.top)
        fall = jnp.maximum(old.rarity[jnp.maximum(old.top - 1, 0)] - old.rarity[fell_to], 0)
        inflation = 1 + mean((stage.turns + 1) // 2 * jnp.expm1(_ROULETTES[:, None] * fall))
        return _Climb(
            levels=jnp.where(is_new & (old.top + 1 == _RUNGS), next_level, old.levels),
            rarity=old.rarity + jnp.where(above, jnp.log(trials / count), 0).astype(float_dtype()),
            lengths=jnp.where(is_first_try & (old.top == _RUNGS), lengths[:, None], old.lengths),
            calls=old.calls + stage.calls,
            status=old.status | stage.paths.faults(),
            top=old.top + is_new,
            origins=taken(stage.entrance, chosen),
            parents=old.stage * lanes + chosen,
            stage=old.stage + 1,
            counted=counted,
            trials=jnp.where(is_new, 0, trials),
            inflation=old.inflation + jnp.where(is_first_try & (old.top > 1), inflation, 0),
            is_done=is_done,
        )

    def goes_on(now: _Climb) -> Array:
        has_room = (now.top < MOST_LEVELS - 1) & (now.rarity[-1] < _RAREST) & (now.stage < _MOST_STAGES)
        return ~now.is_done & has_room & (now.calls + lanes <= allowance)

    zeros = lambda *shape: jnp.zeros(shape, float_dtype())
    first = _Climb(
        levels=jnp.where(_RUNGS == 0, start.score[0], np.inf),
        rarity=zeros(MOST_LEVELS),
        lengths=zeros(2, MOST_LEVELS),
        calls=zero,
        status=start.faults(),
        top=zero,
        origins=start,
        parents=lane,
        stage=zero,
        counted=zero + lanes,
        trials=zero,
        inflation=zeros(len(_ROULETTES)),
        is_done=start.fate[0] != RUNNING,
    )
    return _ladder(lax.while_loop(goes_on, next_stage, first), start.fate[0])


def _ladder(last: _Climb, start_fate: Array) -> Ladder:
    """The strongest roulette that does the successful paths little harm, and each level's importance."""
    is_harmless = last.inflation <= _MOST_INFLATION * jnp.maximum(last.top - 1, 0)
    roulette = jnp.where(is_harmless, _ROULETTES, 0).max().astype(float_dtype())
    # A path costs its steps near its level, and the rest of them if roulette spares it. Each level adds about
    # the same variance, so the number of paths there should go as 1 / √cost (Neyman's allocation).
    whole, near = last.lengths
    costs = 1 + near + (whole - near) * jnp.exp(-roulette * last.rarity)
    boost = jnp.clip(jnp.sqrt(costs[0] / costs), 1, _MOST_BOOST)
    importance = lax.cummax(jnp.where(last.top >= _RUNGS, last.rarity + jnp.log(boost), 0))
    cost = jnp.where(last.top >= _RUNGS, costs * jnp.exp(importance - last.rarity), 0).sum()
    status = last.status | flag(Status.NOT_CONVERGED, ~last.is_done)
    return Ladder(last.levels, importance, roulette, cost, whole[0], start_fate, last.calls, status)


def _height(paths: Paths) -> Array:
    """The score, except that a path which has just ended is not worth copying, however high it got."""
    return jnp.where(paths.fate == RUNNING, paths.score, jnp.where(paths.fate == PASSED, np.inf, -np.inf))
