"""The tuner's search: group Markov chains into regions, and adapt a mixture to those."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace
from jaxvr._support.linalg import matmul
from jaxvr.proposals.tuned import Tuned
from jaxvr.tuning.adapt import adapt, calls_in_a_round, no_draws
from jaxvr.tuning.budget import MEMORY, Budget
from jaxvr.tuning.chains import Chains
from jaxvr.tuning.clusters import cluster
from jaxvr.tuning.directions import Subspace
from jaxvr.tuning.look import Draws
from jaxvr.tuning.memory import scaled
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.refit import plain_proposal
from jaxvr.tuning.survey import Survey
from jaxvr.tuning.targets import Target, effective_share

_LEAST_EFFECTIVE_DRAWS = 5


class Search(NamedTuple):
    """What the search found, or blanks if there was none."""

    proposal: Tuned
    masses: Array  # of the regions, whose normals follow the proposal's first
    target: Target
    last: Draws  # of the last round
    scores: Array  # of the last few rounds
    log_weights: Array  # of those
    chains: Chains
    calls: Array

    @staticmethod
    def blank(pilot: Pilot, budget: Budget, target: Target) -> "Search":
        xp = pilot.xp
        at_chains = no_draws(pilot, budget.chains)
        pooled = xp.full(MEMORY * budget.draws, -np.inf)
        return Search(
            proposal=plain_proposal(pilot, budget),
            masses=xp.zeros(budget.components),
            target=target,
            last=no_draws(pilot, budget.draws),
            scores=pooled,
            log_weights=pooled,
            chains=Chains.of(at_chains.points, at_chains.values, at_chains.log_weights),
            calls=xp.zeros((), np.int32),
        )

    def mean(self) -> Array:
        """Return the mean of the target, as the regions give it."""
        return matmul(self.masses, self.proposal.means[1:])

    def is_unsettled(self) -> Array:
        """Return whether a handful of draws carry the weight."""
        # One heavy draw can spoil the last round or the pool, but seldom both.
        pooled = self._effective_draws(self.scores, self.log_weights)
        last = self._effective_draws(self.target.scores(self.last.values), self.last.log_weights)
        size = namespace(pooled, last).maximum(pooled, last)
        return (size > 0) & (size < _LEAST_EFFECTIVE_DRAWS)

    def _effective_draws(self, scores: Array, log_weights: Array) -> Array:
        logs = self.target.log_factors(scores) + log_weights
        return len(logs) * effective_share(scaled(logs))


class Clues(NamedTuple):
    """Points that show where the target lies, and the directions that the model's gradients show there."""

    chains: Chains
    counts: Array  # whether each chain shows anything
    gradients: Array
    subspace: Subspace


def search(pilot: Pilot, budget: Budget, survey: Survey, clues: Clues, calls: Array) -> Search:
    """Fit a mixture to the regions that the chains have found, with at most so many calls."""
    target = survey.target
    chains = clues.chains
    heights = target.log_factors(chains.scores)
    regions, labels = cluster(
        chains, heights, clues.counts, clues.gradients, clues.subspace, budget.components
    )
    adapted = adapt(pilot, budget, target, chains, regions, labels, clues.subspace, survey.probes, calls)
    _, scores, log_weights, _ = adapted.memory.pooled()
    return Search(
        proposal=adapted.fit.proposal,
        masses=adapted.fit.masses,
        target=adapted.target,
        last=adapted.last,
        scores=scores,
        log_weights=log_weights,
        chains=chains,
        calls=adapted.memory.rounds * calls_in_a_round(pilot, budget, target),
    )
