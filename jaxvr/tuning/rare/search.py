"""The whole search, and the verdict on it."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, logsumexp, rounded, select
from jaxvr._support.pytree import replace
from jaxvr.engine.problem import Problem
from jaxvr.proposals.mixture import Mixture
from jaxvr.results import Status, flag
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.rare.budget import Budget
from jaxvr.tuning.rare.event import Event
from jaxvr.tuning.rare.explore import explore, look
from jaxvr.tuning.rare.refine import failure_weights, filled, refine, unweighted
from jaxvr.tuning.rare.regions import find_regions
from jaxvr.tuning.rare.shapes import effective_sizes

_COMMON = 0.35  # above this probability, weights add more variance than they remove
_LEAST_EFFECTIVE_DRAWS = 5


class Findings(NamedTuple):
    mixture: Mixture
    reach: Array
    points: Array  # a column for each region
    shares: Array
    status: Array
    log_heaviest: Array  # the largest weight that the mixture gives to a failure that a chain found


def search(budget: Budget, pilot: Pilot, threshold: Array) -> Findings:
    xp, first = pilot.xp, look(Event(pilot, threshold, budget))
    event = Event(replace(pilot, problem=within(pilot.problem, first.reach)), threshold, budget)
    found = explore(event, first)
    fit = refine(event, found)
    regions, is_common = find_regions(event, fit), first.plain_rate > _COMMON
    mixture = select(is_common, unweighted(fit.mixture, xp.argmax(fit.components.shares)), fit.mixture)
    is_unsettled = ~is_common & (effective_sizes(failure_weights(fit.sample)) < _LEAST_EFFECTIVE_DRAWS)
    log_weights = -logsumexp(mixture._completed()._log_terms(found.chains.points), axis=0)
    return Findings(
        mixture=filled(mixture, 3 * budget.components + 1),
        reach=first.reach,
        points=xp.where(regions.shares > 0, xp.clip(regions.points, -first.reach, first.reach), 0),
        shares=regions.shares,
        status=flag(Status.NOT_CONVERGED, is_unsettled),
        log_heaviest=xp.max(xp.where(found.chains.scores > threshold, log_weights, -np.inf)),
    )


def within(problem: Problem, reach: Array) -> Problem:
    return replace(problem, space=replace(problem.space, reach=rounded(reach)))
