"""The most likely point of each failure region: its design point, the nearest to the origin."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.linalg import matmul, safe_divide, unit
from jaxvr.tuning.rare.budget import DESCENT_STEPS
from jaxvr.tuning.rare.event import Event, squared_lengths
from jaxvr.tuning.rare.refine import Fit

_RAY_STEPS = 6
_OVERSHOOT = 1e-3  # so that a step to the boundary ends inside the region
_SAME_REGION = 4.0  # a squared distance
_LEAST_SHARE = 1e-4


class Regions(NamedTuple):
    """Ordered by share. Spare places have a share of zero."""

    points: Array
    shares: Array
    nans: Array


def find_regions(event: Event, fit: Fit) -> Regions:
    sample, components = fit.sample, fit.components
    shares, chosen = lax.top_k(components.shares, event.budget.regions)
    means = components.means[chosen].T
    # Start from failures already seen, so that the answer fails even if the descent goes astray.
    distances = squared_lengths(sample.points)[None] - matmul(means.T, sample.points)
    is_own = sample.fails[None] & (sample.members[chosen] > 0.1)
    seen = sample.points[
        :, jnp.argmin(jnp.where(is_own, distances, jnp.where(sample.fails, 1e30, jnp.inf)[None]), axis=1)
    ]
    points, nans = _descend(event, means, seen)

    lengths = jnp.where(shares > 0, squared_lengths(points), jnp.inf)
    gaps = lengths[:, None] + lengths[None] - 2 * matmul(points.T, points)
    leaders = jnp.argmin(jnp.where(gaps < _SAME_REGION, lengths[None], jnp.inf), axis=1)
    pooled = matmul(leaders[leaders][None] == np.arange(len(shares))[:, None], shares)
    shares, order = lax.top_k(jnp.where(pooled >= _LEAST_SHARE, pooled, 0), len(shares))
    return Regions(points[:, order], shares, nans)


def _descend(event: Event, starts: Array, failures: Array) -> tuple[Array, Array]:
    """Bisect along each ray, then follow the gradient if there is one. Return the nearest failures met."""

    def advance(step: Array, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        points, best, nans, stride = carry
        scores, new_nans, gradients = event.scores_and_gradients(points)
        fails = scores > event.threshold
        best = jnp.where((fails & (squared_lengths(points) < squared_lengths(best)))[None], points, best)
        on_ray = points * jnp.where(fails, 1 - stride, 1 + stride)[None]

        # The step of Hasofer, Lind, Rackwitz and Fiessler, halved along the boundary so that it settles.
        normals = unit(gradients)
        slopes, height = jnp.sum(normals * gradients, axis=0), jnp.sum(normals * points, axis=0)
        shortfall = safe_divide(event.threshold - scores, slopes, jnp.inf)
        stepped = points / 2 + normals * (height / 2 + shortfall + _OVERSHOOT)[None]
        follows = (step >= _RAY_STEPS) & (jnp.abs(shortfall) < 1)
        return jnp.where(follows[None], stepped, on_ray), best, nans + new_nans, 0.6 * stride

    start = (starts, failures, np.int32(0), jnp.asarray(0.25, starts.dtype))
    return lax.fori_loop(0, DESCENT_STEPS, advance, start)[1:3]
