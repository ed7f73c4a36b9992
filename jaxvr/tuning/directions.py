"""What a model's gradients show: the directions that matter, and how its level sets bend across the first."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, finite_or_zero, float_dtype, namespace, repeat, top_indices
from jaxvr._support.linalg import each_matrix, einsum, matmul, safe_divide, squared_lengths, thin_qr, unit
from jaxvr.inputs import InputSpace
from jaxvr.tuning.budget import Budget
from jaxvr.tuning.chains import Chains
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.targets import Target

_STEP = 0.02  # of a finite difference: far above rounding, and seldom across a kink
_ACTIVE = 1e-3  # of the leading direction's mean square gradient
_BIN_EDGES = np.array([-np.inf, -0.84, -0.25, 0.25, 0.84, np.inf], np.float32)[:, None, None]  # quintiles
_EXACT_AXES = 25  # a larger eigenproblem wakes OpenBLAS's threads, which then spin during the run
_POWER_STEPS = 3
CURVED = 12  # axes of a shear
_LEAST_POINTS_TO_SHEAR = 3 * CURVED
_MOST_UNEXPLAINED = 0.25  # of the variance of the level sets' slopes


class Slopes(NamedTuple):
    """At some points, as columns."""

    points: Array
    sizes: Array  # of the first term that the estimator sums
    gradients: Array  # zero where there is none


class Subspace(NamedTuple):
    directions: Array  # orthonormal columns, those that matter most first
    is_active: Array  # whether the target is known to differ from the inputs' law along each
    has_gradients: Array

    def active(self) -> Array:
        """With zero for the other columns."""
        return self.directions * self.is_active

    def size(self) -> Array:
        return namespace(self).maximum(self.is_active.sum(), 1)


def slopes_at(
    pilot: Pilot, target: Target, chains: Chains, is_useful: Array, count: int, is_far: Array
) -> Slopes:
    """Take gradients at `count` of the chains' points, the useful ones first; or else finite differences.

    `is_far` says that the points are in the tails, and not plain draws.
    """
    xp = pilot.xp
    dim = pilot.dim
    points = chains.points
    values = chains.values
    if count < points.shape[1]:
        chosen = top_indices(is_useful.astype(float), max(count, 1))
        points = points[:, chosen]
        values = values[:, chosen]
    if not count:
        return Slopes(points, xp.zeros(1), 0 * points)
    signs = xp.ones((1, count))
    if pilot.outputs > 1:
        signs = xp.sign(pilot.coarse_normals(0, count, "signs", rows=pilot.outputs))
    factors = target.gradient_factors(signs, is_far)
    if pilot.has_gradient:
        values, gradients = pilot.values_and_gradients(points, factors)
    else:
        steps = _STEP * np.eye(dim) * ~np.isin(np.arange(dim), pilot.problem.space.seeds)[:, None]
        table = pilot.values((points[:, :, None] + steps[:, None]).reshape(dim, -1)).reshape(-1, count, dim)
        rises = finite_or_zero((table - values[..., None])[: pilot.outputs])
        # Unit columns, so that a step across a jump counts no more than any other.
        gradients = unit((rises * factors[..., None]).sum(axis=0).T)
    return Slopes(points, abs(target.terms(values, 0 * points[0])[0]), gradients)


def calls_for_slopes(pilot: Pilot, count: int) -> int:
    """A value with its gradient counts as two."""
    return count * (2 if pilot.has_gradient else pilot.dim)


def principal_directions(
    gradients: Array, points: Array, space: InputSpace, budget: Budget
) -> tuple[Array, Subspace]:
    """Return a rotation whose columns are in the order of how much they matter, and its first ones for fits.

    First come the eigenvectors of Σ ∇f ∇fᵀ, Constantine's active subspace. Gradients miss a jump, so next are
    those of Σ z zᵀ, over `points` from the target. A column of zeros is no point.
    """
    xp = namespace(gradients)
    dim = len(gradients)
    gradients = unit(_without_blanks(gradients), axis=None)
    points = _without_blanks(points)
    count = points.any(axis=0).sum()
    lengths = squared_lengths(points)
    usual = xp.sort(lengths)[-1 - count // 2]  # a chain that is still far out must not count for many
    points = points * xp.sqrt(xp.minimum(safe_divide(usual, lengths), 1))
    hints = unit(points, axis=None) * xp.where(gradients.any(), 0.1, 1)
    # Directions that nothing speaks for could be in any order. Slow waves first suits inputs that are steps
    # in time, as with a barrier, whose jump no gradient sees.
    faint = 3e-5 if float_dtype() == np.float64 else 3e-3
    waves = (faint * _waves(space.shapes, budget.columns)).astype(points.dtype)
    directions = _principal_axes(xp.hstack([gradients, hints, waves]), budget.columns)

    leading = directions[:, : budget.rank]
    slopes = squared_lengths(matmul(gradients.T, leading))
    spreads = squared_lengths(matmul(points.T, leading))
    # The most that round points would show (Marchenko and Pastur). In many dimensions they relax slowly.
    noise = xp.clip(safe_divide(xp.sort(squared_lengths(points.T))[dim // 3], count), 1, 1 + dim / 16)
    by_chance = noise * (xp.sqrt(count) + dim**0.5) ** 2
    is_active = (slopes > _ACTIVE * slopes.max()) | (spreads > 1.5 * by_chance)
    return directions[:, : budget.kept], Subspace(leading, is_active, xp.any(slopes))


def _without_blanks(columns: Array) -> Array:
    """NumPy needs no fixed shape, so it drops the columns of zeros, but for the first."""
    if namespace(columns) is not np:
        return columns
    return columns.compress(columns.any(axis=0) | (np.arange(columns.shape[1]) == 0), axis=1)


def _principal_axes(columns: Array, rank: int) -> Array:
    """Return about the first `rank` left singular vectors, by orthogonal iteration.

    Its work grows only in proportion to the size of the matrix (Halko, Martinsson and Tropp, 2011). The
    leading axes, whose order matters most, are then separated exactly.
    """
    xp = namespace(columns)
    axes = xp.eye(rank)
    if len(columns) > _EXACT_AXES:
        sketch = np.random.default_rng(0).standard_normal((columns.shape[1], rank), np.float32)

        def improved(_: Array, axes: Array) -> Array:
            return thin_qr(matmul(columns, matmul(columns.T, axes)))[0]

        axes = repeat(_POWER_STEPS, improved, matmul(columns, sketch))
    leading = axes[:, :_EXACT_AXES]
    parts = matmul(leading.T, columns)
    mixtures = each_matrix(xp.linalg.eigh, matmul(parts, parts.T))[1][:, ::-1]
    return xp.hstack([matmul(leading, mixtures), axes[:, _EXACT_AXES:]])


def additive_share(slopes: Slopes, pilot: Pilot) -> Array:
    """Return the share of the gradients' variance that each entry's own coordinate explains, at plain draws.

    It is 1 for a sum of functions of one input each, and about 0 for a function of a sum of many.
    """
    xp = pilot.xp
    entries = slopes.gradients if pilot.outputs == 1 else xp.abs(slopes.gradients)  # whose signs are random
    entries = unit(entries - entries.mean(axis=1, keepdims=True), axis=None)
    is_in_bin = (slopes.points >= _BIN_EDGES[:-1]) & (slopes.points < _BIN_EDGES[1:])
    sums = einsum("bij,ij->bi", is_in_bin, entries)
    squares = einsum("bij,ij->bi", is_in_bin, entries**2)
    # Products of different draws in a bin, so that noise explains nothing.
    return xp.sum((sums**2 - squares) / xp.maximum(is_in_bin.sum(axis=2) - 1, 1))


def led_by(shift: Array, directions: Array) -> Array:
    """Reflected, so that the first column lies along the shift."""
    xp, lead, first = namespace(shift), unit(shift), directions[:, 0]
    mirror = unit(lead + xp.where(matmul(lead, first) < 0, -first, first)) * shift.any()
    return directions - 2 * xp.outer(mirror, matmul(mirror, directions))


def fitted_shear(slopes: Slopes, directions: Array) -> tuple[Array, Array]:
    """The frame and curvature of a `Sheared`, or zeros if no quadratic follows the level sets.

    A level set gives the first coordinate as a function of the others, whose gradient is −∇f / ∂₁f. That is
    linear in them if the function is quadratic. The lowest level counts most, since a payoff kinks there.
    """
    xp, lead, axes = namespace(slopes), directions[:, 0], directions[:, 1 : 1 + CURVED]
    units = unit(slopes.gradients)
    cosines = matmul(lead, units)
    counts = xp.abs(cosines) > 0.5
    rises = (lead[:, None] - safe_divide(units, cosines)) * counts
    heights = safe_divide(slopes.sizes * counts.sum(), matmul(slopes.sizes, counts.astype(float)))
    heights = xp.log1p(heights)
    terms = xp.vstack([xp.ones_like(heights), heights, matmul(axes.T, slopes.points)])
    weighted = terms * counts / (1 + heights) ** 4
    gram = matmul(weighted, terms.T) + 1e-3 * np.eye(len(terms))
    fit = matmul(matmul(rises, weighted.T), each_matrix(xp.linalg.inv, gram))
    misfit = squared_lengths(rises - matmul(fit, terms) * counts).sum()
    is_good = (counts.sum() >= _LEAST_POINTS_TO_SHEAR) & (misfit < _MOST_UNEXPLAINED * (rises**2).sum())
    curvature = matmul(axes.T, fit[:, 2:])
    frame = xp.vstack([lead, fit[:, 0], axes.T])
    return xp.where(is_good, frame, 0), xp.where(is_good, (curvature + curvature.T) / 4, 0)


@functools.lru_cache(maxsize=8)
def _waves(shapes: tuple[tuple[int, ...], ...], count: int) -> np.ndarray:
    """Return the `count` slowest cosines over the inputs' steps, weighted by their shares of a Brownian path.

    An input's steps lie along its longest axis, and each of its factors has waves of its own.
    """
    dim = sum(map(math.prod, shapes))
    paths = []  # the coordinates of each factor, in time order
    start = 0
    for shape in filter(math.prod, shapes):
        places = start + np.arange(math.prod(shape)).reshape(shape or 1)
        paths += list(np.moveaxis(places, np.argmax(places.shape), -1).reshape(-1, max(places.shape)))
        start += places.size
    lengths = np.array([len(path) for path in paths])
    owners = np.repeat(np.arange(len(paths)), lengths)
    frequencies = np.concatenate([np.arange(length) + 0.5 for length in lengths])
    # Earlier factors weigh a little more, since rounding would mix those that tied.
    weights = lengths[owners] / lengths.max() / frequencies * (1 - 0.1 * owners / len(paths))
    waves = np.zeros((dim, count))
    for column, wave in enumerate(np.argsort(-weights, kind="stable")[:count]):
        path = paths[owners[wave]]
        phases = np.pi * frequencies[wave] * (np.arange(len(path)) + 0.5) / len(path)
        waves[path, column] = weights[wave] * np.cos(phases) * (2 / len(path)) ** 0.5
    return waves
