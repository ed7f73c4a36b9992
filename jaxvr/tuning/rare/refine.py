"""From clusters to a mixture, by rounds of drawing from it and fitting it again (population Monte Carlo)."""

from typing import NamedTuple

import jax
import numpy as np

from jaxvr._support.arrays import Array, branch, logsumexp, namespace, repeat, select, softmax
from jaxvr._support.linalg import matmul, normalized, squared_lengths, unit
from jaxvr._support.pytree import replace
from jaxvr.proposals.mixture import Mixture
from jaxvr.proposals.tilt import Tilt, TiltedMixture
from jaxvr.tuning.rare.budget import CLIMB_STAGES, ROUNDS, can_be_tilted
from jaxvr.tuning.rare.clusters import cluster, join
from jaxvr.tuning.rare.event import Event
from jaxvr.tuning.rare.explore import Exploration
from jaxvr.tuning.rare.shapes import Shape, active_basis, capped, effective_sizes, locate, spread
from jaxvr.tuning.rare.tilts import Climb, Evidence, climb, fitted_tilt

_MOST_REACH = 3.0  # squared distance within which two components are joined
_REACH_PER_STRIDE = 10.0  # a thin region may curve, and then needs shorter pieces
_LEAST_HITS = 16  # with fewer, a component climbs the score instead
_WIDEST_DEFENCE = 3.0
_LOOSENING = 1.7
_TILT_SHARES, _SHARES_IN_A_ROUND = (0.0, 0.25, 0.5, 0.75, 0.92), (0.15, 0.8)
_TILT_HANDICAP = 1.1  # the mixture gains more from Sobol points, which it lays along its axes
# Each is for the first round, the later ones, and the final run.
_EVEN_SHARE = (0.7, 0.4, 0.1)  # of the draws, spread evenly so that no region is forgotten
_LOOSE_SHARE = (0.15, 0.3, 0.35)
_WIDE_SHARE = (0.5, 0.2, 0.12)
_LEAST_DEFENSIVE_SHARE = (0.15, 0.1, 0.04)


class Sample(NamedTuple):
    """Points, and what they say about the failure set."""

    points: Array
    scores: Array
    fails: Array
    log_weights: Array
    members: Array  # (components, points): how far each point counts in each component's fit
    defensive_members: Array


class Components(NamedTuple):
    is_live: Array
    shares: Array  # of the probability
    means: Array
    cores: Array  # the means of the wide copies
    shape: Shape
    normals: Array  # the mean of the unit gradients
    reaches: Array


class Tilting(NamedTuple):
    evidence: Evidence
    tilt: Tilt
    share: Array  # of the draws, that would have served the last round best


class Fit(NamedTuple):
    components: Components
    mixture: Mixture
    sample: Sample  # the last round's
    tilting: Tilting | None


def refine(event: Event, found: Exploration, climbed: Climb | None) -> Fit:
    budget, chains, xp = event.budget, found.chains, event.pilot.xp
    basis, members = active_basis(found, budget.rank), cluster(found, budget.components)
    zeros, mix = xp.zeros(budget.chains), normalized(members)
    sample = Sample(chains.points, chains.scores, chains.scores > event.threshold, zeros, members, zeros)

    means, ones = matmul(mix, chains.points.T), xp.ones(budget.components)
    axes = xp.broadcast_to(basis, (budget.components, *basis.shape))
    components = Components(
        is_live=mix.any(axis=1),
        shares=ones,
        means=means,
        cores=means,
        shape=Shape(axes, xp.ones_like(axes[:, 0]), ones),
        normals=matmul(mix, found.normals.T),
        reaches=xp.minimum(_REACH_PER_STRIDE * matmul(mix, chains.strides), _MOST_REACH),
    )

    def advance(number: Array, fit: Fit) -> Fit:
        components = _refitted(fit.components, fit.sample, basis, number == 0)
        mixture = _mixture(components, fit.sample, xp.minimum(number, 1) + (number == ROUNDS))
        draw = lambda: _round(event, mixture, fit.tilting, 1 + budget.steps + number)
        return Fit(components, mixture, *branch(number < ROUNDS, draw, lambda: (fit.sample, fit.tilting)))

    if xp is not np:  # a traced loop needs every round's sample to have one shape
        padded = lambda x: xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, budget.batch - budget.chains)])
        sample = Sample(*map(padded, sample))
    first = Fit(components, _mixture(components, sample, 0), sample, _tilting(event, climbed))
    return repeat(ROUNDS + 1, advance, first)


