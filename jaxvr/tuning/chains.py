"""Markov chains that carry the look's hits to the likely part of their region.

Most chains are never resampled, and so lose no region that the look met. The first quarter instead start at
plain draws and follow the score by subset simulation (Au and Beck, 2001), to regions too small to meet.
"""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, assign, branch, namespace, repeat, select
from jaxvr._support.linalg import each_matrix, matmul, unit
from jaxvr.tuning.budget import Budget
from jaxvr.tuning.look import Draws, Look, best_of_each
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.targets import Target

_ACCEPTANCE = 0.35  # which each chain's step sizes are adapted to
_FIRST_STEPS = np.array([[0.6], [0.8], [0.2]], np.float32)
_MOVES = len(_FIRST_STEPS)
_WAYS = 4  # main directions, which two steps of the power method find
_LEAST_DIM_TO_ALTERNATE = _WAYS + 1


class Chains(NamedTuple):
    points: Array
    values: Array
    scores: Array
    steps: Array  # a row for each kind of move. Those of the first measure how thin a region is

    @staticmethod
    def of(points: Array, values: Array, scores: Array) -> "Chains":
        return Chains(points, values, scores, _FIRST_STEPS * namespace(scores).ones(len(scores)))


def run_chains(
    pilot: Pilot, target: Target, budget: Budget, plain: Draws, seen: Look
) -> tuple[Chains, Array]:
    """Also which of them show where a region lies."""
    xp, count, climbers = pilot.xp, budget.chains, budget.climbers

    def advance(step: Array, chains: Chains) -> Chains:
        chains, levels = _with_level_raised(chains, climbers, target)
        noise = pilot.normals(step, count, pilot.dim + 2, "chains")
        move = xp.asarray(step % _MOVES if pilot.dim >= _LEAST_DIM_TO_ALTERNATE else 0)
        points = _proposed(chains, noise[2:], move, target.log_factors(chains.scores) > -np.inf)
        values = pilot.values(points)
        scores = target.scores(values)
        # Both moves keep the normal law, so Metropolis's rule needs only h. This is log U, for a uniform U.
        log_uniforms = -(noise[0] ** 2 + noise[1] ** 2) / 2
        old, new = target.log_factors(chains.scores), target.log_factors(scores)
        accepts = xp.where(old > -np.inf, new > old + log_uniforms, scores >= levels)
        factors = 2 ** ((accepts - _ACCEPTANCE) * (0.7 + 2 * 0.85**step))
        steps = assign(chains.steps, move, xp.minimum(chains.steps[move] * factors, 1))
        return Chains(*select(accepts, (points, values, scores), chains[:3]), steps)

    points, values, _ = best_of_each(plain, target, climbers)
    points = xp.hstack([points, seen.starts[:, climbers:]])
    values = xp.hstack([values, seen.values[:, climbers:]])
    scores = target.scores(values)
    chains = repeat(budget.steps, advance, Chains.of(points, values, scores))
    is_hit = target.log_factors(chains.scores) > -np.inf
    # Climbers that are still on their way count too, unless the score has given them no clue.
    has_climbed = (np.arange(count) < climbers) & (chains.scores > scores[:climbers].min())
    return chains, is_hit | has_climbed


def _proposed(chains: Chains, noise: Array, move: Array, is_hit: Array) -> Array:
    """Crank-Nicolson steps: in all directions, across the hits' main ones, or whole in a few coordinates.

    A thin region allows only short steps of the first kind, and then the others move the idle inputs.
    """
    xp, points, steps = namespace(chains), chains.points, chains.steps[move]
    steps = xp.where(move == 2, abs(xp.roll(noise, 1, axis=1)) < 2 * steps, steps)
    change = (xp.sqrt(1 - steps**2) - 1) * points + steps * noise

    def across() -> Array:
        units = unit(points) * is_hit
        ways = matmul(units, matmul(units.T, matmul(units, matmul(units.T, points[:, -_WAYS:]))))
        ways = each_matrix(xp.linalg.qr, ways + 1e-6 * np.eye(*ways.shape))[0]
        return change - matmul(ways, matmul(ways.T, change))

    return points + branch(move == 1, across, lambda: change)


def _with_level_raised(chains: Chains, climbers: int, target: Target) -> tuple[Chains, Array]:
    """Copy the better half of the climbers over the worse. Any other chain's level is its own score."""
    xp, scores = namespace(chains), chains.scores[:climbers]
    # Ties count against a climber, so that the few who step off a plateau take over.
    rivals = (scores >= scores[:, None]).sum(axis=1)
    survives = (2 * rivals <= climbers) | (scores == scores.max()) | (target.log_factors(scores) > -np.inf)
    places = xp.cumsum(survives)
    wanted = np.arange(climbers) * places[-1] // climbers
    parents = xp.append((places <= wanted[:, None]).sum(axis=1), np.arange(climbers, len(chains.scores)))
    levels = assign(chains.scores, slice(climbers), xp.min(xp.where(survives, scores, np.inf)))
    return Chains(*(field[..., parents] for field in chains)), levels
