"""Fitting a tilt to each input, by the cross-entropy method (Rubinstein, 1997).

A few hundred points cannot fix hundreds of histograms, and their noise would multiply. So coordinates that
look alike share their points, and each histogram is shrunk toward a normal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace, repeat, select, softmax
from jaxvr._support.linalg import matmul, normalized, safe_divide
from jaxvr.proposals.tilt import BINS, WIDTH, Tilt, bins_of, centres_of
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.rare.shapes import capped, effective_sizes

_ELITE_SHARE = 0.1
_ALIKE = 12.0  # squared standard errors between two coordinates' moments
_MOST_COMPARED = 512  # coordinates, each with all the others
_GUARD = 0.1  # the share of a wide copy, over the number of coordinates that look alike
_GUARD_WIDTH = 1.5  # for a failure by one large input
_EDGE = 4.0  # the fall from one bin to the next that marks one
_IN_A_TAIL, _MOST_IN_A_TAIL = 8, 0.02  # points; and their share
_STAGE = 1000  # the first of the pilot's stages, past those of the chains


class Evidence(NamedTuple):
    """What is known of the inputs' law within the event."""

    histograms: Array  # (coordinates, BINS)
    size: Array  # the effective number of points behind them

    @staticmethod
    def of(points: Array, counts: Array, log_weights: Array) -> "Evidence":
        xp, dim = namespace(points), len(points)
        weights = capped(counts[None].astype(points.dtype), log_weights)[0]
        if xp is np:
            points, weights = points[:, counts], weights[counts]
        places = (bins_of(points) + BINS * np.arange(dim, dtype=np.int32)[:, None]).ravel()
        length = {"minlength" if xp is np else "length": dim * BINS}
        sums = xp.bincount(places, xp.tile(weights, dim), **length)
        return Evidence(sums.reshape(dim, BINS).astype(points.dtype), effective_sizes(weights))

    def joined(self, other: "Evidence") -> "Evidence":
        size = self.size + other.size
        return Evidence(
            self.histograms + safe_divide(other.size, size) * (other.histograms - self.histograms), size
        )


class Climb(NamedTuple):
    evidence: Evidence
    has_arrived: Array
    level: Array  # of the score: the last stage's target, or as near as it came