def _tilting(event: Event, top: Climb | None) -> Tilting | None:
    if event.budget.climbing:
        top = climb(
            event.pilot, CLIMB_STAGES, event.budget.climbing, event.scores, lambda *_: event.threshold
        )
    if top is None or not can_be_tilted(event.pilot.dim):
        return None
    evidence = top.evidence._replace(size=top.evidence.size * top.has_arrived)
    return Tilting(
        evidence, fitted_tilt(event.pilot, top.evidence, top.has_arrived), event.pilot.xp.asarray(0.5)
    )


def _round(
    event: Event, mixture: Mixture, old: Tilting | None, stage: Array
) -> tuple[Sample, Tilting | None]:
    """The mixture and the tilt share the draws, and each learns from them all."""
    if old is None:
        return draw_from(event, mixture, stage), None
    xp, share = event.pilot.xp, event.pilot.xp.clip(old.share, *_SHARES_IN_A_ROUND)
    sample = draw_from(event, TiltedMixture.of(mixture, old.tilt, share), stage)
    # Each is judged by the second moment on these fresh draws, to which neither was fitted.
    of_tilt = xp.minimum(xp.exp(old.tilt.log_ratio(sample.points) + sample.log_weights), 1 / share)
    of_mixture, others = (1 - share * of_tilt) / (1 - share), np.array(_TILT_SHARES)[:, None]
    densities = xp.maximum(others * of_tilt + (1 - others) * of_mixture, 1e-6)
    moments = matmul(1 / densities, failure_weights(sample) ** 2) * np.where(
        others[:, 0] > 0, _TILT_HANDICAP, 1
    )
    evidence = old.evidence.joined(Evidence.of(sample.points, sample.fails, sample.log_weights))
    tilt = select(evidence.size > _LEAST_HITS, fitted_tilt(event.pilot, evidence, True), old.tilt)
    return sample, Tilting(evidence, tilt, xp.asarray(_TILT_SHARES)[xp.argmin(moments)])


def _worth_keeping(is_needed: Array) -> Array:
    """An index that drops the rest, to save work. Under a trace, shapes are fixed and they stay."""
    return np.flatnonzero(is_needed) if namespace(is_needed) is np and is_needed.any() else slice(None)


def failure_weights(sample: Sample) -> Array:
    """The points' importance weights within the failure set, summing to 1, or all zero."""
    xp = namespace(sample)
    logs = xp.where(sample.fails, sample.log_weights, -xp.inf)
    return normalized(xp.exp(logs - xp.max(logs, initial=-1e30)))


def _refitted(old: Components, sample: Sample, basis: Array, is_first: Array) -> Components:
    """One step of weighted expectation-maximisation, after joining the components that have met."""

    xp, counted = namespace(sample), _worth_keeping(sample.members.any(axis=0))
    shares = matmul(sample.members, failure_weights(sample))
    sample = Sample(*(field[..., counted] for field in sample))

    def located(members: Array, normals: Array) -> tuple[Array, Array, Array, Array, Array]:
        weights, normals = capped(members, sample.log_weights), unit(normals.T).T
        means, cores, noises = locate(sample.points, weights, basis, normals)
        # Chains are too correlated to show which part of a mean is noise. So at first the wide copy
        # believes the gradients and the others the points, and the importance weights decide between them.
        believes = is_first & (xp.sum(normals * means, axis=1) > 1)
        sizes = xp.where(members.sum(axis=1) > 0.2, effective_sizes(weights), 0)
        noises = xp.where(believes, basis.shape[1] / xp.maximum(sizes, 1), noises)
        return weights, sizes, means, xp.where(believes[:, None], cores, means), noises

    _, sizes, _, centres, noises = located(sample.members, old.normals)
    groups = join(centres, sizes, noises, old.reaches, len(basis))
    is_live, reaches, normals = old.is_live & groups.any(axis=1), old.reaches, old.normals
    live = _worth_keeping(is_live)
    groups, old = groups[live], jax.tree.map(lambda field: field[live], old._replace(is_live=is_live))
    members, mix = matmul(groups, sample.members), normalized(groups * (sizes + 1e-3))
    normals = matmul(mix, normals)
    weights, sizes, means, cores, _ = located(members, normals)
    shape = spread(sample.points, weights, cores, basis)
    # Scouts that have not yet forgotten their widened start overstate the spread.
    # Climbers with one ancestor understate it, but a region is not much thinner than the strides within it.
    reaches = matmul(mix, reaches)
    thinnest = reaches[:, None] / (3 * _REACH_PER_STRIDE)
    modest = Shape(shape.axes, xp.clip(shape.axis_scales, thinnest, 1.5), xp.ones_like(shape.scales))

    old = old._replace(shares=normalized(matmul(groups, shares)))
    new = Components(old.is_live, old.shares, means, cores, select(is_first, modest, shape), normals, reaches)
    by_component = lambda a, b: xp.where((sizes > 0).reshape(-1, *[1] * (a.ndim - 1)), a, b)
    return jax.tree.map(by_component, new, old)


