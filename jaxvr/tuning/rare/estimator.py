"""`probability`: search, then estimate on fresh draws."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxvr._support.arrays import Array, float_dtype, namespace, rounded, to_device
from jaxvr._support.checks import check_count, describe
from jaxvr._support.data import as_floats
from jaxvr._support.pytree import is_traced, replace
from jaxvr.engine.external import takes_external
from jaxvr.engine.problem import Problem
from jaxvr.engine.run import run
from jaxvr.engine.schedule import Request
from jaxvr.moments.summary import Record, Summary
from jaxvr.results import Plan, Status, flag
from jaxvr.results.intervals import binomial_interval
from jaxvr.samplers import Sampler, Sobol, Stratified
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION
from jaxvr.tracing import compiled
from jaxvr.tracing.compiling import FAST_TO_COMPILE
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.rare import surrogate
from jaxvr.tuning.rare.boundary import checked_for_jumps, indicator
from jaxvr.tuning.rare.budget import DEFAULT_CALLS, LEAST_CALLS, Budget
from jaxvr.tuning.rare.result import Probability
from jaxvr.tuning.rare.search import Findings, search
from jaxvr.tuning.rare.tilts import Climb

_HEAVIEST_SHARE = 0.1


@takes_external
def probability(
    key: Array,
    score: Callable[..., Any],
    inputs: Any,
    n: int | float | None = None,
    *,
    threshold: Any = 0.0,
    args: tuple[Any, ...] = (),
    rtol: float | None = None,
    level: float = 0.95,
    mesh: Any = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Probability:
    """P(score(x, *args) > threshold), however rare, and however many regions make it up.

    A search finds the regions and fits a `Mixture` to them. The estimate uses fresh draws alone, so it is
    unbiased; but no search can rule out a small region to which the score gives no clue.

    `jax.grad` of its `.value` reaches `args`, `threshold` and the inputs' parameters. For intervals on those
    derivatives, use `sensitivities(..., threshold=threshold)`.

    Args:
        key: A JAX PRNG key.
        score: One number for one draw, which grows toward the event. Its gradient is used where it exists.
        inputs: As for `estimate`.
        n: Calls of `score`, with the search's, at least 1,000. A gradient counts as a call. The default is
            50,000. With `rtol` it is the cap.
        threshold: It is traced, like `args`, so a new value compiles nothing.
        rtol: Stop once the half-width is within `rtol·value`.
        args, level, mesh, chunk_size, progress: As for `estimate`.

    >>> result = probability(jax.random.key(0), lambda z: abs(z[0]), 1, threshold=4.0)
    >>> bool(abs(result.value - 6.334248e-5) < 4 * result.stderr)
    True
    >>> sorted(round(float(z), 1) for z in result.failure_points[:, 0])
    [-4.0, 4.0]
    """
    planned = DEFAULT_CALLS if n is None else check_count("n", n, least=LEAST_CALLS)
    request = Request.of(planned if rtol is None else n, rtol, None, level, mesh, chunk_size, progress)
    problem = Problem.of(key, score, inputs, args, None, mesh, name="score", order=1)
    if problem.model.outputs.size != 1:
        raise ValueError(
            f"score must return one number, but returns {problem.model.outputs.size:,}. For the event that "
            "any of them exceeds the threshold, return their maximum."
        )
    threshold, space = as_threshold(threshold), problem.space
    findings, spent = searched(problem, threshold, planned, request.chunk_size)

    plan, model, bandwidth = plan_of(findings, space.dim), problem.model, rounded(findings.bandwidth)
    counted = replace(problem, model=model.mapped(indicator, space, threshold, bandwidth), is_event=True)
    estimate = run(
        counted.within(findings.reach),
        dataclasses.replace(request, n=request.n - spent),
        plan,
        spent=spent,
        status=findings.status,
        review=Partial(_review, findings.log_heaviest),
    )
    if is_traced((estimate, problem)):
        estimate = replace(
            estimate, value=checked_for_jumps(estimate.value, problem, plan.proposal, bandwidth)
        )
    points = rounded(findings.points.T)
    points = (
        space.unflatten(points) if all(dist is None for dist in space.dists) else _to_inputs(space, points)
    )
    plan = replace(plan, proposal=findings.whole)
    found = to_device({"plan": plan, "_points": points, "_shares": findings.shares})
    return Probability(**vars(estimate) | found)._warn()


def searched(
    problem: Problem, threshold: Array, n: int, chunk: int | None, climbed: Climb | None = None
) -> tuple[Findings, int]:
    """The findings of a search that is part of `n` calls, and the calls that it made."""
    dim = problem.space.dim
    batch = Budget.of(n, dim, False).batch
    pilot = Pilot.of(problem.within(np.inf), "rare search", batch, wants_gradient=True, chunk=chunk)
    if pilot.is_costly and n <= surrogate.MOST_CALLS and dim <= surrogate.MOST_DIMENSION:
        return tune(surrogate.search_by_surrogate, n, pilot, threshold)
    budget = Budget.of(n, dim, pilot.has_gradient, climbed is not None)
    return tune(search, budget, pilot, threshold, climbed), budget.calls


def plan_of(findings: Findings, dim: int) -> Plan:
    # Each component lays the first coordinates along its own axes, so the sampler needs no rotation.
    sampler: Sampler = Sobol() if dim < MAX_SOBOL_DIMENSION else Stratified(np.eye(1, dim)[0])
    return Plan(sampler, rounded(findings.mixture))


_to_inputs = compiled(lambda space, rows: jax.vmap(space.from_normal)(rows), options=FAST_TO_COMPILE)


def as_threshold(threshold: Any) -> Any:
    value = as_floats("threshold", threshold)
    if value.shape != ():
        raise ValueError(
            f"threshold must be a single number, not {describe(value)}. Use jax.vmap for several."
        )
    if not is_traced(value) and np.isnan(value):
        raise ValueError("threshold must not be NaN.")
    return value.astype(float_dtype())


def is_too_heavy(log_heaviest: Array, value: Array, record: Record) -> Array:
    """Whether a chain reached a failure that one draw could not hit without upsetting the estimate."""
    xp, draws = namespace(record), record.tally.totals.indices[0]
    return (value > 0) & (log_heaviest > xp.log(value) + xp.log(_HEAVIEST_SHARE * draws))


def _review(log_heaviest: Array, summary: Summary, record: Record) -> Summary:
    """What changes once it is known that the estimate is a probability, and how it was found."""
    xp, value, draws = namespace(summary), summary.value, record.tally.totals.indices
    # If every draw failed, the scrambles agree exactly, yet a rare safe region cannot be ruled out.
    surely_above = binomial_interval(xp.ones_like(value), draws, record.level)[0]
    low = xp.where(
        summary.diagnostics.hits == draws, xp.minimum(summary.low, value * surely_above), summary.low
    )
    return summary._replace(
        low=xp.maximum(low, 0),
        high=xp.minimum(summary.high, xp.maximum(value, 1)),
        flags=summary.flags | flag(Status.MISSED_REGION, is_too_heavy(log_heaviest, value, record)),
    )