def climb(
    pilot: Pilot, stages: int, draws: int, scores_at: Callable[..., Array], target_of: Callable[..., Array]
) -> Climb:
    """Raise a level stage by stage, up to `target_of(scores, log_weights)`, and fit the points above it."""
    xp, elite = pilot.xp, int(_ELITE_SHARE * draws)

    def advance(stage: Array, old: Climb) -> Climb:
        tilt = fitted_tilt(pilot, old.evidence, old.has_arrived)
        points = tilt.place(pilot.normals(_STAGE + stage, draws))
        scores, log_weights = scores_at(points), -tilt.log_ratio(points)
        target, ranked = target_of(scores, log_weights), xp.sort(scores)
        has_arrived = xp.sum(scores > target) >= xp.where(old.has_arrived, 1, elite // 2)
        # On a plateau, the few points that have stepped off it lead the way.
        is_elite = scores > ranked[-elite - 1]
        is_elite = xp.where(is_elite.sum() >= elite // 3, is_elite, scores >= ranked[-elite // 3])
        new = Evidence.of(points, xp.where(has_arrived, scores > target, is_elite), log_weights)
        evidence = select(old.has_arrived & has_arrived, old.evidence.joined(new), new)
        return Climb(evidence, has_arrived, xp.minimum(target, ranked[-elite // 2]))

    plain = Evidence(_normal_bins(xp.zeros(pilot.dim), xp.ones(pilot.dim)), xp.ones(()))
    return repeat(stages, advance, Climb(plain, xp.zeros((), bool), xp.zeros(())))


def fitted_tilt(pilot: Pilot, evidence: Evidence, has_arrived: Array) -> Tilt:
    """Before it has arrived, each law keeps a wide copy with which to reach further."""
    xp, size = pilot.xp, pilot.xp.maximum(evidence.size, 1)
    labels, parts = _labels(pilot), []
    for start in range(0, pilot.dim, _MOST_COMPARED):
        own, label = (table[start : start + _MOST_COMPARED] for table in (evidence.histograms, labels))
        sharing = _sharing(own, size, label[:, None] == label)
        parts.append((matmul(sharing, own), 1 / xp.sum(sharing**2, axis=1)))
    histograms, alike = (xp.concatenate(part) for part in zip(*parts, strict=True))
    means, deviations = _moments(histograms)
    points = size * alike
    means = means * xp.maximum(1 - safe_divide(deviations**2, points * means**2, 1), 0)
    deviations = xp.clip(1, deviations / (1 + (2 * points) ** -0.5), deviations * (1 + (2 * points) ** -0.5))
    normal = _normal_bins(means, deviations)

    # James and Stein's shrinkage, by how far Pearson's statistic exceeds what chance would give.
    variances = (normal + histograms) / 2 + 1 / points[:, None]
    misfit, noise = (
        points * xp.sum((histograms - normal) ** 2 / variances, axis=1),
        xp.sum(normal / variances, axis=1),
    )
    kept = xp.maximum(1 - safe_divide(1.2 * noise, misfit, 1), 0)[:, None]
    masses, wide = kept * histograms + (1 - kept) * normal, _normal_bins(means, xp.maximum(deviations, 1))
    masses = _past_edges(masses)
    guard = (xp.where(has_arrived, _GUARD, 0.5) / alike)[:, None]
    return Tilt.of(
        (1 - guard) * _with_tails(masses, wide, _IN_A_TAIL / points[:, None])
        + guard * _normal_bins(means, _GUARD_WIDTH * xp.maximum(deviations, 1))
        + 1e-30
    )


def _past_edges(masses: Array) -> Array:
    """Where an edge leaves a share s of a bin in the event, the least variance needs a mass of √s, not s."""
    xp, growth = namespace(masses), np.exp(centres_of() * WIDTH)
    beside = xp.pad(masses, ((0, 0), (1, 1)))
    # Each neighbour's mass, as if the normal were as high there as here.
    after, before = beside[:, 2:] * growth, beside[:, :-2] / growth
    is_at_an_edge = xp.minimum(after, before) < masses / _EDGE
    highest = xp.where(is_at_an_edge, xp.maximum(masses, xp.maximum(after, before)), masses)
    return normalized(xp.sqrt(masses) * xp.sqrt(highest))


def _with_tails(masses: Array, wide: Array, share: Array) -> Array:
    """The outermost `share` on each side rests on too few points, so it falls no faster than `wide` does."""
    xp, share = namespace(masses), namespace(masses).minimum(share, _MOST_IN_A_TAIL)
    below = xp.cumsum(masses, axis=1)
    for is_outer in (below < share, below - masses > 1 - share):
        masses = xp.maximum(masses, share * normalized(wide * is_outer))
    return normalized(masses)


def _labels(pilot: Pilot) -> np.ndarray:
    """The input that each coordinate belongs to. Single numbers all count as one."""
    sizes = [math.prod(shape) for shape in pilot.problem.space.shapes]
    return np.repeat([place if size > 1 else -1 for place, size in enumerate(sizes)], sizes)


def _sharing(histograms: Array, size: Array, groups: np.ndarray) -> Array:
    """Row i weighs the coordinates whose points serve coordinate i."""
    xp, (means, deviations) = namespace(histograms), _moments(histograms)
    noise = xp.maximum(matmul(normalized(groups * xp.ones_like(means)), deviations), 1) / xp.sqrt(size)
    errors = xp.stack([means, 2**0.5 * deviations], axis=1) / noise[:, None]
    is_usual = xp.ones(len(means), bool)
    for _ in range(3):
        usual = normalized(groups * (is_usual + 1e-6))
        distances = xp.sum((errors - matmul(usual, errors)) ** 2, axis=1)
        is_usual = distances < 2 * np.log(groups.sum(axis=1)) + 10
    spread = matmul(usual, distances)
    own = xp.where(is_usual, xp.maximum(1 - safe_divide(3, spread, 1), 0), 1)[:, None]
    gaps = xp.sum((errors[:, None] - errors) ** 2, axis=2)
    near = normalized((groups & (gaps < _ALIKE) & (is_usual[:, None] == is_usual)).astype(errors.dtype))
    return own * near + (1 - own) * usual


def _moments(histograms: Array) -> tuple[Array, Array]:
    xp, means = namespace(histograms), matmul(histograms, centres_of())
    variances = xp.sum(histograms * (centres_of() - means[:, None]) ** 2, axis=1) - WIDTH**2 / 12
    return means, xp.sqrt(xp.maximum(variances, WIDTH**2))


def _normal_bins(means: Array, deviations: Array) -> Array:
    return softmax(
        -((centres_of() - means[:, None]) ** 2) / (2 * deviations[:, None] ** 2 + WIDTH**2 / 6), axis=1
    )
