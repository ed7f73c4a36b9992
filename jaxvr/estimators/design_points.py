"""The most likely point of each failure region: its design point, the nearest to the origin."""

import numpy as np

from jaxvr._support.arrays import Array, repeat, top_indices
from jaxvr._support.linalg import matmul, safe_divide, squared_lengths, unit
from jaxvr.engine.problem import Problem
from jaxvr.tuning.look import Draws
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.plans import pilot_for
from jaxvr.tuning.targets import Event
from jaxvr.tuning.tuner import Tuning

_MOST_REGIONS, _CALLS_FOR_A_REGION = 16, 2000
_STEPS, _RAY_STEPS, _FIRST_STRIDE, _SHRINKAGE = 16, 6, 0.25, 0.6
_OVERSHOOT = 1e-3  # so that a step to the boundary ends inside the region
_JITTER = 1e-6  # in place of an exact zero, which no draw gives, and at which a walk by signs never ends
_SAME_REGION = 4.0  # a squared distance
_LEAST_SHARE = 1e-4


def design_points(problem: Problem, tuning: Tuning, n: int, chunk: int | None) -> tuple[Array, Array, int]:
    """The points as columns, and their regions' shares, largest first and then zeros; and the calls made."""
    search, pilot = tuning.search, pilot_for(problem.within(tuning.reach), chunk)
    count = min(max(n // _CALLS_FOR_A_REGION, 2), _MOST_REGIONS, len(search.masses))
    found = tune(
        _of_regions, count, pilot, search.target, search.proposal.means[1:], search.masses, search.last
    )
    return *found, count * _STEPS * (1 + pilot.has_gradient)


def _of_regions(
    count: int, pilot: Pilot, event: Event, means: Array, masses: Array, last: Draws
) -> tuple[Array, Array]:
    xp, fails, largest = pilot.xp, event.scores(last.values) > event.threshold, top_indices(masses, count)
    means, shares = means[largest].T, masses[largest] * fails.any()
    # A failure that was seen near each region stands in, should the descent go astray.
    distances = squared_lengths(last.points) - 1.8 * matmul(means.T, last.points)
    points = _descend(
        pilot, event, means, last.points[:, xp.argmin(xp.where(fails, distances, np.inf), axis=1)]
    )

    lengths = xp.where(shares > 0, squared_lengths(points), np.inf)
    gaps = lengths[:, None] + lengths - 2 * matmul(points.T, points)
    leaders = xp.argmin(xp.where(gaps < _SAME_REGION, lengths, np.inf), axis=1)
    pooled = matmul((leaders[leaders] == np.arange(count)[:, None]).astype(float), shares)
    order, pooled = top_indices(pooled, count), xp.where(pooled >= _LEAST_SHARE, pooled, 0)
    reach = pilot.problem.space.reach
    assert reach is not None
    return (xp.clip(points, -reach, reach) * (pooled > 0))[:, order], pooled[order]


def _descend(pilot: Pilot, event: Event, starts: Array, failures: Array) -> Array:
    """Bisect along each ray, then follow the gradient if there is one. Return the nearest failures met."""
    xp = pilot.xp

    def advance(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, best, stride = carry
        points = xp.where(points == 0, _JITTER * failures, points)
        values, gradients = pilot.values_and_gradients(points, xp.ones_like(points[:1]))
        scores = event.scores(values)
        fails = scores > event.threshold
        best = xp.where((fails & (squared_lengths(points) < squared_lengths(best)))[None], points, best)
        on_ray = points * xp.where(fails, 1 - stride, 1 + stride)[None]

        # The step of Hasofer, Lind, Rackwitz and Fiessler, halved along the boundary so that it settles.
        normals = unit(gradients)
        slopes, height = xp.sum(normals * gradients, axis=0), xp.sum(normals * points, axis=0)
        shortfall = safe_divide(event.threshold - scores, slopes, xp.inf)
        stepped = points / 2 + normals * (height / 2 + shortfall + _OVERSHOOT)[None]
        follows = (step >= _RAY_STEPS) & (xp.abs(shortfall) < 1)
        return xp.where(follows[None], stepped, on_ray), best, _SHRINKAGE * stride

    return repeat(_STEPS, advance, (starts, failures, xp.asarray(_FIRST_STRIDE)))[1]
