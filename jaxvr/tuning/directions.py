"""What a model's gradients show: the directions that matter, and how its level sets bend across the first."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, finite_or_zero, float_dtype, namespace, top_indices
from jaxvr._support.linalg import each_matrix, matmul, safe_divide, squared_lengths, unit
from jaxvr.tuning.budget import Budget
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.targets import Target

_STEP = 0.02  # of a finite difference: far above rounding, and seldom across a kink
_ACTIVE = 1e-3  # of the leading direction's mean square gradient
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
    pilot: Pilot, target: Target, points: Array, values: Array, is_useful: Array, count: int
) -> Slopes:
    """At `count` of the points, the useful ones first. Without a gradient, by finite differences."""
    xp, dim = pilot.xp, pilot.dim
    if count < points.shape[1]:
        chosen = top_indices(is_useful.astype(float), max(count, 1))
        points, values = points[:, chosen], values[:, chosen]
    if not count:
        return Slopes(points, xp.zeros(1), 0 * points)
    signs = (
        xp.sign(pilot.normals(0, count, pilot.outputs, "signs")) if pilot.outputs > 1 else xp.ones((1, count))
    )
    factors = target.gradient_factors(signs)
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


def principal_directions(gradients: Array, points: Array, budget: Budget) -> tuple[Array, Subspace]:
    """A rotation, whose columns are in the order of how much they matter; and the first of those, for fits.

    First come the eigenvectors of Σ ∇f ∇fᵀ, Constantine's active subspace. Gradients miss a jump, so next are
    those of Σ z zᵀ, over `points` from the target. A column of zeros is no point.
    """
    xp, dim, rank = namespace(gradients), len(gradients), budget.columns
    # Directions that nothing speaks for could be in any order. Slow waves first suits inputs that are steps
    # in time, as with a barrier, whose jump no gradient sees.
    faint, gradients = 3e-5 if float_dtype() == np.float64 else 3e-3, unit(gradients, axis=None)
    count, lengths = points.any(axis=0).sum(), squared_lengths(points)
    usual = xp.sort(lengths)[-1 - count // 2]  # a chain that is still far out must not count for many
    points = points * xp.sqrt(xp.minimum(safe_divide(usual, lengths), 1))
    hints = unit(points, axis=None) * xp.where(gradients.any(), 0.1, 1)
    columns = xp.hstack([gradients, hints, (faint * _waves(dim, rank)).astype(points.dtype)])
    if rank == dim:
        directions = each_matrix(xp.linalg.eigh, matmul(columns, columns.T))[1][:, ::-1]
    else:
        mixtures = each_matrix(xp.linalg.eigh, matmul(columns.T, columns))[1][:, : -rank - 1 : -1]
        directions = each_matrix(xp.linalg.qr, matmul(columns, mixtures))[0]
    leading = directions[:, : budget.rank]
    slopes, spreads = (squared_lengths(matmul(columns.T, leading)) for columns in (gradients, points))
    # The most that round points would show (Marchenko and Pastur). In many dimensions they relax slowly.
    noise = xp.clip(safe_divide(xp.sort(squared_lengths(points.T))[dim // 3], count), 1, 1 + dim / 16)
    by_chance = noise * (xp.sqrt(count) + dim**0.5) ** 2
    return directions, Subspace(
        leading, (slopes > _ACTIVE * slopes.max()) | (spreads > 1.5 * by_chance), xp.any(slopes)
    )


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


def _waves(dim: int, count: int) -> np.ndarray:
    """Cosines over the coordinates, each weighted by its share of a Brownian path."""
    frequencies = np.arange(count) + 0.5
    return np.cos(np.pi * np.outer(np.arange(dim) + 0.5, frequencies) / dim) * (2 / dim) ** 0.5 / frequencies
