"""A law of its own for each coordinate, as one more component of a mixture.

Many defaults, a parallel system or a small box bend every input a little, or cut it off at an edge. No normal
fits those, and its small misfits multiply over the coordinates.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np

from jaxvr._support.arrays import Array, branch, float_dtype, namespace, repeat
from jaxvr._support.pytree import pytree, replace
from jaxvr.proposals.mixture import Mixture
from jaxvr.samplers.normals import normal_cdf

BINS, WIDTH = 160, 1 / 8
_REACH = BINS * WIDTH / 2


class Tilt(NamedTuple):
    """A histogram for each coordinate, as in VEGAS (Lepage, 1978). Within a bin it slopes as the normal does.

    Points are columns. It gives no weight beyond ±10, so it needs other components beside it.
    """

    edges: Array  # (coordinates, BINS + 1): the probability below each
    log_heights: Array  # (coordinates, BINS): of the density at each centre, times √(2π)

    @staticmethod
    def of(masses: Array) -> "Tilt":
        xp = namespace(masses)
        edges = xp.pad(xp.cumsum(masses, axis=1), ((0, 0), (1, 0)))
        areas = 2 * np.sinh(centres_of() * WIDTH / 2) / centres_of()  # of exp(−centre · offset) over a bin
        log_heights = xp.log(masses / edges[:, -1:]) + (math.log(2 * math.pi) / 2 - np.log(areas))
        return Tilt(edges / edges[:, -1:], log_heights)

    def place(self, z: Array) -> Array:
        xp, steps = namespace(self, z), BINS.bit_length()
        u = xp.minimum(normal_cdf(z), 1 - np.finfo(float_dtype()).eps)

        def halve(step: Array, bins: Array) -> Array:
            further = xp.minimum(bins + (1 << (steps - 1 - step)), BINS - 1)
            return xp.where(_at(self.edges, further) <= u, further, bins)

        bins = repeat(steps, halve, xp.zeros(z.shape, np.int32))
        low, centres = _at(self.edges, bins), centres_of(bins)
        shares = xp.clip((u - low) / (_at(self.edges, bins + 1) - low), 1e-5, 1 - 1e-5)  # within the bin
        return centres - WIDTH / 2 - xp.log1p(shares * xp.expm1(-WIDTH * centres)) / centres

    def log_ratio(self, points: Array) -> Array:
        """The log of its density over the standard normal's."""
        xp, bins = namespace(self, points), bins_of(points)
        centres = centres_of(bins)
        logs = _at(self.log_heights, bins) + (centres**2 + (points - centres) ** 2) / 2
        return xp.sum(xp.where(abs(points) < _REACH, logs, -np.inf), axis=0)


def bins_of(points: Array) -> Array:
    return namespace(points).clip((points + _REACH) / WIDTH, 0, BINS - 1).astype(np.int32)


def centres_of(bins: Array = None) -> Array:
    """By default, of them all."""
    return WIDTH * ((np.arange(BINS) if bins is None else bins) - (BINS - 1) / 2)


def _at(table: Array, columns: Array) -> Array:
    """From each row of a table, its entries in that row of `columns`."""
    xp, starts = namespace(table, columns), np.arange(0, table.size, table.shape[1], dtype=np.int32)[:, None]
    return xp.take(xp.ravel(table), starts + columns, mode="clip")


@pytree
class TiltedMixture(Mixture):
    """A `Mixture` that leaves a share of its draws to a tilt of each input."""

    tilt: Tilt = dataclasses.field(kw_only=True)
    tilt_share: Array = dataclasses.field(kw_only=True)

    @staticmethod
    def of(mixture: Mixture, tilt: Tilt, share: Array) -> "TiltedMixture":
        return replace(object.__new__(TiltedMixture), **vars(mixture), tilt=tilt, tilt_share=share)

    def _shares(self) -> Array:
        return namespace(self).append(self.weights * (1 - self.tilt_share), self.tilt_share)

    def _without_spares(self) -> Self:
        return replace(Mixture._without_spares(replace(self, tilt=None)), tilt=self.tilt)

    def _place(self, chosen: Array, z: Array) -> Array:
        xp, own = namespace(self, z), super()._place(chosen, z)
        both = lambda: xp.where(chosen == len(self.weights), self.tilt.place(z), own)
        return branch(xp.asarray(self.tilt_share > 0), both, lambda: own)

    def _log_terms(self, points: Array) -> Array:
        xp, share = namespace(self, points), self.tilt_share
        last = branch(xp.asarray(share > 0), lambda: self.tilt.log_ratio(points), lambda: 0 * points[0])
        return xp.vstack([super()._log_terms(points) + xp.log1p(-share), last + xp.log(share)])
