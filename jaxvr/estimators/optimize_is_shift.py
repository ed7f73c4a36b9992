"""`optimize_is_shift`: an importance shift, by gradient descent on the variance."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import (
    Array,
    branch,
    finite_or_zero,
    float_dtype,
    logsumexp,
    namespace,
    repeat,
    to_device,
)
from jaxvr._support.checks import check_count
from jaxvr._support.linalg import matmul, normalized, safe_divide, squared_lengths, unit
from jaxvr._support.pytree import pytree, replace
from jaxvr.descent import check_optimizer, descend, run, with_optimizer
from jaxvr.engine.external import takes_external
from jaxvr.engine.problem import Problem
from jaxvr.engine.schedule import Request
from jaxvr.estimators.stages import LEAST_DRAWS, MOST_DRAWS, STEPS_PER_STAGE, Stage, brief, in_stages
from jaxvr.proposals import Shift
from jaxvr.proposals.shift import shift_log_weights
from jaxvr.results import ADVICE, Count, Result, Status, flag
from jaxvr.tuning.look import NARROWEST, WIDEST
from jaxvr.tuning.memory import scaled
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.plans import tuned
from jaxvr.tuning.targets import Event, Mean
from jaxvr.tuning.tuner import Tuning

_STAGES, _STEPS_TO_THE_MEAN = 4, 4
_CLIPPED = 12  # weights in such a step, lest one draw decide it
_LEAST_SEARCH, _MOST_SEARCH = 8000, 30_000  # calls that the tuner is sized for
_SLOPE = 1e-3  # of the log second moment, below which the shift is within its sampling error
_NOISE = 0.35  # a stage's squared error times its effective draws, for each coordinate; found by simulation
_BEHIND = 3.0  # deviations behind the shift, where its draws hardly reach
_LEAST_TO_START, _LEAST_TO_END = 10, 5  # effective draws
_MATTERS = 0.02  # of the answer


@pytree
class ShiftFit(Result):
    """A tuned shift of the driving normals."""

    shift: Any
    """Shaped like the inputs."""
    variance_ratio: Any
    """Against plain Monte Carlo, measured on the last stage. It is shaped like the model's output."""
    history: Any
    """The shift after each stage, along a first axis. The last is `shift`."""
    stages: Array
    status: Array
    _calls: Count

    @property
    def proposal(self) -> Shift:
        """What to pass to `estimate`."""
        return Shift(self.shift)

    @property
    def n(self) -> Array:
        """The model calls made."""
        return self._calls.value()

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"ShiftFit(shift={self.shift!r})"
        ratio = brief(self.variance_ratio)
        return f"ShiftFit(shift={brief(self.shift)}, variance_ratio={ratio}){self._status_note()}"

    def _advice(self, status: Status) -> str:
        if status == Status.NO_HITS:
            return (
                "The model was zero on every pilot draw, however wide, so there was nothing to tune. Check "
                "that the event can happen, and pass a score that grows toward it."
            )
        return ADVICE[status]


@takes_external
def optimize_is_shift(
    key: Array,
    f: Callable[..., Any],
    inputs: Any,
    n: int | float = 10_000,
    *,
    args: tuple[Any, ...] = (),
    score: Callable[..., Any] | None = None,
    optimizer: Any = None,
) -> ShiftFit:
    """The shift δ of the driving normals under which importance sampling of `f` has the least variance.

    Each stage makes `n` draws at the current shift, and descends their empirical second moment in δ with
    `jax.grad` and `optimizer`: any optax optimiser, or by default L-BFGS, which needs no learning rate.
    `f` need not be differentiable. The stages start where the search of `auto_estimate` finds `f` to matter.
    That search can instead climb `score(x, *args)`, which should be positive where `f` is not zero.

    One shift serves one region. The fit is flagged if the search finds another that matters. Its draws
    are independent of those that `estimate` makes with the same key.

    >>> import jax, jaxvr
    >>> fit = jaxvr.optimize_is_shift(jax.random.key(0), lambda z: z[0] > 3.75, 1)
    >>> round(float(fit.shift[0]), 1)
    3.9
    """
    draws = check_count("n", n, LEAST_DRAWS, MOST_DRAWS)
    check_optimizer(optimizer)
    both = Problem.of(key, f, inputs, args, order=1, second=None if score is None else ("score", score))
    problem, zero = replace(both, controls=None), np.zeros((), float_dtype())
    request = Request(min(max(8 * draws, _LEAST_SEARCH), _MOST_SEARCH), None, 0.95)
    if both.controls is None:
        tuning = tuned(problem, Mean.of(problem.model.outputs.size, is_centred=False), request, races=False)
    elif both.controls.outputs.size == 1:
        tuning = tuned(replace(problem, model=both.controls), Event(zero), request, races=False)
    else:
        raise ValueError(f"score must return one number, but returns {both.controls.outputs.size}.")
    pilot = Pilot.of(problem, "shift", 512, wants_gradient=True)  # like the tuner's, whose program it reuses
    like = lambda *shape: jax.ShapeDtypeStruct(shape, float_dtype())
    minimize = with_optimizer(_minimize, optimizer, like(draws), like(pilot.dim, draws), like(pilot.dim))
    return to_device(tune(_fit, draws, pilot, tuning, minimize, points=draws))._warn()


