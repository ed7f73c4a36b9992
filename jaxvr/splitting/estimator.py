"""`first_passage`: the chance that a Markov chain gets somewhere that it seldom goes."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, is_staging, library_settings
from jaxvr._support.checks import check_count, check_key
from jaxvr._support.pytree import is_traced
from jaxvr._support.threefry import key_data_of
from jaxvr.engine.schedule import Request
from jaxvr.engine.stopping import judge
from jaxvr.results import Estimate, Status
from jaxvr.splitting.chain import RUNNING, Chain
from jaxvr.splitting.pool import REPLICATES, Order
from jaxvr.splitting.result import Passage, recorded, reviewed
from jaxvr.splitting.runs import Lanes, after_pilot, extended, roots_for, within_budget

_DEFAULT_CALLS = 10**7
_LEAST_CALLS, _MOST_CALLS = 10**4, 2**30  # a run counts its calls in int32
_PLANNED_CALLS = 2**21  # sets the number of lanes in a run to a tolerance
_USABLE = 0.8  # of the calls that are left, in case a round costs more than those before it
_INCURABLE = int(Status.TRIALS_EXHAUSTED | Status.INDEX_OUT_OF_RANGE)


def first_passage(
    key: Array,
    step: Callable[..., Any],
    start: Any,
    score: Callable[[Any], Any],
    n: int | float | None = None,
    *,
    threshold: Any,
    steps: int,
    stop: Callable[[Any], Any] | None = None,
    args: tuple[Any, ...] = (),
    rtol: float | None = None,
    level: float = 0.95,
) -> Estimate:
    """The chance that `score(state)` exceeds `threshold` within `steps` steps, and before `stop(state)`.

    Use it for a rare event of a queue or a long simulation, where `probability` finds no one change of the
    inputs that leads there. A pilot places levels of the score. Fresh paths are then copied as they reach
    each level, and thinned as they fall back, with weights that keep the estimate unbiased. A poor score
    costs variance, and is flagged where that shows; but no run can rule out a route that none of its paths
    took. It has no derivative.

    `step` may be evaluated on the last state of a path that has ended, and its result dropped. A `start`
    above the threshold gives exactly 1.

    Args:
        key: A JAX PRNG key.
        step: `step(key, state, *args)` returns the next state. The state must hold all that the future
            depends on, and all randomness must come from this key.
        start: The first state, any pytree of numbers and arrays.
        score: One number for a state, which is higher where the event is more likely. It may be an integer.
        n: The most calls of `step`, with the pilot's, from 10,000 to 2³⁰. A path that has ended makes none.
            The default is 10 million, or 2²⁷ with `rtol`.
        threshold: The score must be strictly greater. It is traced, like `start` and `args`.
        steps: The most steps in a path. Memory does not grow with it.
        stop: Whether a path ends at this state. A state that exceeds the threshold counts even so.
        rtol: Stop once the half-width is within `rtol·value`. It needs a direct call.
        args, level: As for `estimate`.

    A gambler who wins a third of his bets takes 1 coin to 20 with a chance of 1 / (2²⁰ − 1):

    >>> bet = lambda key, coins: coins + 2 * jax.random.bernoulli(key, 1 / 3) - 1
    >>> result = first_passage(
    ...     jax.random.key(0), bet, 1, lambda coins: coins, 10**6,
    ...     threshold=19, steps=10**6, stop=lambda coins: coins == 0,
    ... )
    >>> bool(abs(result.value - 1 / (2**20 - 1)) < 4 * result.stderr)
    True
    """
    key_data = key_data_of(check_key(key))
    calls = None if n is None else check_count("n", n, least=_LEAST_CALLS, most=_MOST_CALLS)
    if rtol is None and calls is None:
        calls = _DEFAULT_CALLS
    request = Request.of(calls, rtol, None, level, None, None, False)
    chain = Chain.of(step, start, score, threshold, steps, stop, args)
    planned = request.n if rtol is None else min(request.n, _PLANNED_CALLS)
    lanes = Lanes.of(planned, chain, int(chain.steps) if stop is None else 1)
    is_direct = not (is_traced((key_data, chain, rtol)) or is_staging())
    if rtol is not None and not is_direct:
        raise TypeError("first_passage cannot stop at rtol under jit, vmap or grad. Give n alone.")

    def to_budget(chain: Chain, key_data: Array) -> Any:
        return within_budget(chain, key_data, request.n, lanes)

    with library_settings():
        if is_direct:
            key_data = np.asarray(key_data)
        else:
            # In one batch, every run would wait for the slowest, and copy its whole stack at each step.
            to_budget = jax.custom_jvp(jax.custom_batching.sequential_vmap(to_budget))
            to_budget.defjvp(_refuse_derivative)
        if rtol is not None:
            return _to_tolerance(chain, key_data, request, lanes)._warn()
        record, context = recorded(to_budget(chain, key_data), key_data, request.level, False)
        return Passage.of(reviewed(record, context), record, context)._warn()


def _to_tolerance(chain: Chain, key_data: Array, request: Request, lanes: Lanes) -> Passage:
    """Every replicate gets more roots in each round, until the engine's rule stops the run."""
    assert request.tolerance is not None
    run = after_pilot(chain, key_data, request.n, lanes)
    roots = roots_for(run, np.minimum(2 * run.calls, (request.n - run.calls) / 4), REPLICATES)
    for number in itertools.count():
        order = Order(np.asarray(0), np.asarray(REPLICATES), roots, request.n - run.calls)
        longer = extended(run, chain, key_data, number, order, lanes)
        is_cut_short = number > 0 and bool(longer.status & Status.TRIALS_EXHAUSTED)
        run = run._replace(calls=longer.calls) if is_cut_short else longer  # the earlier rounds still hold
        record, context = recorded(run, key_data, request.level, True)
        summary = reviewed(record, context)
        affordable = np.floor(_USABLE * (request.n - run.calls) / (np.maximum(run.cost, 1) * REPLICATES))
        room = 1 + affordable / run.roots[0] if request.may_give_up else None
        flags, growth, _ = judge(summary, record, request.tolerance, room, 1)
        roots = np.minimum(np.ceil(run.roots[0] * (growth - 1)), affordable)
        if roots < 1 or is_cut_short or run.status & _INCURABLE or run.ladder.start_fate != RUNNING:
            break
    return Passage.of(summary._replace(flags=flags), record, context)


def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "first_passage cannot be differentiated: it counts paths, and a count has no pathwise derivative. "
        "Take a finite difference with a wide step, or use jaxvr.probability on the whole path."
    )
