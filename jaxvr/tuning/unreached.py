"""The share of an answer that a shift does not reach: that of points whose weighted value is huge.

Particles start as wide draws, where any region is common, and are drawn in to their true scale by sequential
Monte Carlo (Del Moral, Doucet and Jasra, 2006). The share is the product of their mean weights. Unlike a
second shift, this works for any number of regions, and no worse in many dimensions.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, finite_or_zero, logsumexp, namespace, repeat_while, select
from jaxvr.proposals.shift import shift_log_weights
from jaxvr.tuning.pilot import Pilot

STEPS = 41  # they take turns to narrow the particles and to move them, and the last one narrows
_HUGE = 1e4  # times the mean. A run of as many draws seldom meets such a value
_NEAREST = 4.0  # deviations out, at which to expect a region, unless the shift is longer
_FIRST_DISTANCE = 1.0  # of such a region, in deviations of the first draws
_STRIDE = 1.15  # of a move, in units of the region's depth, which is about 1 / distance


class Unreached(NamedTuple):
    log_share: Array
    calls: Array


class _Particles(NamedTuple):
    normals: Array
    log_heights: Array  # of the tempered target, at the normals times the scale


class _State(NamedTuple):
    particles: _Particles
    log_share: Array
    step: Array


def anywhere(pilot: Pilot, shift: Array, log_means: Array, count: int) -> Unreached:
    """Measure the share with `count` particles. `log_means` are those of each output's size."""
    xp = pilot.xp
    distance = xp.maximum(xp.linalg.norm(shift), _NEAREST)

    def advance(old: _State) -> _State:
        # The region's distance in deviations grows so that each narrowing kills about the same share.
        progress = (old.step // 2) / (STEPS // 2)
        reach = xp.sqrt(_FIRST_DISTANCE**2 + progress * (distance**2 - _FIRST_DISTANCE**2))
        scale = distance / reach

        # Crank-Nicolson steps keep the normal law. The first is whole, and a narrowing has none.
        is_move = old.step % 2 == 1
        stride = xp.where(old.step == 0, 1, is_move * xp.minimum(_STRIDE / reach, 1))
        noise = pilot.normals(old.step, count, pilot.dim + 2, "unreached")
        normals = xp.sqrt(1 - stride**2) * old.particles.normals + stride * noise[2:]
        tried = _Particles(normals, _log_shares(pilot, scale * normals, shift, log_means) / scale**2)
        log_ratios = tried.log_heights - old.particles.log_heights

        log_uniforms = -(noise[0] ** 2 + noise[1] ** 2) / 2
        moved = select(log_ratios > log_uniforms, tried, old.particles)
        log_mean = logsumexp(log_ratios) - math.log(count)
        parents = _resampled(xp.exp(log_ratios - log_mean), xp.exp(log_uniforms[0]))
        narrowed = _Particles(normals[:, parents], tried.log_heights[parents])
        return _State(
            particles=select(is_move, moved, narrowed),
            log_share=old.log_share + xp.where(is_move, 0, log_mean),
            step=old.step + 1,
        )

    def is_running(state: _State) -> Array:
        return (state.step < STEPS) & (state.log_share > -np.inf)

    blank = _Particles(xp.zeros((pilot.dim, count)), xp.zeros(count))
    last = repeat_while(is_running, advance, _State(blank, xp.zeros(()), xp.zeros((), np.int32)))
    return Unreached(last.log_share, last.step * count)


def opposite(pilot: Pilot, shift: Array, log_means: Array, count: int) -> Unreached:
    """Measure only the part of the share that lies about −`shift`, with `count` draws that are not wide."""
    points = pilot.normals(0, count, purpose="unreached") - shift[:, None]
    log_terms = _log_shares(pilot, points, shift, log_means) + shift_log_weights(-shift, points)
    return Unreached(logsumexp(log_terms) - math.log(count), pilot.xp.asarray(count, np.int32))


def _log_shares(pilot: Pilot, points: Array, shift: Array, log_means: Array) -> Array:
    """Return the log of the largest output over its mean, where the shift makes that huge; and else −∞."""
    xp = pilot.xp
    values = finite_or_zero(pilot.values(points)[: pilot.outputs])
    # An output that the shift never hit has no mean to compare with, and an estimate flags it by itself.
    log_units = xp.where(log_means > -np.inf, log_means, np.inf)
    logs = xp.max(xp.log(abs(values)) - log_units[:, None], axis=0)
    return xp.where(logs + shift_log_weights(shift, points) > math.log(_HUGE), logs, -np.inf)


def _resampled(weights: Array, uniform: Array) -> Array:
    """Return each particle's parent, by systematic resampling."""
    xp = namespace(weights)
    ends = xp.cumsum(weights)
    places = (np.arange(len(weights)) + uniform) / len(weights) * ends[-1]
    return xp.minimum(xp.searchsorted(ends, places), len(weights) - 1)
