"""Closing a round: the estimate so far, and whether and how far to go on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr._support.arrays import select
from jaxvr._support.linalg import safe_divide
from jaxvr._support.pytree import pytree, replace, static
from jaxvr.controls import Controls
from jaxvr.engine.sweep import Pipeline
from jaxvr.moments.summary import Record, Summary, summarize
from jaxvr.moments.tally import Tally, combine, stack
from jaxvr.results import Count, Estimate, Status, flag

# More draws may cure these, and until then a narrow interval means nothing.
_UNSETTLED = int(
    Status.NO_HITS | Status.FEW_HITS | Status.NO_VARIATION | Status.HEAVY_TAIL | Status.DEGENERATE_WEIGHTS
)
_HOPELESS = int(Status.NON_FINITE | Status.BAD_PARAMETER)


@pytree
class Goal:
    """What a run needs besides its draws."""

    controls: Controls | None
    tolerance: tuple[Any, Any] | None
    last: Count  # the most indices in a stream
    spent: Count  # calls made by pilots
    status: Any  # flags raised by a tuner
    level: float = static()


class Round(NamedTuple):
    estimate: Estimate
    next_stop: Count  # equal to this round's end when the run is over
    shortfall: Array  # the worst half-width over its tolerance


def conclude(pipeline: Pipeline, goal: Goal, parts: list[Tally], stop: Count) -> Round:
    problem, design, proposal = pipeline.problem, pipeline.design, pipeline.bound().proposal
    record = Record(
        tally=parts[0] if len(parts) == 1 else combine(stack(parts)),
        calls=stop * (design.streams * design.calls_per_index) + goal.spent,
        correction=problem.correction(goal.controls),
        status=goal.status | flag(Status.BAD_PARAMETER, ~lax.stop_gradient(pipeline).is_valid()),
        keys=problem.words[None],
        is_weighted=jnp.logical_not(
            design.weighting == "none" if proposal is None else proposal._is_neutral()
        ),
        outputs=problem.model.outputs,
        level=goal.level,
        is_sequential=goal.tolerance is not None,
    )
    summary = summarize(record)
    if goal.tolerance is None:
        return Round(summary.estimate, stop, jnp.zeros_like(summary.value[0]))
    return _against_tolerance(summary, goal, stop, design.replicated)


def _against_tolerance(summary: Summary, goal: Goal, stop: Count, doubles: bool) -> Round:
    assert goal.tolerance is not None
    estimate, (value, half_width, rounding) = summary.estimate, lax.stop_gradient(summary[1:])
    wanted = jnp.maximum(goal.tolerance[0] * jnp.abs(value), goal.tolerance[1])
    # Below the rounding error more draws cannot help. The margin is the rounding of the interval's own ends.
    reachable = jnp.maximum(wanted, 1.5 * rounding)
    shortfall = jnp.max(safe_divide(half_width, reachable, jnp.where(half_width > 0, jnp.inf, 0)))
    is_settled = (estimate.status & _UNSETTLED) == 0
    is_close = is_settled & (shortfall <= 1)
    is_met = is_settled & jnp.all(half_width <= wanted)
    status = flag(Status.PRECISION_LIMIT, ~is_met & is_close) | flag(Status.TOLERANCE_NOT_MET, ~is_close)

    # Independent units go a little past where the error should fall within the tolerance.
    growth = 2 if doubles else jnp.where(is_settled, jnp.clip(1.03 * shortfall**2, 1.1, 16), 4)
    target = Count.of(256 * jnp.ceil(jnp.minimum(stop.as_float() * growth, 2.0**41) / 256))
    is_over = is_close | ((estimate.status & _HOPELESS) != 0)
    next_stop = select(is_over, stop, select(target < goal.last, target, goal.last))
    next_stop = jax.tree.map(lambda word: word.astype(jnp.int32), next_stop)
    return Round(replace(estimate, status=estimate.status | status), next_stop, shortfall)
