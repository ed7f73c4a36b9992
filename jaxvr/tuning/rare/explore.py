"""Finding the failure regions with two kinds of Markov chain.

Climbers follow the score upward by subset simulation (Au and Beck, 2001), and so reach regions too small to
hit by chance. Scouts start from widened draws that failed, whatever the score said on the way, so a plateau
or a misleading slope hides nothing from them. Scouts are never resampled, and so never lose a region.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, assign, branch, logsumexp, namespace, repeat, top_indices
from jaxvr._support.linalg import matmul, squared_lengths, unit
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.rare.event import Event
from jaxvr.tuning.rare.slopes import Moves, fitted_gradients

_CLIMBER_SHARE = 0.3
_PLAIN_SHARE = 0.15  # of the first draws, which are not widened
_NARROWEST_SCALE, _WIDEST_SCALE = 1.3, 7.0
_RUNGS = 4
_NEGLIGIBLE = 1e-6  # of the probability
_FARTHEST = 12.0  # in any coordinate; soon after it, tail probabilities underflow in float32
_SURVIVING_SHARE = 0.5
_ACCEPTANCE = 0.35
_FIRST_STRIDE = 0.6
_FIRST_FRACTION = 0.2
_LEAST_DIM_TO_REDRAW = 7
_HOPEFULS = 3
_WEAK_EVIDENCE = 0.25
_SAME_WAY = 0.5  # a cosine


class Chains(NamedTuple):
    points: Array
    scores: Array
    strides: Array  # adapted to the acceptance rate, so they measure how thin a region is
    fractions: Array  # of the coordinates that a step draws afresh; adapted likewise


class Exploration(NamedTuple):
    chains: Chains
    weights: Array  # of each chain as evidence; zero for most scouts that found nothing
    normals: Array  # unit gradients that point away from the origin, or zeros


class FirstLook(NamedTuple):
    """Draws that are ever wider, the plain ones first."""

    points: Array
    scores: Array
    plain_rate: Array  # of failure
    reach: Array  # in any coordinate, beyond which nothing can matter beside the failures seen


def look(event: Event) -> FirstLook:
    """Each rung of the ladder goes only as far out as the failures on the lower ones leave room to matter."""
    pilot, batch, xp = event.pilot, event.budget.batch, event.pilot.xp
    plain, noise = int(_PLAIN_SHARE * batch), pilot.normals(0, batch)
    scales = np.append(np.ones(plain), np.geomspace(_NARROWEST_SCALE, _WIDEST_SCALE, batch - plain))
    log_weights = (1 - scales**2) * squared_lengths(noise) / 2 + pilot.dim * np.log(scales)
    reach, points, scores = xp.full((), _FARTHEST), [], []
    for rung in np.split(np.arange(batch), np.linspace(plain, batch, _RUNGS)[:-1].astype(int)):
        points.append(xp.clip(noise[:, rung] * scales[rung], -reach, reach))
        scores.append(event.scores(points[-1]))
        # Without the heaviest failure, which may be a fluke, this estimate of the probability errs low.
        terms = xp.where(scores[-1] > event.threshold, log_weights[rung], -np.inf)
        log_chance = logsumexp(terms, where=np.arange(len(rung)) != xp.argmax(terms)) - math.log(len(rung))
        log_tail = xp.minimum(log_chance, 0) + math.log(_NEGLIGIBLE / pilot.dim)
        reach = xp.minimum(reach, xp.sqrt(-2 * log_tail - xp.log(-math.pi * xp.maximum(log_tail, -1e4))))
    return FirstLook(xp.hstack(points), xp.hstack(scores), xp.mean(scores[0] > event.threshold), reach)


def explore(event: Event, first: FirstLook) -> Exploration:
    budget, xp = event.budget, event.pilot.xp
    climbers = int(_CLIMBER_SHARE * budget.chains)
    # The least widened failures are the likeliest. Where they are too few, the best other draws stand in.
    merit = xp.where(first.scores > event.threshold, np.inf, first.scores)[climbers:]
    starts = xp.append(np.arange(climbers), climbers + top_indices(merit, budget.chains - climbers))
    ones = xp.ones(budget.chains)
    chains = Chains(
        first.points[:, starts], first.scores[starts], _FIRST_STRIDE * ones, _FIRST_FRACTION * ones
    )

    def advance(step: Array, carry: tuple[Chains, Moves]) -> tuple[Chains, Moves]:
        chains, moves = carry
        chains, levels = _raise_level(chains, climbers, event.threshold)
        redraws = (step % 2 == 1) & (event.pilot.dim >= _LEAST_DIM_TO_REDRAW)
        proposed = _propose(event.pilot, chains, 1 + step, redraws)
        scores = event.scores(proposed)
        if budget.memory:
            moves = moves.with_move(step, proposed - chains.points, scores - chains.scores)
        accepts = (scores >= levels) | (scores > event.threshold)
        return _moved(chains, proposed, scores, accepts, redraws), moves

    moves = Moves(xp.zeros((budget.memory, *chains.points.shape)), xp.zeros((budget.memory, budget.chains)))
    chains, moves = repeat(budget.steps, advance, (chains, moves))
    weights = _evidence(chains, climbers, event.threshold)
    return Exploration(chains, weights, _normals(event, chains.points, moves, weights))


def _evidence(chains: Chains, climbers: int, threshold: Array) -> Array:
    """Climbers share ancestors, so each says less than a scout that reached a failure.

    So do the best few scouts that are still on their way to somewhere new: the later rounds may get there.
    """
    xp = namespace(chains)
    is_climber, fails = np.arange(len(chains.scores)) < climbers, chains.scores > threshold
    units = unit(chains.points)
    is_known = xp.any((matmul(units.T, units) > _SAME_WAY) & (fails | is_climber)[None], axis=1)
    promise = xp.where(is_known | fails, -xp.inf, chains.scores)
    is_hopeful = promise > promise[top_indices(promise, _HOPEFULS + 1)[-1]]
    return xp.where(is_climber | is_hopeful, _WEAK_EVIDENCE, fails).astype(float)


def _normals(event: Event, points: Array, moves: Moves, weights: Array) -> Array:
    budget, xp = event.budget, event.pilot.xp
    gradients = event.scores_and_gradients(points)[1] if budget.has_gradient else xp.zeros_like(points)
    if budget.memory:
        is_missing = ~gradients.any(axis=0, keepdims=True)
        fitted = lambda: xp.where(is_missing, fitted_gradients(moves, weights, budget.rank), gradients)
        gradients = branch(is_missing.any(), fitted, lambda: gradients)
    normals = unit(gradients)
    return normals * xp.sign(xp.sum(normals * points, axis=0, keepdims=True))


def _raise_level(chains: Chains, climbers: int, threshold: Array) -> tuple[Chains, Array]:
    """Copy the better climbers over the worse. A scout's level is its own score."""
    xp, scores = namespace(chains), chains.scores[:climbers]
    # Ties count against a climber, so that the few who step off a plateau take over.
    rivals = climbers - xp.searchsorted(xp.sort(scores), scores)
    survives = (rivals <= _SURVIVING_SHARE * climbers) | (scores == scores.max()) | (scores > threshold)
    place = xp.cumsum(survives)
    wanted = np.arange(climbers) * place[-1] // climbers
    parents = xp.append(xp.searchsorted(place, wanted, side="right"), np.arange(climbers, len(chains.scores)))
    levels = assign(chains.scores, slice(climbers), xp.min(xp.where(survives, scores, xp.inf)))
    return Chains(*(field[..., parents] for field in chains)), levels


def _propose(pilot: Pilot, chains: Chains, step: Array, redraws: Array) -> Array:
    """A preconditioned Crank-Nicolson step, or some coordinates drawn afresh. Both keep the normal law.

    A thin region allows only short strides, and then redrawing alone moves the inputs that do not matter.
    """
    xp, count = pilot.xp, len(chains.scores)
    chosen = lambda: (pilot.uniforms(step, count, pilot.dim, "lots") < chains.fractions).astype(float)
    strides = branch(redraws, chosen, lambda: xp.broadcast_to(chains.strides, chains.points.shape))
    return xp.sqrt(1 - strides**2) * chains.points + strides * pilot.normals(step, count)


def _moved(chains: Chains, proposed: Array, scores: Array, accepts: Array, redraws: Array) -> Chains:
    xp = namespace(chains)
    factors = xp.where(accepts, 2 ** (1 - _ACCEPTANCE), 2**-_ACCEPTANCE)
    return Chains(
        xp.where(accepts[None], proposed, chains.points),
        xp.where(accepts, scores, chains.scores),
        xp.where(redraws, chains.strides, xp.minimum(chains.strides * factors, 1)),
        xp.where(redraws, xp.minimum(chains.fractions * factors, 1), chains.fractions),
    )
