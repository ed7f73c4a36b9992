"""From clusters to a mixture, by rounds of drawing from it and fitting it again (population Monte Carlo)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.arrays import select
from jaxvr._support.linalg import matmul, unit
from jaxvr._support.pytree import replace
from jaxvr.proposals.mixture import Mixture
from jaxvr.tuning.rare.budget import ROUNDS
from jaxvr.tuning.rare.clusters import cluster, join, normalized
from jaxvr.tuning.rare.event import Event, squared_lengths
from jaxvr.tuning.rare.explore import Exploration
from jaxvr.tuning.rare.shapes import Shape, active_basis, capped, effective_sizes, locate, spread

_MOST_REACH = 3.0  # squared distance within which two components are joined
_REACH_PER_STRIDE = 10.0  # a thin region may curve, and then needs shorter pieces
_LEAST_HITS = 16  # with fewer, a component climbs the score instead
_WIDEST_BLANKET = 3.0
_LOOSENING = 1.7
# Each is for the first round, the later ones, and the final run.
_EVEN_SHARE = (0.7, 0.4, 0.1)  # of the draws, spread evenly so that no region is forgotten
_LOOSE_SHARE = (0.15, 0.3, 0.35)
_TWIN_SHARE = (0.5, 0.2, 0.12)
_LEAST_BLANKET_SHARE = (0.15, 0.1, 0.04)


class Sample(NamedTuple):
    """Points, and what they say about the failure set."""

    points: Array
    fails: Array
    log_weights: Array
    members: Array  # (components, points): how far each point counts in each component's fit
    blanket_members: Array
    nans: Array


class Components(NamedTuple):
    is_live: Array
    shares: Array  # of the probability
    means: Array
    twin_means: Array
    shape: Shape
    normals: Array  # the mean of the unit gradients
    reaches: Array


class Fit(NamedTuple):
    components: Components
    mixture: Mixture
    sample: Sample  # the last round's


def refine(event: Event, found: Exploration) -> Fit:
    budget, chains = event.budget, found.chains
    basis, members = active_basis(found, budget.rank), cluster(found, budget.components)
    padded = lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, budget.batch - budget.chains)])
    zeros, mix = jnp.zeros(budget.batch), normalized(members)
    fails = padded(chains.scores > event.threshold)
    sample = Sample(padded(chains.points), fails, zeros, padded(members), zeros, found.nans)

    means, ones = matmul(mix, chains.points.T), jnp.ones(budget.components)
    axes = jnp.broadcast_to(basis, (budget.components, *basis.shape))
    round_shape = Shape(axes, jnp.ones_like(axes[:, 0]), ones)
    reaches = jnp.minimum(_REACH_PER_STRIDE * matmul(mix, chains.strides), _MOST_REACH)
    components = Components(
        mix.any(axis=1), ones, means, means, round_shape, matmul(mix, found.normals.T), reaches
    )

    def advance(number: Array, fit: Fit) -> Fit:
        components = _refitted(fit.components, fit.sample, basis, number == 0)
        mixture = _mixture(components, fit.sample, jnp.minimum(number, 1) + (number == ROUNDS))
        draw = lambda: _draw(event, mixture, 1 + budget.steps + number, fit.sample.nans)
        return Fit(components, mixture, lax.cond(number < ROUNDS, draw, lambda: fit.sample))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_mixture, components, sample, 0))
    return lax.fori_loop(0, ROUNDS + 1, advance, Fit(components, blank, sample))


def failure_weights(sample: Sample) -> Array:
    """The points' importance weights within the failure set, summing to 1, or all zero."""
    logs = jnp.where(sample.fails, sample.log_weights, -jnp.inf)
    return normalized(jnp.exp(logs - jnp.max(logs, initial=-1e30)))