def _mixture(components: Components, sample: Sample, stage: Array | int) -> Mixture:
    """The components, a looser copy of each, a wide copy that is nowhere narrower than 1, and a defence.

    Beyond a boundary the density falls exponentially, more slowly than a fitted normal's: hence the loose
    copies. Wide copies bound the weights near each region. The defensive component (Hesterberg, 1995),
    centred and wide, bounds them everywhere.
    """
    xp = namespace(sample)
    shares = xp.array([_EVEN_SHARE, _LOOSE_SHARE, _WIDE_SHARE, _LEAST_DEFENSIVE_SHARE])
    even, loose, wide, least_defensive = shares[:, stage]
    weights, (axes, axis_scales, scales) = failure_weights(sample), components.shape
    defensive = xp.clip(matmul(weights, sample.defensive_members), least_defensive, 0.9)
    variance = matmul(weights, squared_lengths(sample.points)) / len(sample.points)
    width = xp.clip(xp.sqrt(variance), 1, _WIDEST_DEFENCE)
    live = components.is_live.astype(weights.dtype)
    own = (1 - defensive) * normalized((1 - even) * components.shares * live + even * normalized(live))
    means, loosened = components.means, xp.clip(1, axis_scales, _LOOSENING * axis_scales)
    return replace(  # with no checks, which the search has no need of
        Mixture([[0.0]]),
        means=xp.concatenate([means, means, components.cores, xp.zeros_like(means[:1])]),
        weights=xp.concatenate([(1 - loose - wide) * own, loose * own, wide * own, defensive[None]]),
        scales=xp.concatenate([scales, scales, xp.ones_like(scales), width[None]]),
        axes=xp.concatenate([axes, axes, axes, axes[:1]]),
        axis_scales=xp.vstack(
            [axis_scales, loosened, xp.maximum(axis_scales, 1), xp.full_like(axis_scales[0], width)]
        ),
    )


def draw_from(event: Event, mixture: Mixture, stage: Array) -> Sample:
    pilot, batch, xp = event.pilot, event.budget.batch, event.pilot.xp
    count, mixture = len(mixture.weights) // 3, mixture._completed()
    chosen = mixture._choose(pilot.uniforms(stage, batch, 1, "components")[0])
    points = mixture._place(chosen, pilot.normals(stage, batch))
    scores = event.scores(points)
    fails, terms = scores > event.threshold, mixture._log_terms(points)
    log_density = logsumexp(terms, axis=0)
    # The defensive points go to the nearest component too, which can then move toward what they found.
    members = softmax(terms[: 3 * count], axis=0).reshape(3, count, -1).sum(axis=0)
    defensive_members = xp.exp(terms[3 * count] - log_density)

    # As in the cross-entropy method, a component that has not arrived is fitted to its best points.
    mix, finite = normalized(members * (1 - defensive_members)[None]), xp.clip(scores, -1e30, 1e30)
    order = xp.argsort(-finite)
    level = finite[order][xp.sum(xp.cumsum(mix[:, order], axis=1) < 0.1, axis=1).clip(max=len(order) - 1)]
    has_arrived = matmul(members, fails.astype(members.dtype)) >= _LEAST_HITS
    counts = fails[None] | (~has_arrived[:, None] & (finite[None] > level[:, None]))
    return Sample(points, scores, fails, -log_density, members * counts, defensive_members)


def unweighted(mixture: Mixture, main: Array) -> Mixture:
    """The inputs' own law, with the sampler's first coordinates along the axes of component `main`."""
    xp = namespace(mixture)
    ones = jax.tree.map(xp.ones_like, mixture)
    weights = (np.arange(len(mixture.weights)) == main).astype(mixture.weights.dtype)
    return replace(
        ones, means=0 * ones.means, weights=weights, defensive=mixture.defensive, axes=mixture.axes
    )


def filled(mixture: Mixture, count: int) -> Mixture:
    """With components of no weight up to `count`, so that the run has one shape whatever the search found."""
    xp, rows = namespace(mixture), np.minimum(np.arange(count), len(mixture.weights) - 1)
    fields = {name: getattr(mixture, name)[rows] for name in ("means", "scales", "axes", "axis_scales")}
    return replace(mixture, weights=xp.pad(mixture.weights, (0, count - len(mixture.weights))), **fields)
