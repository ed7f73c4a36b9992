"""`probability`: search, then estimate on fresh draws."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr._support.arrays import float_dtype
from jaxvr._support.checks import check_count, describe
from jaxvr._support.data import as_floats
from jaxvr._support.pytree import is_traced, replace
from jaxvr._support.threefry import for_purpose
from jaxvr.engine import compiling
from jaxvr.engine.model import Model, trace_model
from jaxvr.engine.problem import Problem
from jaxvr.engine.run import run
from jaxvr.engine.schedule import Request
from jaxvr.moments.intervals import binomial_interval
from jaxvr.results import Estimate, Plan, Status, flag
from jaxvr.samplers import Sampler, Sobol, Stratified
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION
from jaxvr.tuning.pilot import has_gradient
from jaxvr.tuning.rare.budget import DEFAULT_CALLS, LEAST_CALLS, Budget
from jaxvr.tuning.rare.event import Event
from jaxvr.tuning.rare.result import Probability
from jaxvr.tuning.rare.search import Findings, search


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
    problem = Problem.of(key, score, inputs, args, None, mesh, name="score")
    if problem.model.outputs.size != 1:
        raise ValueError(
            f"score must return one number, but returns {problem.model.outputs.size:,}. For the event that "
            "any of them exceeds the threshold, return their maximum."
        )
    threshold, space = _as_threshold(threshold), problem.space
    width = max(space.dim, problem.model.program.width)
    budget = Budget.of(planned, space.dim, width, _is_differentiable(problem), request.chunk_size)
    findings = search(
        Event(replace(problem, words=for_purpose(problem.words, "rare search")), threshold, budget)
    )

    # Each component lays the first coordinates along its own axes, so the sampler needs no rotation.
    sampler: Sampler = Sobol() if space.dim < MAX_SOBOL_DIMENSION else Stratified(np.eye(1, space.dim)[0])
    counted = replace(problem, model=trace_model("score", _indicator, space, (problem.model, threshold)))
    request = dataclasses.replace(request, n=request.n - budget.calls)
    estimate = run(
        counted, request, sampler, findings.mixture, None, spent=budget.calls, status=findings.status
    )
    fields = estimate.__dict__ | _verdict(estimate, findings, budget.calls)
    fields |= {
        "plan": Plan(sampler, findings.mixture),
        "_points": findings.points,
        "_shares": findings.shares,
    }
    return Probability(**fields)._warn()


def _as_threshold(threshold: Any) -> Any:
    value = as_floats("threshold", threshold)
    if value.shape != ():
        raise ValueError(
            f"threshold must be a single number, not {describe(value)}. Use jax.vmap for several."
        )
    if not is_traced(value) and np.isnan(value):
        raise ValueError("threshold must not be NaN.")
    return value.astype(float_dtype())


def _is_differentiable(problem: Problem) -> bool:
    leaves, structure = jax.tree.flatten(problem)
    types = tuple(
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in map(jax.typeof, leaves)
    )
    return _has_gradient(structure, types)


@functools.lru_cache(maxsize=128)
def _has_gradient(structure: Any, types: tuple[Any, ...]) -> bool:
    """Cached by the problem's types, because tracing a gradient takes longer than a warm run."""
    answers = []

    def probe(problem: Problem) -> None:
        answers.append(has_gradient(lambda z: problem.values_at_normal(z)[0], problem.space.dim))

    jax.eval_shape(probe, structure.unflatten(types))
    return answers[0]


def _indicator(x: Any, score: Model, threshold: Array) -> Array:
    """1 or 0, or NaN where the comparison means nothing."""
    value = score(x)[0]
    return jnp.where(value > threshold, 1, jnp.where(value <= threshold, 0, jnp.nan)).astype(value.dtype)


_HEAVIEST_SHARE = 0.1


def _judge(estimate: Estimate, findings: Findings, spent: int) -> dict[str, Any]:
    """The fields that change once it is known that the estimate is a probability, and how it was found."""
    value, diagnostics, draws = estimate.value, estimate.diagnostics, estimate._calls.as_float() - spent
    assert diagnostics.non_finite is not None
    # A failure that a chain reached, and that one draw could not hit without upsetting the estimate.
    is_missed = (value > 0) & (findings.log_heaviest > jnp.log(value) + jnp.log(_HEAVIEST_SHARE * draws))
    # If every draw failed, the scrambles agree exactly, yet a rare safe region cannot be ruled out.
    surely_above = binomial_interval(jnp.ones_like(value), draws, estimate.level)[0]
    low = jnp.where(diagnostics.hits == draws, jnp.minimum(estimate.low, value * surely_above), estimate.low)
    return {
        "low": jnp.maximum(low, 0),
        "high": jnp.minimum(estimate.high, jnp.maximum(value, 1)),
        "status": estimate.status | flag(Status.MISSED_REGION, is_missed),
        "diagnostics": replace(diagnostics, non_finite=diagnostics.non_finite + findings.nans),
    }


_verdict = compiling.TunedJit(_judge, compiling.FAST_TO_COMPILE, static_argnums=2)
