"""The search for an importance shift: one loop of draws, each followed by a descent of their second moment.

The best proposal is proportional to |f|·p. At a temperature T the search aims at (|f|·p)^(1/T) in its place,
with draws from N(δ, T). That target lies in the same place, but is √T times as wide, so a rare event is
common in it. T follows the squared error of δ: the draws are as wide as the shift is in doubt.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, finite_or_zero, logsumexp, namespace, scan, select, top_indices
from jaxvr._support.linalg import matmul, safe_divide
from jaxvr.descent import descend, run, spectral_steps
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.second_moment import STEPS_PER_STAGE, log_sizes_of, variance_ratios

_FEWEST_STAGES, _MOST_STAGES = 4, 16
_DRAWS_WORTH_A_STAGE = 100
_HOTTEST = 64.0  # soon after 8 deviations, tail probabilities underflow in float32
_HEATING = 8.0  # of the temperature, after a stage with no hit
_COOLING = 4.0  # the most in one stage
_LEAST_POWER = 0.25
_STEP_ERROR = 0.5  # of a step's length, since its objective only approximates the true one
_ELITE_SHARE = 1 / 16  # of the draws. While fewer hit, those with the best scores count as hits
_SETTLED = 0.2  # of a step's sampling error, below which the slope ends a descent
_LEAST_SLOPE = 1e-4
_DEFAULT_STEPS = 20


class Layout(NamedTuple):
    """How a search's draws are divided."""

    stages: int
    pairs: int  # of antithetic draws, in each stage
    hottest: float

    @staticmethod
    def of(draws: int, may_widen: bool) -> "Layout":
        """Return a layout of at most so many `draws`."""
        stages = min(max(draws // _DRAWS_WORTH_A_STAGE, _FEWEST_STAGES), _MOST_STAGES)
        return Layout(stages=stages, pairs=draws // stages // 2, hottest=_HOTTEST if may_widen else 1.0)


class Guess(NamedTuple):
    """What a search knows between two stages."""

    shift: Array
    error: Array  # the expected squared distance from the best shift
    temperature: Array  # of the next stage


class Stage(NamedTuple):
    """What one stage found. Its means and ratios are those of `f` only at a temperature of 1."""

    guess: Guess  # after its descent
    hits: Array
    has_seen_hits: Array  # in this stage or an earlier one
    log_means: Array  # of each output's size
    variance_ratios: Array  # for each output
    is_finite: Array


def search(layout: Layout, pilot: Pilot, start: Array, minimize: Callable[..., Any]) -> tuple[Stage, Array]:
    """Run every stage. Return the last, and the shift after each along a first axis.

    A score is the pilot's control. `minimize` is `least_second_moment` with its optimiser.
    """
    xp = pilot.xp

    def advance(old: Stage, number: Array) -> tuple[Stage, Array]:
        # The search ends at a temperature of 1, where its weights are the true ones.
        hottest = xp.minimum(_COOLING ** (layout.stages - 1.0 - number), layout.hottest)
        guess = old.guess._replace(temperature=xp.minimum(old.guess.temperature, hottest))
        new = _stage(pilot, guess, pilot.normals(number, layout.pairs), minimize)
        return new._replace(has_seen_hits=old.has_seen_hits | new.has_seen_hits), new.guess.shift

    before_any = Stage(
        guess=Guess(shift=start, error=xp.asarray(_HOTTEST), temperature=xp.ones(())),
        hits=xp.zeros((), np.int32),
        has_seen_hits=xp.array(False),
        log_means=xp.zeros(pilot.outputs),
        variance_ratios=xp.ones(pilot.outputs),
        is_finite=xp.array(True),
    )
    return scan(advance, before_any, xp.arange(layout.stages))


def _stage(pilot: Pilot, guess: Guess, normals: Array, minimize: Callable[..., Any]) -> Stage:
    """Draw at ±`normals` about the guess, and improve it."""
    xp = pilot.xp
    width = xp.sqrt(guess.temperature)
    rows = pilot.values(guess.shift[:, None] + width * _mirrored(normals))
    log_weights = -width * _mirrored(matmul(guess.shift, normals)) - xp.sum(guess.shift**2) / 2

    outputs = rows[: pilot.outputs]
    values = finite_or_zero(outputs)
    log_sizes, log_masses = log_sizes_of(values, log_weights, guess.temperature)
    hits = xp.sum(log_sizes > -np.inf)
    if len(rows) > pilot.outputs:
        log_sizes = _led_by_score(log_sizes, hits, rows[-1])
    return Stage(
        guess=_improved(guess, normals, (log_sizes + log_weights) / guess.temperature, minimize),
        hits=hits,
        has_seen_hits=hits > 0,
        log_means=log_masses - math.log(len(log_weights)),
        variance_ratios=variance_ratios(values, log_weights),
        is_finite=xp.isfinite(outputs).all(),
    )


def _led_by_score(log_sizes: Array, hits: Array, scores: Array) -> Array:
    """While few draws hit, count the best scores as hits, as in the cross-entropy method."""
    xp = namespace(scores)
    elite = math.ceil(_ELITE_SHARE * len(scores))
    scores = xp.where(xp.isnan(scores), -np.inf, scores)
    level = scores[top_indices(scores, elite + 1)[-1]]
    is_elite = (scores > level) | (log_sizes > -np.inf)
    return xp.where(hits < elite, xp.where(is_elite, 0, -np.inf), log_sizes)


def _improved(guess: Guess, normals: Array, log_terms: Array, minimize: Callable[..., Any]) -> Guess:
    """Step toward the least second moment of a stage's draws, whose tempered log |f|·p/q are `log_terms`."""
    xp = namespace(normals, log_terms)
    peak = log_terms.max()
    has_hits = peak > -np.inf
    log_terms = xp.where(has_hits, log_terms - peak, 0)

    # An error e costs a factor exp(4·power²·e) in effective draws, so a doubtful shift gets a lower power.
    power = xp.clip(1 / xp.sqrt(1 + 4 * guess.error / guess.temperature), _LEAST_POWER, 1)
    weights = xp.exp(2 * power * log_terms).reshape(2, -1)
    noise = len(normals) * xp.sum((weights[0] - weights[1]) ** 2) / (xp.sum(weights) * (1 + power)) ** 2
    step, slope = run(minimize, log_terms, normals, power, _SETTLED * xp.sqrt(noise) + _LEAST_SLOPE)

    # Kalman's gain weighs the step against the guess. A step far beyond the noise shows a larger error.
    length = xp.sum(step**2)
    prior = xp.maximum(guess.error / guess.temperature, length - 2 * noise)
    gain = safe_divide(prior, prior + noise, 1)
    error = guess.temperature * (gain * noise + (_STEP_ERROR * gain) ** 2 * length + slope**2)
    moved = Guess(
        shift=guess.shift + gain * xp.sqrt(guess.temperature) * step,
        error=error,
        temperature=xp.maximum(xp.maximum(error, guess.temperature / _COOLING), 1),
    )
    # If even the hottest draws miss, the region may be small rather than far, so the heating starts again.
    hotter = xp.where(guess.temperature < _HOTTEST, _HEATING * guess.temperature, 2)
    return select(has_hits, moved, guess._replace(temperature=hotter))


def least_second_moment(
    optimizer: Any, log_terms: Array, normals: Array, power: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Return the step that minimises the second moment of draws at ±`normals`, and the slope that is left.

    The objective is convex, and its curvature is at least 1, so that slope bounds the step's own error.
    """

    def log_second_moment(step: Array) -> Array:
        log_squares = 2 * log_terms - _mirrored(matmul(step, normals))
        return jnp.sum(step**2) / 2 + logsumexp(power * log_squares) / power

    steps = _DEFAULT_STEPS if optimizer is None else STEPS_PER_STAGE
    optimizer = spectral_steps(first=0.5, longest=1.0) if optimizer is None else optimizer
    descent = descend(log_second_moment, jnp.zeros(len(normals)), optimizer, steps, tolerance)
    return descent.params, descent.slope


def _mirrored(rows: Array) -> Array:
    """Extend a linear function of the normals to their antithetic partners."""
    return namespace(rows).concatenate([rows, -rows], axis=-1)
