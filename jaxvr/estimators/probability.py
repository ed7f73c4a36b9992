"""`probability`: the chance of an event, however rare."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxvr._support.arrays import Array, namespace, rounded, to_device
from jaxvr._support.checks import check_count
from jaxvr._support.pytree import is_traced, pytree, replace
from jaxvr.derivatives.events import as_threshold, indicator
from jaxvr.engine.external import takes_external
from jaxvr.engine.problem import Problem
from jaxvr.engine.schedule import Request
from jaxvr.estimators.design_points import design_points
from jaxvr.moments.record import Record
from jaxvr.moments.summary import Summary
from jaxvr.proposals import Mixture
from jaxvr.results import Estimate, Status, flag
from jaxvr.results.intervals import binomial_interval
from jaxvr.tracing import compiled
from jaxvr.tracing.compiling import FAST_TO_COMPILE
from jaxvr.tuning.budget import DEFAULT_CALLS, LEAST_CALLS
from jaxvr.tuning.plans import run_tuned, tuned
from jaxvr.tuning.targets import Event

_ADVICE = {
    Status.NO_HITS: (
        "No draw reached the threshold, so the event is impossible, or too small to find. Check that the "
        "score grows toward the event and can exceed the threshold; otherwise raise n."
    ),
    Status.NOT_CONVERGED: (
        "The search ended before its proposal fitted the failure set. Raise n, or give a score that is "
        "differentiable and grows steadily toward the event."
    ),
    Status.MISSED_REGION: (
        "The search saw failures that its proposal does not reach, so the value may be too low. Raise n; if "
        "the event has dozens of separate regions, estimate them in groups."
    ),
    Status.DEGENERATE_WEIGHTS: "A few importance weights dominate, so the interval is unreliable. Raise n.",
    Status.HEAVY_TAIL: (
        "The largest importance weights fall off slowly: the proposal fits part of the failure set badly, "
        "and the interval may be too narrow. Raise n."
    ),
    Status.FEW_HITS: "The answer rests on a handful of draws, too few for a reliable interval. Raise n.",
}


@pytree
class Probability(Estimate):
    """An `Estimate` of a probability, with the proposal that gave it and the regions that were found.

    Under `jit` and `vmap` the number of regions is fixed, and the spare ones have a share of zero.
    """

    _points: Any = dataclasses.field(default=None)
    _shares: Any = dataclasses.field(default=None)

    __repr__ = Estimate.__repr__

    @property
    def proposal(self) -> Mixture:
        """The fitted mixture."""
        assert self.plan is not None
        return self.plan.proposal

    @property
    def failure_points(self) -> Any:
        """The most likely point of each region, shaped like the inputs with a first axis over regions."""
        return jax.tree.map(self._without_spares, self._points)

    @property
    def shares(self) -> Array:
        """Each region's part of the probability, largest first, as the search estimated it."""
        return self._without_spares(self._shares)

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"failure_points": self.failure_points, "shares": self.shares}

    def _without_spares(self, values: Array) -> Array:
        if is_traced(self._shares) or self._shares.ndim > 1:
            return values
        return jax.device_put(np.asarray(values)[: np.count_nonzero(self._shares)])

    def _advice(self, status: Status) -> str:
        if status == Status.NON_FINITE:
            return (
                f"The score was NaN in {int(np.asarray(self.diagnostics.non_finite)):,} of {self.n:,} calls, "
                "which count as neither safe nor failed, and are too likely to pass over. Make the score a "
                "number there, or ±inf."
            )
        if status not in _ADVICE:
            return super()._advice(status)
        return f"{_ADVICE[status]} For a queue or a long simulation, try jaxvr.first_passage."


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

    The search is done in full even with `rtol`. The result lists at most 16 `failure_points`.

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
    tuning = tuned(problem, Event(threshold), dataclasses.replace(request, n=planned))
    points, shares, calls = design_points(problem, tuning, planned, request.chunk_size)

    counted = replace(problem, model=problem.model.mapped(indicator, space, threshold), is_event=True)
    tuning = tuning._replace(calls=tuning.calls + calls)
    estimate = run_tuned(counted.within(tuning.reach), request, tuning, review=Partial(_as_a_probability))
    points = rounded(points.T)
    points = (
        space.unflatten(points) if all(dist is None for dist in space.dists) else _to_inputs(space, points)
    )
    return Probability(**vars(estimate) | to_device({"_points": points, "_shares": shares}))._warn()


_to_inputs = compiled(lambda space, rows: jax.vmap(space.from_normal)(rows), options=FAST_TO_COMPILE)


def _as_a_probability(summary: Summary, record: Record) -> Summary:
    xp, value, draws = namespace(summary), summary.value, record.tally.totals.indices
    # If every draw failed, the scrambles agree exactly, yet a rare safe region cannot be ruled out.
    surely_above = binomial_interval(xp.ones_like(value), draws, record.level)[0]
    is_sure = summary.diagnostics.hits == draws
    low = xp.where(is_sure, xp.minimum(summary.low, value * surely_above), summary.low)
    return summary._replace(
        low=xp.maximum(low, 0),
        high=xp.minimum(summary.high, xp.maximum(value, 1)),
        flags=summary.flags & ~flag(Status.NO_VARIATION, is_sure),
    )
