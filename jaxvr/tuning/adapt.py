"""The adaptive loop: fit a mixture to weighted draws, draw from it, move the target on, and weigh again.

This is population Monte Carlo (Cappé et al., 2008). Each normal is fitted to the draws that it made. Far from
the target it follows only the best of them, as in the cross-entropy method (Rubinstein, 1997).
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, branch, logsumexp, namespace, repeat_while, top_indices
from jaxvr._support.linalg import matmul, normalized
from jaxvr._support.pytree import replace
from jaxvr.proposals.tuned import FITTED, LOOSER, MAP, PARTS, Tuned
from jaxvr.tuning.budget import Budget
from jaxvr.tuning.chains import Chains
from jaxvr.tuning.check import log_heights
from jaxvr.tuning.clusters import Regions
from jaxvr.tuning.directions import Subspace
from jaxvr.tuning.look import Draws
from jaxvr.tuning.memory import OF_THE_MAP, Memory, eased, scaled
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.refit import Fit, plain_proposal, refitted, with_new_region
from jaxvr.tuning.targets import Target, effective_share

# The least share of the draws for each part: the inputs' own law, the map, and the normals' three copies.
_WHILE_DEGENERATE = np.array([0.01, 0.42, 0.25, 0.25, 0.07], np.float32)
_IN_A_ROUND = np.array([0.01, 0.15, 0.15, 0.1, 0.06], np.float32)
_IN_THE_RUN = np.array([0.0, 0.1, 0.03, 0.03, 0.03], np.float32)
# The wider copies' least share of the normals' draws. A few draws seldom show the weights that they prevent.
_OF_THE_NORMALS = np.array([0.0, 0.0, 0.0, 0.3, 0.1], np.float32)
_LEAST_FOR_THE_MAP = 0.04  # below which it is not worth its time
# Of the normals' draws, spread over the hopeful regions so that none is lost.
_EVEN_IN_A_ROUND, _EVEN_IN_THE_RUN = 0.35, 0.06
_DEFENSIVE_SHARE = 0.04
LEAST_ROUNDS = 3
_MOST_ROUNDS = 200
_ENOUGH, _FOR_A_COORDINATE, _FOR_A_REGION = 1000, 4, 100  # effective draws
_WITNESSES, _MATTERS, _TOO_HEAVY = 192, 1e-3, 200
_PROGRESS = 1.3  # in a round's effective draws, that earns another


class Adaptation(NamedTuple):
    fit: Fit
    target: Target
    memory: Memory
    last: Draws
    gradients: Array  # of log h at the last draws, where they came from near the middle of a normal
    is_over: Array


def adapt(
    pilot: Pilot,
    budget: Budget,
    target: Target,
    chains: Chains,
    regions: Regions,
    labels: Array,
    subspace: Subspace,
    probes: Draws,
    calls: Array,
) -> Adaptation:
    """From the chains' regions, with at most so many calls."""
    xp, uses_gradients = pilot.xp, target.is_smooth and pilot.has_gradient
    most = xp.minimum(calls // calls_in_a_round(pilot, budget, target), _MOST_ROUNDS)

    terms = target.log_factors(target.scores(probes.values)) + probes.log_weights
    probes = probes.part(top_indices(terms, min(_WITNESSES, len(terms))))

    witnesses = xp.hstack([probes.points, chains.points])
    widths = xp.append(xp.ones_like(probes.log_weights), xp.minimum(2 * chains.steps[0], 1))

    def advance(old: Adaptation) -> Adaptation:
        is_degenerate = ~old.memory.is_sound().any()
        shares = xp.where(is_degenerate, _WHILE_DEGENERATE, _floored(old.fit.proposal.shares, _IN_A_ROUND))
        fit = old.fit._replace(proposal=replace(old.fit.proposal, shares=shares))
        slopes = (old.last, old.gradients) if uses_gradients else None
        fit, memory, is_rising = refitted(pilot, budget, old.target, fit, old.memory, subspace, slopes)
        proposal = _shared_out(fit, shares, _EVEN_IN_A_ROUND)

        points, parts, normals = proposal._placed(pilot.normals(memory.rounds, budget.draws, purpose="adapt"))
        if uses_gradients:
            values, gradients = pilot.values_and_gradients(points, xp.ones((1, budget.draws)))
            gradients = gradients * ((parts == FITTED) | (parts == LOOSER))
        else:
            values, gradients = pilot.values(points), old.gradients
        of_normals, of_map = proposal._log_ratios(xp.hstack([points, witnesses]))
        ends = [budget.draws, budget.draws + len(probes.log_weights)]
        log_weights, at_probes, at_chains = xp.split(-xp.logaddexp(of_normals, of_map), ends)
        last = Draws(points, values, log_weights - math.log(budget.draws))
        target = old.target.after_round(values, last.log_weights)
        scores = target.scores(values)
        log_factors = target.log_factors(scores)
        size = budget.draws * effective_share(scaled(log_factors + log_weights))

        # If the parts did not overlap, this step would reach the shares of least variance at once.
        kinds, weights = eased(parts, scores, log_factors, log_weights, parts >= 0, clipped=1 / 10)
        moments = matmul((kinds == np.arange(PARTS)[:, None]).astype(float), weights**2)
        shares = normalized(xp.sqrt(proposal.shares * moments))
        # The map needs a round that has found the target to learn from, before it is judged.
        fit = fit._replace(
            proposal=replace(proposal, shares=xp.where(is_degenerate, proposal.shares, shares))
        )

        # A probe shows a missed region if it matters, and yet a draw there would outweigh many others.
        at_hits = target.log_factors(target.scores(probes.values)) - logsumexp(log_factors + last.log_weights)
        heights = xp.where(at_hits + probes.log_weights > math.log(_MATTERS), at_hits + at_probes, -np.inf)
        # So does a chain, if it would outweigh the usual chain as much.
        at_chains = log_heights(target, last, chains, at_chains)
        median = xp.sort(at_chains)[-1 - (at_chains > -np.inf).sum() // 2]
        usual = xp.clip(median, 0, xp.log(budget.draws / xp.maximum(size, 1)))  # most may be in a lost region
        heights = xp.append(heights, at_chains - usual)
        is_missed = (heights.max() > math.log(_TOO_HEAVY)) & ~is_degenerate

        wanted = _ENOUGH + _FOR_A_COORDINATE * pilot.dim + _FOR_A_REGION * (fit.regions.sizes > 0).sum()
        has_enough = (memory.sizes.sum() > wanted) | (memory.sizes.min() > budget.draws / 8)
        is_settled = has_enough & (size < _PROGRESS * memory.sizes.max()) & ~is_rising & ~is_missed
        # Until one family has found the target, each has its own weights, lest one mislead the other.
        apart = -xp.where(parts == MAP, of_map[: budget.draws], of_normals[: budget.draws]) - math.log(2)
        owners = xp.where(parts == MAP, OF_THE_MAP, xp.maximum(normals - 1, -1))
        memory = memory.with_round(points, scores, xp.where(is_degenerate, apart, log_weights), owners, size)
        is_over = (is_settled & (memory.rounds >= LEAST_ROUNDS)) | (memory.rounds >= most)
        worst = xp.argmax(heights)
        grown = lambda: with_new_region(fit, witnesses[:, worst], widths[worst], subspace)
        fit = branch(is_missed & ~is_over, grown, lambda: fit)
        return Adaptation(fit, target, memory, last, gradients, is_over)

    last = no_draws(pilot, budget.draws)
    first = Fit(plain_proposal(pilot, budget), regions, regions.sizes, xp.ones_like(regions.sizes))
    memory = Memory.of(chains, labels, target, budget.draws)
    done = repeat_while(
        lambda state: ~state.is_over,
        advance,
        Adaptation(first, target, memory, last, last.points, xp.array(False)),
    )
    proposal = _shared_out(done.fit, _floored(done.fit.proposal.shares, _IN_THE_RUN), _EVEN_IN_THE_RUN)
    return done._replace(fit=done.fit._replace(proposal=proposal))


def calls_in_a_round(pilot: Pilot, budget: Budget, target: Target) -> int:
    return budget.draws * (2 if target.is_smooth and pilot.has_gradient else 1)


def no_draws(pilot: Pilot, count: int) -> Draws:
    xp, rows = pilot.xp, pilot.outputs + pilot.problem.control_count
    return Draws(xp.zeros((pilot.dim, count)), xp.zeros((rows, count)), xp.full(count, -np.inf))


def _floored(shares: Array, least: np.ndarray) -> Array:
    is_dropped = (np.arange(PARTS) == MAP) & (shares < _LEAST_FOR_THE_MAP)
    xp = namespace(shares)
    return normalized(
        xp.maximum(shares, xp.maximum(least, _OF_THE_NORMALS * shares[FITTED:].sum())) * ~is_dropped
    )


def _shared_out(fit: Fit, shares: Array, even: float) -> Tuned:
    """The first normal is centred and wide, and bounds the weights everywhere (Hesterberg, 1995)."""
    xp, is_live = namespace(fit), (fit.regions.sizes > 0).astype(float)
    shares = normalized(shares * ((np.arange(PARTS) != MAP) | (fit.proposal.knots is not None)))
    own = normalized((1 - even) * fit.masses * is_live + even * normalized(is_live * fit.hopes))
    defensive = _DEFENSIVE_SHARE / shares[FITTED:].sum()
    return replace(
        fit.proposal, shares=shares, weights=normalized(xp.append(defensive, (1 - defensive) * own))
    )
