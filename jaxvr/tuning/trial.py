"""Trying candidate plans on a few small scrambles."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxvr._support.arrays import Array, assign, finite_or_zero, float_dtype, namespace, repeat_while
from jaxvr._support.linalg import matmul, safe_divide
from jaxvr._support.threefry import for_purpose
from jaxvr.controls.whitening import pseudo_inverse
from jaxvr.engine.stopping import FASTEST_RATE
from jaxvr.proposals.shift import shift_log_weights
from jaxvr.samplers import Block
from jaxvr.samplers.rotations import Rotation
from jaxvr.samplers.sobol import coarse_sobol_normals
from jaxvr.tuning.pilot import Pilot

SCRAMBLES = 8
_MOST_FORESEEN_GROWTH = 32
_MARGIN = 6  # on the likely calls: both errors are noisy, and a round is cut down to a power of two
_UNSEEN = 10.0  # the relative variance charged for an output with no hits
_MEDIAN_DEVIATION = 0.6745  # of a standard normal


class Trial(NamedTuple):
    """How a candidate fared. Variances are between scrambles, for one draw, over the squared magnitude."""

    variance: Array  # summed over the outputs
    usual_variance: Array  # of each, as most scrambles have it; a lucky hit of a rare loss is left out
    magnitudes: Array
    lowest: Array  # of the weighted values, as most scrambles have it
    highest: Array
    calls: Array


def trials(
    pilot: Pilot, rotation: Array, rotates: Array, shifts: Array, size: int, needed: Callable[[Array], Array]
) -> tuple[Trial, Array, Array, Array]:
    """Of each candidate, along a first axis: its trial and its first output. Then the count and the points.

    Candidate i has the shift `shifts[i]`, and takes the rotated points if `rotates[i]`. All share their
    scrambles of `size` points, so that luck favours none. `needed` says how many to try, from the least
    variance so far. The rest keep an infinite one.
    """
    xp, z = pilot.xp, trial_normals(pilot, "", size, pilot.dim)
    both = xp.stack([z, Rotation.of(rotation.astype(z.dtype), pilot.dim).apply(z)])

    def try_one(state: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
        done, candidate = state[:2], state[2]
        shift = shifts[candidate]
        points = both[rotates[candidate].astype(np.int32)] + shift[:, None]
        new = trial_of(pilot, points, shift_log_weights(shift, points))
        return *jax.tree.map(lambda table, row: assign(table, candidate, row), done, new), candidate + 1

    zeros = xp.zeros((len(shifts), pilot.outputs))
    blank = Trial(xp.full(len(shifts), np.inf), zeros, zeros, zeros, zeros, xp.zeros(len(shifts)))
    first = (blank, xp.zeros((len(shifts), z.shape[1])), xp.zeros((), np.int32))
    return *repeat_while(lambda state: state[2] < needed(state[0].variance.min()), try_one, first), both


def trial_normals(pilot: Pilot, purpose: str, size: int, dim: int) -> Array:
    key_data, streams = for_purpose(pilot.key_data, f"trial {purpose}"), np.arange(SCRAMBLES)[:, None, None]
    return coarse_sobol_normals(Block(key_data, streams, 0, size, dim)).astype(float_dtype(), copy=False)


def trial_of(pilot: Pilot, points: Array, log_weights: Array) -> tuple[Trial, Array]:
    """From points that lie scramble after scramble. Also the first output at each."""
    values = pilot.values(points)
    y = finite_or_zero(values * pilot.xp.exp(log_weights))
    return _trial(y.reshape(len(y), SCRAMBLES, -1), pilot.outputs), values[0]


def _trial(y: Array, outputs: int) -> Trial:
    """`y` has the axes (outputs then controls, scrambles, points)."""
    xp = namespace(y)
    magnitudes = xp.mean(xp.abs(y), axis=(1, 2))
    units = safe_divide(1, magnitudes)[:, None]
    means = y.mean(axis=2)
    errors = (means - means.mean(axis=1, keepdims=True)) * units
    variances = xp.mean(errors[:outputs] ** 2, axis=1)
    if len(y) > outputs:
        own, controls = xp.split(
            (y.reshape(len(y), -1) - means.mean(axis=1, keepdims=True)) * units, [outputs]
        )
        covariance = matmul(controls, controls.T)
        beta = matmul(matmul(own, controls.T), pseudo_inverse(covariance, xp.diag(covariance) > 0)[0])
        residuals = errors[:outputs] - matmul(beta, errors[outputs:])
        variances = xp.minimum(variances, xp.mean(residuals**2, axis=1))
    middle = lambda rows: xp.sort(rows[:outputs], axis=1)[:, SCRAMBLES // 2]
    size, usual = y.shape[2], middle(abs(errors[:outputs] - middle(errors)[:, None])) / _MEDIAN_DEVIATION
    variance = xp.sum(xp.where(magnitudes[:outputs] > 0, variances, _UNSEEN))
    ends = middle(y.min(axis=2)), middle(y.max(axis=2))
    return Trial(size * variance, size * usual**2, magnitudes[:outputs], *ends, xp.asarray(SCRAMBLES * size))


def likely_calls(trial: Trial, tolerance: tuple[Array, Array] | None) -> float:
    """That a run needs to meet the tolerance, if its variance falls no faster than plain Monte Carlo's."""
    if tolerance is None:
        return np.inf
    wanted = np.maximum(tolerance[0], safe_divide(tolerance[1], trial.magnitudes, np.inf)) / 2
    return float(np.max(safe_divide(np.minimum(trial.variance, trial.usual_variance), wanted**2)))


def opening_calls(trial: Trial, tolerance: tuple[Array, Array] | None, cheap: int) -> int:
    """For a first round: those that even the fastest convergence needs, or enough to make it the last.

    The second is a guess, and is held to the `cheap` calls that cost less than a further round would.
    """
    likely = np.nan_to_num(likely_calls(trial, tolerance), posinf=0)
    least = trial.calls * min((likely / trial.calls) ** (0.5 / FASTEST_RATE), _MOST_FORESEEN_GROWTH)
    return int(max(least, min(_MARGIN * likely, cheap)))
