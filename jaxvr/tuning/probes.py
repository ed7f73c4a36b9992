"""Looking in the tails for a rare large value, which evenly spread points would call solved without seeing.

A probe is a plain draw whose part along one direction is replaced by a long step. Its weight stays sensible
in any dimension. The directions are the coordinates, and those in which wide draws gave extreme values. What
the probes find beyond the range of a run's own values is what that run has left out.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace, top_indices
from jaxvr._support.linalg import matmul, unit
from jaxvr.engine.stopping import wanted_half_width
from jaxvr.moments.summary import Record, Summary
from jaxvr.proposals.shift import shift_log_weights
from jaxvr.results import Status, flag
from jaxvr.tuning.pilot import Pilot

STAGES = 3
_WIDTH = 2.5  # of the wide draws: a half-space at 4.5 deviations gets 3.6% of them
_NEAREST, _FARTHEST = 3.0, 6.0  # of a step. A run sees what is nearer, and its normals end at 6.3
_EXTREME_SHARE = 1 / 32
_POWER_STEPS = 4
_FLUKES = 1  # probes that are passed over, since one can land beyond the range by luck, with a large weight
_ALLOWANCE = 2.0  # times what the probes show, for their own error
_SHARE_OF_TOLERANCE = 0.25  # below which what is unseen only widens the interval


class Probes(NamedTuple):
    values: Array  # (outputs then controls, probes)
    weights: Array  # each probe's part of the inputs' probability
    ratios: Array  # the weight that the run would give to a draw there
    points: Array


def probe_tails(pilot: Pilot, count: int, shift: Array) -> Probes:
    """From `STAGES` times `count` calls, for a run that has this shift."""
    xp, dim = pilot.xp, pilot.dim
    wide = xp.clip(_WIDTH * pilot.coarse_normals(0, count, "probes"), -_FARTHEST, _FARTHEST)
    learnt = _toward_extremes(pilot, wide, pilot.values(wide))
    # Half the probes go along the coordinates, a quarter along those directions, and the rest along better.
    axes = (xp.arange(count) + (pilot.uniforms(0, 1, 1, "probes")[0] * 2 * dim).astype(np.int32)) % (2 * dim)
    along_axes = (xp.arange(dim)[:, None] == axes // 2) * xp.where(axes % 2 == 0, 1.0, -1.0)
    spread = lambda directions: directions[:, np.arange(count // 2) % directions.shape[1]]
    first = _stepped(pilot, 1, spread(learnt))
    first_values = pilot.values(first)
    better = _toward_extremes(pilot, first, first_values)
    rest = xp.hstack([_stepped(pilot, 2, spread(better)), _stepped(pilot, 3, along_axes)])
    points, values = xp.hstack([first, rest]), xp.hstack([first_values, pilot.values(rest)])

    log_densities = [
        _log_density(xp.abs(points)) - math.log(2 * 2),
        _log_density(matmul(xp.hstack([learnt, better]).T, points)) - math.log(2),
    ]
    weights = xp.exp(-xp.logaddexp(*log_densities)) / (2 * count)
    is_usable = xp.isfinite(values).all(axis=0) & xp.isfinite(weights)  # a solver may fail this far out
    ratios = xp.exp(xp.clip(shift_log_weights(shift, points), -60, 60))
    return Probes(xp.where(is_usable, values, 0), xp.where(is_usable, weights, 0), ratios, points)


def review(
    probes: Probes, tolerance: tuple[Array, Array] | None, summary: Summary, record: Record
) -> Summary:
    """Widen each interval by what the run has not seen, and flag it where that is the larger part."""
    xp, outputs, (lowest, highest) = namespace(summary), len(summary.value), record.tally.range()
    over = xp.maximum(probes.values - highest[:, None] / probes.ratios, 0)
    under = xp.maximum(lowest[:, None] / probes.ratios - probes.values, 0)
    fit, explained = summary.diagnostics.controls, 0
    if fit is not None:  # a control that goes out of its range there takes that much along
        explained = matmul(xp.abs(fit.coefficients), (over + under)[outputs:])

    def unseen(excess: Array) -> Array:
        terms = xp.nan_to_num(xp.maximum(excess[:outputs] - explained, 0) * probes.weights)
        return xp.maximum(terms.sum(axis=1) - _FLUKES * terms.max(axis=1), 0)

    is_judged = summary.flags & int(Status.NO_HITS | Status.NON_FINITE) == 0
    below, above = (xp.where(is_judged, unseen(excess), 0) for excess in (under, over))
    wanted = wanted_half_width(summary, tolerance)
    is_missed = below + above > xp.maximum((summary.high - summary.low) / 2, _SHARE_OF_TOLERANCE * wanted)
    return summary._replace(
        low=summary.low - _ALLOWANCE * below,
        high=summary.high + _ALLOWANCE * above,
        flags=summary.flags | flag(Status.MISSED_REGION, is_missed),
    )


def _toward_extremes(pilot: Pilot, points: Array, values: Array) -> Array:
    """Both ways along the axis of the points with the highest values, and of those with the lowest."""
    xp, own = pilot.xp, values[: pilot.outputs]
    own = xp.where(xp.isfinite(own), own, 0)
    standard = unit(own - own.mean(axis=1, keepdims=True), axis=1)
    directions = []
    for merit in (standard.max(axis=0), -standard.min(axis=0)):
        chosen = top_indices(merit, max(int(_EXTREME_SHARE * len(merit)), 2))
        extremes = points[:, chosen] * merit[chosen]
        # Their mean cancels if they lie on both sides, and their principal axis is noisier if they do not.
        axis = mean = unit(extremes.sum(axis=1))
        for _ in range(_POWER_STEPS):
            axis = unit(matmul(extremes, matmul(axis, extremes)))
        directions += [mean, axis * xp.where(xp.sum(axis * mean) > 0, -1, 1)]
    stacked = xp.stack(directions, axis=1)
    return xp.where(stacked.any(axis=0), stacked, pilot.dim**-0.5)


def _stepped(pilot: Pilot, stage: int, directions: Array) -> Array:
    count = directions.shape[1]
    z = pilot.coarse_normals(stage, count, "probes")
    steps = _NEAREST + (_FARTHEST - _NEAREST) * pilot.uniforms(stage, count, 1, "steps")[0]
    return z + directions * (steps - (directions * z).sum(axis=0))


def _log_density(lengths: Array) -> Array:
    """Over the inputs' density, for a step along one of the directions that give these lengths."""
    xp, is_step = namespace(lengths), (lengths >= _NEAREST) & (lengths <= _FARTHEST)
    constant = math.log(2 * math.pi) / 2 - math.log((_FARTHEST - _NEAREST) * len(lengths))
    return xp.log(xp.exp((lengths * is_step) ** 2 / 2).sum(axis=0, where=is_step)) + constant
