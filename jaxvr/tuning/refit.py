"""Fitting both families to the draws in memory: a normal for each region, and a map of each coordinate."""

from typing import NamedTuple

import jax
import numpy as np

from jaxvr._support.arrays import Array, assign, branch, finite_or_zero, namespace, repeat, select
from jaxvr._support.linalg import matmul, normalized, safe_divide, squared_lengths
from jaxvr._support.pytree import replace
from jaxvr.proposals.sheared import Sheared
from jaxvr.proposals.tuned import MAP, PARTS, Tuned
from jaxvr.tuning.budget import Budget
from jaxvr.tuning.clusters import Regions, joined
from jaxvr.tuning.directions import CURVED, Subspace
from jaxvr.tuning.look import Draws
from jaxvr.tuning.maps import KNOTS, fitted_knots
from jaxvr.tuning.memory import OF_THE_MAP, Memory, eased
from jaxvr.tuning.normals import DOUBT, Normal, by_gradients, by_moments, denoised_mean
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.targets import Target

_WIDEST_DEFENCE = 3.0
_LEAST_DRAWS = 3  # effective ones, for a region's normal to be fitted again
_FAR_OUT = 3.0
_HOPEFUL = 20.0  # how far a region's largest log weight may lag, and the region still catch up
_MOMENTUM = 0.6
_RISE = 1.5  # in a region's largest log weight, which shows that it is still climbing


class Fit(NamedTuple):
    proposal: Tuned  # its first normal is the defensive one, and the regions' follow
    regions: Regions
    masses: Array  # each region's share of the target
    hopes: Array  # that each will come to matter, from 0 to 1


def plain_proposal(pilot: Pilot, budget: Budget) -> Tuned:
    """The inputs' own law, in the shape that every proposal for this budget has."""
    xp, dim, count, rank = pilot.xp, pilot.dim, budget.components + 1, budget.rank
    curved = min(CURVED, dim - 1)
    shear = {"frame": xp.zeros((2 + curved, dim)), "curvature": xp.zeros((curved, curved))}
    return Tuned.of(
        means=xp.zeros((count, dim)),
        weights=xp.eye(count)[0],
        scales=xp.ones(count),
        axes=xp.broadcast_to(xp.eye(dim, rank), (count, dim, rank)),
        axis_scales=xp.ones((count, rank)),
        shift=replace(object.__new__(Sheared), delta=xp.zeros(dim), scale=None, _doubts=None, **shear),
        knots=xp.broadcast_to(np.linspace(-4, 4, KNOTS), (2, dim, KNOTS)) if budget.has_map else None,
        shares=xp.eye(PARTS)[0],
        lead=xp.eye(1, dim)[0],
    )


