"""The log of a mean, for a log integrand that is far narrower than its inputs, such as a likelihood.

A normal follows the inputs' density times the integrand to a power, as that power rises to 1.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxvr._support.arrays import (
    Array,
    float_dtype,
    library_settings,
    logsumexp,
    namespace,
    repeat,
    repeat_while,
    rounded,
    select,
    to_device,
)
from jaxvr._support.linalg import each_matrix, matmul, safe_divide, squared_lengths
from jaxvr._support.pytree import is_traced, replace
from jaxvr.engine.problem import Problem
from jaxvr.engine.run import run
from jaxvr.engine.schedule import Request
from jaxvr.proposals import Mixture
from jaxvr.results import Estimate, Plan, Status, flag
from jaxvr.samplers import Sobol
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.rare.shapes import capped, effective_sizes, shrunk

_LEAST_CALLS, _MOST_DIMENSION = 2000, 1024
_PILOT_SHARE, _DIRECT_PILOT_SHARE = 0.25, 0.6  # only a direct call can give the run what its pilot leaves
_MOST_STAGES, _SETTLED_STAGES = 200, 4
_KEPT_SIZE, _LEAST_SIZE = 0.4, 0.12  # of the effective draws, as the power rises; and of all
_LEAST_POWER, _BISECTIONS = 1e-12, 16
_LEAST_EFFECTIVE_DRAWS = 5
# The fitted normal and wider copies, since a likelihood's tails are seldom as light.
_WIDENINGS, _WEIGHTS, _DEFENSIVE = (1.0, 1.25, 2.0), (22.0, 7.0, 2.0), 1 / 32


class _Budget(NamedTuple):
    draws: int  # in a stage
    gradients: int
    stages: int


class _Normal(NamedTuple):
    mean: Array
    factor: Array  # whose product with its transpose is the covariance


class _Tempering(NamedTuple):
    normal: _Normal
    power: Array
    stages: Array
    settled: Array  # stages at the full power
    log_mean: Array  # as the last stage saw it
    size: Array  # its effective draws


def log_mean(problem: Problem, request: Request) -> Estimate:
    dim = problem.space.dim
    if problem.controls is not None or problem.model.outputs.size != 1:
        raise ValueError("With log=True, f must return one number, and controls cannot be used.")
    if request.n < _LEAST_CALLS or dim > _MOST_DIMENSION:
        raise ValueError(
            f"With log=True, n must be at least {_LEAST_CALLS:,}, and inputs must hold at most "
            f"{_MOST_DIMENSION:,} numbers; got {request.n:,} and {dim:,}."
        )
    calls = int((_PILOT_SHARE if is_traced(problem) else _DIRECT_PILOT_SHARE) * request.n)
    draws = min(max(request.n // 100, 60), max(512, 16 * dim))
    pilot = Pilot.of(problem, "tempering", draws, wants_gradient=True, chunk=request.chunk_size)
    gradients = (2 * dim + 32) * (pilot.has_gradient and 2 * dim + 32 <= draws)
    budget = _Budget(draws, gradients, min(calls // (draws + gradients), _MOST_STAGES))
    mixture, offset, stages, status = rounded(tune(_tempered, budget, pilot))

    tolerance = request.tolerance
    if tolerance is not None:  # an error in the log is a relative one in the mean
        tolerance = (
            namespace(tolerance, offset).maximum(tolerance[0] * abs(offset), tolerance[1]),
            0 * tolerance[1],
        )
    request = dataclasses.replace(
        request,
        n=request.n - (budget.stages if is_traced(stages) else int(stages)) * (draws + gradients),
        tolerance=tolerance,
    )
    plan, spent = Plan(Sobol(), mixture), stages * (draws + gradients)
    result = run(replace(problem, log_offset=offset), request, plan, spent=spent, status=status)
    return replace(_logarithm(result, offset), plan=to_device(plan))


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


def _tempered(budget: _Budget, pilot: Pilot) -> tuple[Mixture, Array, Array, Array]:
    xp, dim = pilot.xp, pilot.dim
    count, zero = xp.zeros((), np.int32), xp.zeros(())
    first = _Tempering(_Normal(xp.zeros(dim), xp.eye(dim)), zero + _LEAST_POWER, count, count, zero, zero)
    goes_on = lambda state: (state.stages < budget.stages) & (state.settled < _SETTLED_STAGES)
    last = repeat_while(goes_on, lambda state: _stage(budget, pilot, state), first)

    axes, scales, _ = each_matrix(xp.linalg.svd, last.normal.factor)
    axes, scales = axes[:, ::-1], scales[::-1]  # the narrowest get the first Sobol coordinates
    # Along a direction that the integrand leaves alone, the inputs' own tails are wide enough.
    factors = np.array(_WIDENINGS)[:, None]
    widened = xp.minimum(factors * scales, xp.maximum(scales, 1) * factors**0.2)
    copies = lambda part: xp.broadcast_to(part, (len(_WEIGHTS), *part.shape))
    fields = {"means": copies(last.normal.mean), "axes": copies(axes), "axis_scales": widened}
    mixture = replace(Mixture([[0.0]], defensive=_DEFENSIVE), weights=np.array(_WEIGHTS), **fields)
    is_unsettled = (last.size > 0) & (last.size < _LEAST_EFFECTIVE_DRAWS)
    offset = xp.where(xp.isfinite(last.log_mean), last.log_mean, 0)
    return mixture, offset, last.stages, flag(Status.NOT_CONVERGED, is_unsettled)


def _stage(budget: _Budget, pilot: Pilot, old: _Tempering) -> _Tempering:
    xp, (mean, factor) = pilot.xp, old.normal
    # Draws are a little wider than the fit; and much wider, at times, while none has had any weight.
    width = xp.where((old.size == 0) & (old.stages % 2 == 1), 2.5, 1 + 0.25 / pilot.dim**0.5)
    z = pilot.normals(old.stages, budget.draws)
    points = mean[:, None] + matmul(factor, width * z)
    logs = pilot.values(points)[0]
    is_live = xp.isfinite(logs)
    log_volume = each_matrix(xp.linalg.slogdet, factor)[1] + pilot.dim * xp.log(width)
    log_weights = xp.where(is_live, (squared_lengths(z) - squared_lengths(points)) / 2 + log_volume, -np.inf)
    peak = xp.max(xp.where(is_live, logs, -1e30))
    tempered = lambda power: log_weights + power * xp.where(is_live, logs - peak, 0)
    size_at = lambda power: effective_sizes(xp.exp(tempered(power) - xp.max(tempered(power), initial=-1e30)))
    least = min(_LEAST_SIZE, _LEAST_SIZE * 4 / pilot.dim) * is_live.sum()  # small misfits add up
    wanted = xp.maximum(_KEPT_SIZE * size_at(old.power), least)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = xp.sqrt(ends[0]) * xp.sqrt(ends[1])
        return select(size_at(middle) >= wanted, (middle, ends[1]), (ends[0], middle))

    power = xp.where(size_at(1.0) >= wanted, 1, repeat(_BISECTIONS, halve, (old.power, xp.ones(())))[0])
    weights = capped(is_live[None].astype(z.dtype), tempered(power))[0]
    normal = _by_moments(old.normal, width * z, weights, 1 / (1 + old.settled))
    if budget.gradients:
        own = slice(budget.gradients)
        gradients = pilot.values_and_gradients(points[:, own], xp.ones((1, budget.gradients)))[1]
        fitted, allowed = _by_gradients(old.normal, width * z[:, own], gradients)
        is_better = is_live.all() & (allowed >= power) & gradients.any() & xp.isfinite(fitted.factor).all()
        normal, power = select(is_better, (fitted, allowed), (normal, power))
    normal, power = select(is_live.any(), (normal, power), (old.normal, old.power))
    size = size_at(1.0)
    settled = old.settled + ((old.power == 1) & (size >= least) & is_live.any())
    log_mean = logsumexp(tempered(1.0)) + peak - np.log(budget.draws).item()
    return _Tempering(normal, power, old.stages + 1, settled, log_mean, size)


def _by_moments(old: _Normal, z: Array, weights: Array, pace: Array) -> _Normal:
    """`z` are the points in the old normal's own units. A `pace` below 1 averages with that normal."""
    xp, size = namespace(z), namespace(z).maximum(effective_sizes(weights), 1)
    centre = matmul(z, weights)
    offsets = z - centre[:, None]
    variances, turn = each_matrix(xp.linalg.eigh, matmul(offsets * weights, offsets.T))
    trust = size / (size + len(z) / 2 + 2)
    variances = trust * variances + (1 - trust)
    deviations = shrunk(variances, xp.sqrt(xp.median(variances)), xp.sqrt(len(z) / size) / 2)
    deviations = xp.sqrt(pace * deviations**2 + 1 - pace)
    return _Normal(old.mean + matmul(old.factor, pace * centre), matmul(old.factor, turn * deviations))


def _by_gradients(old: _Normal, z: Array, gradients: Array) -> tuple[_Normal, Array]:
    """The normal that a quadratic fit gives, at the highest power to which its misfit does not matter."""
    xp, slopes = namespace(z), matmul(old.factor.T, gradients)
    offsets, rises = (part - part.mean(axis=1, keepdims=True) for part in (z, slopes))
    hessian = matmul(matmul(rises, offsets.T), each_matrix(xp.linalg.inv, matmul(offsets, offsets.T)))
    hessian = (hessian + hessian.T) / 2
    power = xp.minimum(
        safe_divide(1, xp.sqrt(squared_lengths(rises - matmul(hessian, offsets)).mean()), 1), 1
    )
    slope = power * (slopes.mean(axis=1) - matmul(hessian, z.mean(axis=1))) - matmul(old.mean, old.factor)
    precisions, turn = each_matrix(xp.linalg.eigh, matmul(old.factor.T, old.factor) - power * hessian)
    step = matmul(turn, matmul(slope, turn) / precisions)
    return _Normal(old.mean + matmul(old.factor, step), matmul(old.factor, turn / xp.sqrt(precisions))), power