def _refitted(old: Components, sample: Sample, basis: Array, is_first: Array) -> Components:
    """One step of weighted expectation-maximisation, after joining the components that have met."""

    def located(members: Array, normals: Array) -> tuple[Array, Array, Array, Array, Array]:
        weights, normals = capped(members, sample.log_weights), unit(normals.T).T
        means, cores, noises = locate(sample.points, weights, basis, normals)
        # Chains are too correlated to show which part of a mean is noise. So at first the twin believes
        # the gradients and its sibling the points, and the importance weights decide between them.
        believes = is_first & (jnp.sum(normals * means, axis=1) > 1)
        sizes = jnp.where(members.sum(axis=1) > 0.2, effective_sizes(weights), 0)
        noises = jnp.where(believes, basis.shape[1] / jnp.maximum(sizes, 1), noises)
        return weights, sizes, means, jnp.where(believes[:, None], cores, means), noises

    _, sizes, _, centres, noises = located(sample.members, old.normals)
    groups = join(centres, sizes, noises, old.reaches, len(basis))
    members, mix = matmul(groups, sample.members), normalized(groups * (sizes[None] + 1e-3))
    normals = matmul(mix, old.normals)
    weights, sizes, means, twin_means, _ = located(members, normals)
    shape = spread(sample.points, weights, twin_means, basis)
    # Scouts that have not yet forgotten their widened start overstate the spread.
    # Climbers with one ancestor understate it, but a region is not much thinner than the strides within it.
    reaches = matmul(mix, old.reaches)
    thinnest = reaches[:, None] / (3 * _REACH_PER_STRIDE)
    modest = Shape(shape.axes, jnp.clip(shape.axis_scales, thinnest, 1.5), jnp.ones_like(shape.scales))

    shares = normalized(matmul(members, failure_weights(sample)))
    is_live = old.is_live & groups.any(axis=1)
    shape = select(is_first, modest, shape)
    new = Components(is_live, shares, means, twin_means, shape, normals, reaches)
    return jax.vmap(select)(sizes > 0, new, old._replace(is_live=is_live, shares=shares))


def _mixture(components: Components, sample: Sample, stage: Array | int) -> Mixture:
    """The components, a looser copy of each, a twin that is nowhere narrower than 1, and a blanket.

    Beyond a boundary the density falls exponentially, more slowly than a fitted normal's: hence the loose
    copies. Twins bound the weights near each region. The blanket, centred and wide, bounds them everywhere.
    """
    shares = jnp.array([_EVEN_SHARE, _LOOSE_SHARE, _TWIN_SHARE, _LEAST_BLANKET_SHARE])
    even, loose, twin, least_blanket = shares[:, stage]
    weights, (axes, axis_scales, scales) = failure_weights(sample), components.shape
    blanket = jnp.clip(matmul(weights, sample.blanket_members), least_blanket, 0.9)
    variance = matmul(weights, squared_lengths(sample.points)) / len(sample.points)
    width = jnp.clip(jnp.sqrt(variance), 1, _WIDEST_BLANKET)
    live = components.is_live.astype(weights.dtype)
    own = (1 - blanket) * normalized((1 - even) * components.shares * live + even * normalized(live))
    means, loosened = components.means, jnp.clip(1, axis_scales, _LOOSENING * axis_scales)
    return Mixture(
        jnp.concatenate([means, means, components.twin_means, jnp.zeros_like(means[:1])]),
        jnp.concatenate([(1 - loose - twin) * own, loose * own, twin * own, blanket[None]]),
        jnp.concatenate([scales, scales, jnp.ones_like(scales), width[None]]),
        axes=jnp.concatenate([axes, axes, axes, axes[:1]]),
        axis_scales=jnp.vstack(
            [
                axis_scales,
                loosened,
                jnp.maximum(axis_scales, 1),
                jnp.full_like(axis_scales[0], width),
            ]
        ),
    )


def _draw(event: Event, mixture: Mixture, stage: Array, nans: Array) -> Sample:
    count, mixture = event.budget.components, mixture._completed()
    points = mixture._place(event.normals(stage, event.budget.batch, extra=1))
    scores, new_nans = event.scores(points)
    fails, terms = scores > event.threshold, mixture._log_terms(points)
    log_density = jax.nn.logsumexp(terms, axis=0)
    # The blanket's points go to the nearest component too, which can then move toward what they found.
    members = jax.nn.softmax(terms[: 3 * count], axis=0).reshape(3, count, -1).sum(axis=0)
    blanket_members = jnp.exp(terms[3 * count] - log_density)

    # As in the cross-entropy method, a component that has not arrived is fitted to its best points.
    mix, finite = normalized(members * (1 - blanket_members)[None]), jnp.clip(scores, -1e30, 1e30)
    order = jnp.argsort(-finite)
    level = finite[order][jnp.sum(jnp.cumsum(mix[:, order], axis=1) < 0.1, axis=1).clip(max=len(order) - 1)]
    has_arrived = matmul(members, fails.astype(members.dtype)) >= _LEAST_HITS
    counts = fails[None] | (~has_arrived[:, None] & (finite[None] > level[:, None]))
    return Sample(points, fails, -log_density, members * counts, blanket_members, nans + new_nans)


def unweighted(mixture: Mixture, main: Array) -> Mixture:
    """The inputs' own law, with the sampler's first coordinates along the axes of component `main`."""
    ones = jax.tree.map(jnp.ones_like, mixture)
    weights = (np.arange(len(mixture.weights)) == main).astype(mixture.weights.dtype)
    return replace(
        ones, means=0 * ones.means, weights=weights, defensive=mixture.defensive, axes=mixture.axes
    )