def refitted(
    pilot: Pilot,
    budget: Budget,
    target: Target,
    old: Fit,
    memory: Memory,
    subspace: Subspace,
    slopes: tuple[Draws, Array] | None,
) -> tuple[Fit, Memory, Array]:
    """Also the memory, with the regions that have met as one; and whether any region is still climbing.

    `slopes` are the last draws and the gradients of log h there.
    """
    xp, is_first, proposal = pilot.xp, memory.rounds == 0, old.proposal
    numbers, centres, strides = joined(old.regions, subspace.size())
    memory = memory._replace(
        labels=xp.where(memory.labels < 0, memory.labels, numbers[xp.maximum(memory.labels, 0)])
    )
    points, scores, log_weights, labels = memory.pooled()
    log_factors, is_drawn = target.log_factors(scores), log_weights > -np.inf
    active = subspace.active()
    before = Normal(proposal.means, proposal.axes, proposal.axis_scales, proposal.scales)

    def fit_one(region: Array, fits: tuple[Normal, Regions]) -> tuple[Normal, Regions]:
        is_own = is_drawn & (labels == region)
        own, weights = eased(points, scores, log_factors, log_weights, is_own)
        size = safe_divide(1, (weights**2).sum())
        # Among hits, chains and clipped weights carry an earlier fit's noise along with their own.
        is_hit = is_own & (log_factors > -np.inf)
        doubt = xp.where(memory.is_sound().any() | ~is_hit.any(), 1, DOUBT)
        mean, noise = denoised_mean(own, weights, active * subspace.has_gradients, doubt)
        # Chains may still be spread by their wide start, which shows only across the active directions.
        mean = xp.where(
            is_first & subspace.has_gradients, matmul(active, matmul(matmul(own, weights), active)), mean
        )
        kept = Normal(*(table[xp.argmax(numbers == region) + 1] for table in before))
        normal = by_moments(
            own, weights, mean, xp.where(is_first, mean, centres[region]), subspace.directions
        )
        # The best draws lag behind a normal that is still on its way, so it steps past them.
        normal = normal._replace(
            mean=mean + _MOMENTUM * (mean - centres[region]) * ~(is_first | is_hit.any())
        )
        # Climbers, which come first, share ancestors, and so understate the spread.
        is_met = is_hit[budget.climbers :].any()
        least = xp.where(is_met, strides[region] / 3, xp.minimum(1.3 * xp.sqrt(strides[region]), 1))
        most = xp.where(is_met, xp.minimum(5 * strides[region], 1.5), 1.5)
        is_idle = squared_lengths(matmul(active.T, normal.axes)) < 0.5
        axis_scales = xp.where(is_idle, 1, xp.clip(normal.axis_scales, least, most))
        modest = axis_scales, xp.where(subspace.is_active.all(), xp.clip(normal.scale, least, 1), 1)
        normal = select(is_first, Normal(*normal[:2], *modest), select(size > _LEAST_DRAWS, normal, kept))
        if slopes is not None:
            (last, gradients), last_labels = slopes, memory.labels[xp.argmax(memory.is_last())]
            counts = (last_labels == region) & gradients.any(axis=0) & xp.all(last.values[0] > -np.inf)
            other, is_better = by_gradients(last.points, gradients, normalized(1.0 * counts), subspace, size)
            normal, noise = select(is_better, (other, 0 * noise), (normal, noise))
        found = Regions(
            normal.mean, xp.maximum(size, 1), noise, normal.axis_scales.max() ** 2, strides[region]
        )
        return jax.tree.map(
            assign, fits, (Normal(*[region + 1] * 4), Regions(*[region] * 5)), (normal, found)
        )

    normals, regions = repeat(numbers.max() + 1, fit_one, (before, jax.tree.map(xp.zeros_like, old.regions)))
    (lengths, owners), weights = eased(
        (squared_lengths(points), labels), scores, log_factors, log_weights, is_drawn
    )
    masses = normalized(matmul((owners == np.arange(len(numbers))[:, None]).astype(float), weights))
    width = xp.clip(xp.sqrt(matmul(lengths, weights) / pilot.dim), 1, _WIDEST_DEFENCE)
    means, axes, axis_scales, scales = (
        *normals[:2],
        assign(normals[2], 0, width),
        assign(normals[3], 0, width),
    )
    proposal = replace(proposal, means=means, axes=axes, axis_scales=axis_scales, scales=scales)

    if (knots := proposal.knots) is not None:
        # Until some round has found the target, the map climbs by itself, from the identity.
        is_own = is_drawn & (memory.is_sound().any() | (labels == OF_THE_MAP))
        fitted = lambda: fitted_knots(
            *eased(points, scores, log_factors, log_weights, is_own), pilot.problem.space
        )
        is_wanted = (is_own.sum() >= 8) & (proposal.shares[MAP] > 0)
        proposal = replace(proposal, knots=branch(is_wanted, fitted, lambda: knots))
    earlier, latest = _heaviest(memory, target, len(numbers))
    gaps = finite_or_zero(xp.maximum(earlier, latest).max() - xp.maximum(earlier, latest))
    is_rising = xp.any((latest > earlier + _RISE * (1 + target.is_bounded)) & (earlier > -np.inf))
    return Fit(proposal, regions, masses, 1 / (1 + (gaps / _HOPEFUL) ** 2)), memory, is_rising


def with_new_region(fit: Fit, point: Array, width: Array, subspace: Subspace) -> Fit:
    """With a normal about a hit that the mixture hardly reaches, if there is room."""
    xp, count, active = namespace(fit), (fit.regions.sizes > 0).sum(), subspace.active()
    along = matmul(point, active)
    # One point is mostly noise, but for a direction or a coordinate in which it lies far out.
    centre = xp.where(xp.abs(point).max() > xp.abs(along).max(), point * (xp.abs(point) > _FAR_OUT), 0)
    centre = xp.where(centre.any() & (width == 1), centre, matmul(active, along))
    region = Regions(centre, *(xp.asarray(part) for part in (1.0, 0.0, 1.0, fit.regions.strides[0])))
    axis_scales = xp.where(subspace.is_active, width, 1)
    rows = {"means": centre, "axes": subspace.directions, "axis_scales": axis_scales, "scales": 1}
    slot = xp.minimum(count, len(fit.masses) - 1)
    proposal = replace(
        fit.proposal,
        **{name: assign(getattr(fit.proposal, name), slot + 1, row) for name, row in rows.items()},
    )
    regions = Regions(*(assign(table, slot, row) for table, row in zip(fit.regions, region, strict=True)))
    return select(count < len(fit.masses), fit._replace(proposal=proposal, regions=regions), fit)


def _heaviest(memory: Memory, target: Target, regions: int) -> Array:
    """Each region's largest log weight: a row for the earlier rounds, and one for the last."""
    xp, logs = namespace(memory), target.log_factors(memory.scores) + memory.log_weights
    places = memory.is_last()[:, None] * (regions + 1) + xp.where(memory.labels < 0, regions, memory.labels)
    tops = xp.full(2 * regions + 2, -np.inf)
    if xp is np:
        np.maximum.at(tops, places.ravel(), logs.ravel())
    else:
        tops = tops.at[places].max(logs)
    return tops.reshape(2, -1)[:, :-1]  # the last column took the draws of no region