def _minimize(optimizer: Any, log_terms: Array, points: Array, start: Array) -> Array:
    log_second_moment = lambda shift: logsumexp(log_terms + shift_log_weights(shift, points))
    return descend(log_second_moment, start, optimizer, STEPS_PER_STAGE, _SLOPE).params


def _fit(draws: int, pilot: Pilot, tuning: Tuning, minimize: Callable[..., Array]) -> ShiftFit:
    xp, space, outputs = pilot.xp, pilot.problem.space, pilot.problem.model.outputs
    is_lost = tuning.is_rare & (tuning.search.effective_draws() < _LEAST_TO_START)
    start = branch(is_lost, lambda: _toward_wide_hits(pilot, draws), lambda: tuning.shift)

    def improved(number: Array, old: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array, Array]:
        """The shift, with the effective draws behind it."""
        points = old[0][:, None] + pilot.normals(number, draws)
        log_weights = shift_log_weights(old[0], points)
        stage = Stage.of(pilot.values(points), log_weights)
        size = safe_divide(1, xp.sum(xp.exp(2 * (stage.log_terms + log_weights))))
        found = run(minimize, xp.where(size > 0, stage.log_terms, 0), points, old[0])
        # The first stage may be far off, so the average over stages leaves it out.
        total = size + old[1] * (number > 1)
        pooled = old[0] + safe_divide(size, total) * (found - old[0])
        return (
            (_denoised(pooled, start, safe_divide(_NOISE * pilot.dim, total)), total),
            stage.ratios,
            stage.status,
        )

    (history, sizes), ratios, status = in_stages(improved, (start, xp.zeros(())), outputs.size, _STAGES, xp)
    # Where the mean dwarfs the spread, the least error in a shift does harm.
    helps = tuning.is_rare | (xp.mean(1 / xp.maximum(ratios[-1], 1e-30)) < 1)
    shift = history[-1] * helps
    missed, is_found = _left_behind(tuning, shift)
    is_astray = is_found & (status & np.int32(Status.NO_HITS | Status.FEW_HITS) != 0)
    status = xp.where(is_astray, status & np.int32(Status.NON_FINITE), status)
    status |= flag(Status.MISSED_REGION, is_astray | ((missed > _MATTERS) & ~is_lost))
    status |= flag(Status.NOT_CONVERGED, (status == 0) & (sizes[-1] < _LEAST_TO_END))
    return ShiftFit(
        shift=space.unflatten(shift),
        variance_ratio=outputs.unflatten(xp.where(helps, ratios[-1], 1)),
        history=space.unflatten(xp.vstack([history[:-1], shift])),
        stages=np.array(_STAGES, np.int32),
        status=status | flag(Status.BAD_PARAMETER, ~pilot.problem.is_valid()),
        _calls=Count.of(tuning.calls)
        + Count.of((_STAGES + (1 + _STEPS_TO_THE_MEAN) * is_lost.astype(np.int32)) * draws),
    )


def _toward_wide_hits(pilot: Pilot, draws: int) -> Array:
    """From the near edge of wide draws' hits to their mean, where chains are too slow: in many dimensions."""
    xp, scales = pilot.xp, np.geomspace(NARROWEST, WIDEST, draws)
    points = pilot.normals(0, draws, purpose="wide") * scales
    is_hit = finite_or_zero(pilot.values(points)).any(axis=0)
    direction = unit(matmul(points, is_hit / scales**2))
    heights = xp.sort(xp.where(is_hit, matmul(direction, points), np.inf))

    def to_the_mean(step: Array, shift: Array) -> Array:
        points = shift[:, None] + pilot.normals(1 + step, draws, purpose="wide")
        logs = xp.log(xp.abs(finite_or_zero(pilot.values(points))).sum(axis=0))
        logs += shift_log_weights(shift, points)
        weights = normalized(scaled(xp.minimum(logs, xp.sort(logs)[-_CLIPPED])))
        return xp.where(weights.any(), matmul(points, weights), shift)

    return repeat(_STEPS_TO_THE_MEAN, to_the_mean, direction * finite_or_zero(heights[is_hit.sum() // 4]))


def _denoised(shift: Array, start: Array, noise: Array) -> Array:
    """Its part along `start`, plus what stands out of the noise across that, by James and Stein's rule."""
    xp, direction = namespace(shift), unit(start)
    along = direction * matmul(direction, shift)
    across = squared_lengths(shift - along)
    stands_out = across > noise * (1.5 + 8 / math.sqrt(len(shift)))  # over five deviations of a chi-square
    return along + xp.where(stands_out, 1 - safe_divide(noise, across), 0) * (shift - along)


def _left_behind(tuning: Tuning, shift: Array) -> tuple[Array, Array]:
    """The share of the answer that lies where the shift hardly reaches; and whether the search found any."""
    xp, target, (points, values, log_weights) = namespace(shift), tuning.search.target, tuning.search.last
    logs, length = target.log_factors(target.scores(values)) + log_weights, xp.linalg.norm(shift)
    is_behind, log_total = matmul(shift, points) < length * (length - _BEHIND), logsumexp(logs)
    return xp.exp(logsumexp(logs, where=is_behind) - log_total) * tuning.is_rare, log_total > -np.inf
