"""Sharing the calls between a pilot and the replicates.

The number of roots in a replicate is fixed before it starts, from the cost of those before it. So each
replicate is unbiased, and their errors are uncorrelated.
"""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace, repeat, to_host
from jaxvr._support.linalg import safe_divide
from jaxvr._support.pytree import is_traced
from jaxvr._support.threefry import for_purpose
from jaxvr.engine.schedule import floor_power_of_two
from jaxvr.results import Status, flag
from jaxvr.splitting.chain import RUNNING, Chain
from jaxvr.splitting.pilot import LEAST_PATHS, Ladder, climb
from jaxvr.splitting.pool import REPLICATES, Harvest, Order, sweep
from jaxvr.tracing import compiled
from jaxvr.tracing.compiling import FAST_TO_RUN

T = TypeVar("T")

_MOST_LANES = 2048
_MOST_NUMBERS = 2**20  # in the states of all lanes
_PILOT_SHARE = 2  # it may take one call in so many, and usually takes one in 20
_TRIAL_SHARE, _TRIAL_REPLICATES = 0.02, 32
_ROUNDS = np.array([[0, 64], [64, 128], [192, 64]], np.int32)  # the first replicate of each, and how many
# Calls are held back in case the last round costs more than planned. They are counted in replicates.
_FIRST_RESERVE = 32
_RESERVE_DEVIATIONS = 6  # many, since the cost is skewed

_climb = compiled(climb, static_argnums=(3,), options=FAST_TO_RUN)
_sweep = compiled(sweep, static_argnums=(5,), options=FAST_TO_RUN)


class Lanes(NamedTuple):
    """How many paths are stepped at once."""

    pilot: int
    pool: int

    @staticmethod
    def of(n: int, chain: Chain, known_length: int) -> "Lanes":
        """More are faster, but a pool idles while its last paths finish, and a pilot's calls are spent."""
        most = min(_MOST_LANES, max(_MOST_NUMBERS // chain.width, LEAST_PATHS))
        fitted = lambda lanes, least: floor_power_of_two(min(max(lanes, least), most))
        return Lanes(
            fitted(min(n // 2**13, n // (64 * known_length), 1024), 2 * LEAST_PATHS), fitted(n // 2**12, 256)
        )


class Run(NamedTuple):
    ladder: Ladder
    passed: Array  # for each replicate, as in `Harvest`
    spent: Array  # likewise
    roots: Array  # in each replicate
    cost: Array  # calls for a root and all its copies
    calls: Array  # with the pilot's
    status: Array


def after_pilot(chain: Chain, key_data: Array, n: int, lanes: Lanes) -> Run:
    ladder = _fetched(
        _climb(chain, for_purpose(key_data, "levels"), np.int32(n // _PILOT_SHARE), lanes.pilot)
    )
    nothing = namespace(ladder).zeros(REPLICATES, float_dtype())
    return Run(ladder, nothing, nothing, nothing, ladder.cost, ladder.calls, ladder.status)


def extended(run: Run, chain: Chain, key_data: Array, number: Array | int, order: Order, lanes: Lanes) -> Run:
    """With the roots of one more order."""
    xp = namespace(run)
    order = Order(*(xp.asarray(part, np.int32) for part in order))
    key_data, number = for_purpose(key_data, "splitting"), xp.asarray(number, np.int32)
    ladder = jax.tree.map(lambda leaf: leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)), run.ladder)
    harvest: Harvest = _fetched(_sweep(chain, ladder, key_data, number, order, lanes.pool))
    place = np.arange(REPLICATES) - order.first
    roots = run.roots + xp.where((place >= 0) & (place < order.replicates), order.roots, 0)
    before = run.roots.sum()
    return Run(
        run.ladder,
        run.passed + harvest.passed,
        run.spent + harvest.spent,
        roots,
        (run.cost * before + harvest.calls) / xp.maximum(roots.sum(), 1),
        run.calls + harvest.calls,
        run.status | harvest.status | flag(Status.TRIALS_EXHAUSTED, ~harvest.is_finished),
    )


def roots_for(run: Run, calls: Array, replicates: Array | int) -> Array:
    """How many each replicate can have. A start at which the path is over needs only one."""
    xp = namespace(run)
    roots = xp.maximum(xp.floor(calls / (xp.maximum(run.cost, 1) * replicates)), 1)
    return xp.where(run.ladder.start_fate == RUNNING, roots, 1)


def within_budget(chain: Chain, key_data: Array, n: int, lanes: Lanes) -> Run:
    """A run of at most `n` calls, in rounds. One loop serves them all, so the pool is compiled once."""
    first = after_pilot(chain, key_data, n, lanes)
    xp = namespace(first)

    def next_round(number: Array, run: Run) -> Run:
        # The pilot knows the cost only roughly, so round 0 measures it, and is then left out.
        is_trial, row, left = number == 0, xp.maximum(number - 1, 0), n - run.calls
        start, count = xp.where(is_trial, np.array([0, _TRIAL_REPLICATES]), xp.asarray(_ROUNDS)[row])
        share = xp.where(is_trial, _TRIAL_SHARE, count / (REPLICATES - start + _reserve(run)))
        order = Order(start, count, roots_for(run, share * left, count), left)
        run = extended(run, chain, key_data, number, order, lanes)
        passed, spent, roots = (xp.where(is_trial, 0, part) for part in (run.passed, run.spent, run.roots))
        # A short trial may meet none of the few roots whose copies cost the most.
        cost = xp.where(is_trial, xp.maximum(run.cost, run.ladder.cost), run.cost)
        return run._replace(passed=passed, spent=spent, roots=roots, cost=cost)

    return repeat(len(_ROUNDS) + 1, next_round, first)


def _reserve(run: Run) -> Array:
    """From how far the costs of the replicates so far lie from their plans."""
    xp = namespace(run)
    done, planned = (run.roots > 0).sum(), run.roots * run.cost
    variance = safe_divide(xp.sum((run.spent - planned) ** 2), xp.sum(planned**2))
    last = _ROUNDS[-1, 1]  # its cost varies, and so does the estimate of it
    deviation = xp.sqrt(variance * last * (1 + last / (REPLICATES - last)))
    return xp.where(done > 0, 1 + _RESERVE_DEVIATIONS * deviation, _FIRST_RESERVE)


def _fetched(tree: T) -> T:
    """On the host in a direct call, so that what is done with it compiles nothing."""
    return tree if is_traced(tree) else to_host(tree)
