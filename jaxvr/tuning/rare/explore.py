"""Finding the failure regions with two kinds of Markov chain.

Climbers follow the score upward by subset simulation (Au and Beck, 2001), and so reach regions too small to
hit by chance. Scouts start from widened draws that failed, whatever the score said on the way, so a plateau
or a misleading slope hides nothing from them. Scouts are never resampled, and so never lose a region.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.arrays import float_dtype
from jaxvr._support.linalg import matmul, unit
from jaxvr.tuning.rare.event import Event
from jaxvr.tuning.rare.slopes import Moves, fitted_gradients

_CLIMBER_SHARE = 0.3
_PLAIN_SHARE = 0.15  # of the first draws, which are not widened
_WIDEST_SCALE = 7.0
_FARTHEST = 12.0  # in any coordinate; soon after it, tail probabilities underflow in float32
_SURVIVING_SHARE = 0.5
_ACCEPTANCE = 0.35
_FIRST_STRIDE = 0.6
_FIRST_FRACTION = 0.2
_LEAST_DIM_TO_REDRAW = 7
_HOPEFULS = 3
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
    plain_rate: Array  # of failure, among draws that were not widened
    nans: Array


def explore(event: Event) -> Exploration:
    budget = event.budget
    climbers, plain = int(_CLIMBER_SHARE * budget.chains), int(_PLAIN_SHARE * budget.batch)
    scales = np.append(np.ones(plain), np.geomspace(1.3, _WIDEST_SCALE, budget.batch - plain))
    points = jnp.clip(
        event.normals(0, budget.batch) * scales.astype(float_dtype())[None], -_FARTHEST, _FARTHEST
    )
    scores, nans = event.scores(points)
    fails = scores > event.threshold

    # The least widened failures are the likeliest. Where they are too few, the best other draws stand in.
    merit = jnp.where(fails, jnp.inf, scores)[climbers:]
    starts = jnp.append(np.arange(climbers), climbers + lax.top_k(merit, budget.chains - climbers)[1])
    ones = jnp.ones(budget.chains)
    chains = Chains(points[:, starts], scores[starts], _FIRST_STRIDE * ones, _FIRST_FRACTION * ones)

    def advance(step: Array, carry: tuple[Chains, Moves, Array]) -> tuple[Chains, Moves, Array]:
        chains, moves, nans = carry
        chains, levels = _raise_level(chains, climbers, event.threshold)
        redraws = (step % 2 == 0) & (event.dim >= _LEAST_DIM_TO_REDRAW)
        proposed = _propose(event, chains, step, redraws)
        scores, new_nans = event.scores(proposed)
        if budget.memory:
            moves = moves.with_move(step, proposed - chains.points, scores - chains.scores)
        accepts = (scores >= levels) | (scores > event.threshold)
        return _moved(chains, proposed, scores, accepts, redraws), moves, nans + new_nans

    moves = Moves(jnp.zeros((budget.memory, *chains.points.shape)), jnp.zeros((budget.memory, budget.chains)))
    chains, moves, nans = lax.fori_loop(1, 1 + budget.steps, advance, (chains, moves, nans))
    weights = _evidence(chains, climbers, event.threshold)
    plain_rate = jnp.mean(fails[:plain], dtype=float_dtype())
    return Exploration(chains, weights, _normals(event, chains.points, moves, weights), plain_rate, nans)


def _evidence(chains: Chains, climbers: int, threshold: Array) -> Array:
    """Climbers share ancestors, so each says less than a scout that reached a failure.

    So do the best few scouts that are still on their way to somewhere new: the later rounds may get there.
    """
    is_climber, fails = np.arange(len(chains.scores)) < climbers, chains.scores > threshold
    units = unit(chains.points)
    is_known = jnp.any((matmul(units.T, units) > _SAME_WAY) & (fails | is_climber)[None], axis=1)
    promise = jnp.where(is_known | fails, -jnp.inf, chains.scores)
    is_hopeful = promise > lax.top_k(promise, _HOPEFULS + 1)[0][-1]
    return jnp.where(is_climber | is_hopeful, 0.25, fails).astype(float_dtype())


def _normals(event: Event, points: Array, moves: Moves, weights: Array) -> Array:
    budget = event.budget
    gradients = event.scores_and_gradients(points)[2] if budget.has_gradient else jnp.zeros_like(points)
    if budget.memory:
        is_missing = ~gradients.any(axis=0, keepdims=True)
        fitted = lambda: jnp.where(is_missing, fitted_gradients(moves, weights, budget.rank), gradients)
        gradients = lax.cond(is_missing.any(), fitted, lambda: gradients)
    normals = unit(gradients)
    return normals * jnp.sign(jnp.sum(normals * points, axis=0, keepdims=True))


def _raise_level(chains: Chains, climbers: int, threshold: Array) -> tuple[Chains, Array]:
    """Copy the better climbers over the worse. A scout's level is its own score."""
    scores = chains.scores[:climbers]
    # Ties count against a climber, so that the few who step off a plateau take over.
    rivals = jnp.sum(scores[None] >= scores[:, None], axis=1)
    survives = (rivals <= _SURVIVING_SHARE * climbers) | (scores == scores.max()) | (scores > threshold)
    place = jnp.cumsum(survives)
    wanted = np.arange(climbers) * place[-1] // climbers
    parents = jnp.append(
        jnp.sum(place[None] <= wanted[:, None], axis=1), np.arange(climbers, len(chains.scores))
    )
    levels = chains.scores.at[:climbers].set(jnp.min(jnp.where(survives, scores, jnp.inf)))
    return jax.tree.map(lambda leaf: leaf[..., parents], chains), levels


def _propose(event: Event, chains: Chains, step: Array, redraws: Array) -> Array:
    """A preconditioned Crank-Nicolson step, or some coordinates drawn afresh. Both keep the normal law.

    A thin region allows only short strides, and then redrawing alone moves the inputs that do not matter.
    """
    noise, lots = jnp.split(event.normals(step, len(chains.scores), extra=event.dim), 2)
    is_chosen = lax.erf(jnp.abs(lots) * 0.5**0.5) < chains.fractions[None]
    strides = jnp.where(redraws, is_chosen, chains.strides[None])
    return jnp.sqrt(1 - strides**2) * chains.points + strides * noise


def _moved(chains: Chains, proposed: Array, scores: Array, accepts: Array, redraws: Array) -> Chains:
    factors = jnp.where(accepts, 2 ** (1 - _ACCEPTANCE), 2**-_ACCEPTANCE)
    return Chains(
        jnp.where(accepts[None], proposed, chains.points),
        jnp.where(accepts, scores, chains.scores),
        jnp.where(redraws, chains.strides, jnp.minimum(chains.strides * factors, 1)),
        jnp.where(redraws, jnp.minimum(chains.fractions * factors, 1), chains.fractions),
    )
