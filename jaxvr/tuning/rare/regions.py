"""The most likely point of each failure region: its design point, the nearest to the origin."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, repeat, top_indices
from jaxvr._support.linalg import matmul, safe_divide, squared_lengths, unit
from jaxvr.tuning.rare.budget import DESCENT_STEPS
from jaxvr.tuning.rare.event import Event
from jaxvr.tuning.rare.refine import Fit

_RAY_STEPS, _FIRST_STRIDE, _SHRINKAGE = 6, 0.25, 0.6
_OVERSHOOT = 1e-3  # so that a step to the boundary ends inside the region
_JITTER = 1e-6  # in place of an exact zero, which no draw gives, and at which a walk by signs never ends
_SAME_REGION = 4.0  # a squared distance
_LEAST_SHARE = 1e-4


class Regions(NamedTuple):
    """Ordered by share. Spare places have a share of zero."""

    points: Array
    shares: Array


def find_regions(event: Event, fit: Fit) -> Regions:
    xp, sample, components = event.pilot.xp, fit.sample, fit.components
    padded = xp.pad(components.shares, (0, event.budget.regions))  # there may be fewer components
    largest = top_indices(padded, event.budget.regions)
    shares, chosen = padded[largest], xp.minimum(largest, len(components.shares) - 1)
    means = components.means[chosen].T
    # Start from failures already seen, so that the answer fails even if the descent goes astray.
    distances = squared_lengths(sample.points)[None] - matmul(means.T, sample.points)
    is_own = sample.fails[None] & (sample.members[chosen] > 0.1)
    seen = sample.points[
        :, xp.argmin(xp.where(is_own, distances, xp.where(sample.fails, 1e30, xp.inf)[None]), axis=1)
    ]
    points = _descend(event, means, seen)

    lengths = xp.where(shares > 0, squared_lengths(points), xp.inf)
    gaps = lengths[:, None] + lengths[None] - 2 * matmul(points.T, points)
    leaders = xp.argmin(xp.where(gaps < _SAME_REGION, lengths[None], xp.inf), axis=1)
    pooled = matmul(leaders[leaders][None] == np.arange(len(shares))[:, None], shares)
    order = top_indices(pooled, len(shares))
    return Regions(points[:, order], xp.where(pooled >= _LEAST_SHARE, pooled, 0)[order])


def _descend(event: Event, starts: Array, failures: Array) -> Array:
    """Bisect along each ray, then follow the gradient if there is one. Return the nearest failures met."""

    xp = event.pilot.xp

    def advance(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, best, stride = carry
        points = xp.where(points == 0, _JITTER * failures, points)
        scores, gradients = event.scores_and_gradients(points)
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

    return repeat(DESCENT_STEPS, advance, (starts, failures, _FIRST_STRIDE))[1]
