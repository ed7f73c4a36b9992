"""The whole search, and the verdict on it."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, logsumexp, namespace, select
from jaxvr._support.linalg import matmul, squared_lengths
from jaxvr.proposals.mixture import Mixture
from jaxvr.proposals.tilt import TiltedMixture
from jaxvr.results import Status, flag
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.rare.boundary import bandwidth_of
from jaxvr.tuning.rare.budget import Budget
from jaxvr.tuning.rare.event import Event
from jaxvr.tuning.rare.explore import explore, look
from jaxvr.tuning.rare.refine import Sample, failure_weights, filled, refine, unweighted
from jaxvr.tuning.rare.regions import find_regions
from jaxvr.tuning.rare.shapes import effective_sizes
from jaxvr.tuning.rare.tilts import Climb

_COMMON = 0.35  # above this probability, weights add more variance than they remove
LEAST_EFFECTIVE_DRAWS = 5
# In squared length. In a few dimensions the regions found may be thin, and one further out may outweigh them.
_DEVIATIONS_OUT, _FURTHER_OUT, _FEW_DIMENSIONS = 2.0, 36.0, 5


class Findings(NamedTuple):
    mixture: Mixture
    whole: Mixture  # with its tilt even if that earned no share, so that the results of several keys stack
    reach: Array
    points: Array  # a column for each region
    shares: Array
    sample: Sample  # the last round's
    bandwidth: Array  # for the probability's derivatives
    status: Array
    log_heaviest: Array  # the largest weight that the mixture gives to a failure that a chain found


def search(budget: Budget, pilot: Pilot, threshold: Array, climbed: Climb | None = None) -> Findings:
    """`climbed` is a climb to about this threshold, if the caller has made one."""
    xp, first = pilot.xp, look(Event(pilot, threshold, budget))
    event = Event(pilot.within(first.reach), threshold, budget)
    found = explore(event, first)
    fit = refine(event, found, climbed)
    regions, is_common = find_regions(event, fit), first.plain_rate > _COMMON
    mixture = select(is_common, unweighted(fit.mixture, xp.argmax(fit.components.shares)), fit.mixture)
    is_unsettled = ~is_common & (effective_sizes(failure_weights(fit.sample)) < LEAST_EFFECTIVE_DRAWS)
    whole = mixture = filled(mixture, 3 * budget.components + 1)
    if fit.tilting is not None:
        share = xp.where(is_common, 0, fit.tilting.share)
        whole = TiltedMixture.of(mixture, fit.tilting.tilt, share)
        mixture = whole if xp is not np or share else mixture
    return Findings(
        mixture=mixture,
        whole=whole,
        reach=first.reach,
        points=xp.where(regions.shares > 0, xp.clip(regions.points, -first.reach, first.reach), 0),
        shares=regions.shares,
        sample=fit.sample,
        bandwidth=bandwidth_of(fit.sample, threshold),
        status=flag(Status.NOT_CONVERGED, is_unsettled),
        log_heaviest=heaviest(mixture, fit.sample, found.chains.points, found.chains.scores > threshold),
    )


def heaviest(mixture: Mixture, sample: Sample, points: Array, fails: Array) -> Array:
    """The largest log weight of these failures, but for those so far out that their region cannot matter."""
    xp, weights, lengths = namespace(sample), failure_weights(sample), squared_lengths(sample.points)
    usual = matmul(weights, lengths)
    farthest = usual + _DEVIATIONS_OUT * xp.sqrt(matmul(weights, (lengths - usual) ** 2))
    farthest += _FURTHER_OUT * min(_FEW_DIMENSIONS / len(points), 1)
    counts = fails & ((squared_lengths(points) < farthest) | ~weights.any())
    return xp.max(xp.where(counts, -logsumexp(without_spares(mixture)._log_terms(points), axis=0), -np.inf))


def without_spares(mixture: Mixture) -> Mixture:
    """Completed, and no longer than it need be, unless it is traced."""
    whole = mixture._completed()
    return whole._without_spares() if namespace(whole) is np else whole
