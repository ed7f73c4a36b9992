"""`auto_estimate`: a mean, or its log, by a plan that is learnt from the model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, library_settings, namespace, rounded, to_device
from jaxvr._support.pytree import is_traced, replace
from jaxvr.controls import Controls
from jaxvr.engine.external import takes_external
from jaxvr.engine.problem import Problem
from jaxvr.engine.run import run
from jaxvr.engine.schedule import Request
from jaxvr.results import Estimate, Plan, Status, flag
from jaxvr.samplers import LatinHypercube, Sobol
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION
from jaxvr.tuning.plans import run_tuned, tuned
from jaxvr.tuning.targets import LogMean, Mean
from jaxvr.tuning.tuner import Tuning

_LEAST_FOR_A_PILOT = 8192
_LEAST_FOR_A_LOG, _MOST_DIMENSION_FOR_A_LOG = 2000, 1024
_LEAST_FLOATS_ACROSS = 64  # a posterior's deviation, below which the rounding of the inputs shows


@takes_external
def auto_estimate(
    key: Array,
    f: Callable[..., Any],
    inputs: Any,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    controls: Controls | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    level: float = 0.95,
    mesh: Any = None,
    chunk_size: int | None = None,
    progress: bool = False,
    log: bool = False,
    pathwise: bool = False,
) -> Estimate:
    """The mean of `f(x, *args)`, by the best method that a short pilot can find.

    The pilot learns a rotation of the Sobol points and an importance shift. Where the answer lies in a peak,
    in several regions or in a rare loss, it searches for those and fits a mixture. Where the model jumps, it
    tries integrating the jumps out. It races these plans against plain Sobol points, and keeps the best.
    The estimate comes from fresh draws, so it is unbiased.
    The run goes on, or is flagged, while the pilot has seen a value that matters and the run has not met it.
    `result.plan` holds the choice, and `estimate(..., plan=result.plan)` reuses it.

    The arguments are those of `estimate`. `n` includes the pilot, which takes about an eighth of it, and up
    to half if it must search. Below 8,192 calls there is none.

    With `log=True`, `f` returns log y, and the result is log E[y]. It is for a y that is far below the
    smallest float, such as a likelihood. The tolerances then apply to the log.

    >>> import jax, jax.numpy as jnp, jaxvr
    >>> jaxvr.auto_estimate(jax.random.key(0), lambda z: jnp.exp(z.sum() / 10), 50, rtol=1e-4).value.round(3)
    Array(1.284..., dtype=float32)
    """
    request = Request.of(n, rtol, atol, level, mesh, chunk_size, progress)
    problem = replace(Problem.of(key, f, inputs, args, controls, mesh, order=1), is_pathwise=bool(pathwise))
    if log:
        return _log_mean(problem, request)._warn()
    request = dataclasses.replace(request, n=request.n - (0 if controls is None else controls.pilot))
    if request.n < 2:
        raise ValueError(f"n includes the controls' pilot, so it must be larger; got {n:,}.")
    if problem.space.dim > MAX_SOBOL_DIMENSION or request.n < _LEAST_FOR_A_PILOT:
        plan = Plan(LatinHypercube() if problem.space.dim > MAX_SOBOL_DIMENSION else Sobol(), None)
        return replace(run(problem, request, plan, controls), plan=plan)._warn()
    tuning = tuned(problem, Mean.of(problem.model.outputs.size), request, may_integrate=True, most_spent=0.5)
    return run_tuned(problem, request, tuning, controls=controls)._warn()


def _log_mean(problem: Problem, request: Request) -> Estimate:
    dim, tolerance = problem.space.dim, request.tolerance
    if problem.controls is not None or problem.model.outputs.size != 1:
        raise ValueError("With log=True, f must return one number, and controls cannot be used.")
    if request.n < _LEAST_FOR_A_LOG or dim > _MOST_DIMENSION_FOR_A_LOG:
        raise ValueError(
            f"With log=True, n must be at least {_LEAST_FOR_A_LOG:,}, and inputs must hold at most "
            f"{_MOST_DIMENSION_FOR_A_LOG:,} numbers; got {request.n:,} and {dim:,}."
        )
    tuning = tuned(problem, LogMean(np.zeros((), float_dtype())), request)
    assert isinstance(tuning.search.target, LogMean)
    offset = rounded(tuning.search.target.offset)
    if tolerance is not None:  # an error in the log is a relative one in the mean
        relative = namespace(tolerance, offset).maximum(
            tolerance[0] * namespace(offset).abs(offset), tolerance[1]
        )
        request = dataclasses.replace(request, tolerance=(relative, 0 * relative))
    tuning = tuning._replace(status=tuning.status | flag(Status.PRECISION_LIMIT, _is_too_narrow(tuning)))
    return _logarithm(run_tuned(replace(problem, log_offset=offset), request, tuning), offset)


@library_settings()
def _is_too_narrow(tuning: Tuning) -> Array:
    """Whether a region that matters is only a few floats wide."""
    fitted, masses = tuning.search.proposal, tuning.search.masses
    spacings = np.finfo(float_dtype()).eps * namespace(masses).maximum(
        abs(fitted.means[1:]).max(axis=1), 1e-3
    )
    return ((masses > 0.01) & (fitted.axis_scales[1:].min(axis=1) < _LEAST_FLOATS_ACROSS * spacings)).any()


@library_settings()
def _logarithm(result: Estimate, offset: Array) -> Estimate:
    xp = namespace(result) if is_traced(result) else np
    rounding = 2 * np.finfo(float_dtype()).eps * abs(offset)  # of the integrand's own values
    log = lambda leaf, side: xp.log(xp.maximum(xp.asarray(leaf), 0)) + offset + side * rounding
    fields = {
        "value": jax.tree.map(lambda leaf: log(leaf, 0), result.value),
        "low": jax.tree.map(lambda leaf: log(leaf, -1), result.low),
        "high": jax.tree.map(lambda leaf: log(leaf, 1), result.high),
        "stderr": jax.tree.map(lambda a, b: xp.asarray(a) / xp.asarray(b), result.stderr, result.value),
        "variance_ratio": jax.tree.map(lambda leaf: xp.full(leaf.shape, np.nan), result.value),
    }
    return replace(result, **to_device(fields), _record=None)
