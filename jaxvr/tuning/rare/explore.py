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

from jaxvr._support.data import float_dtype
from jaxvr.tuning.rare.event import Event, directions

_CLIMBER_SHARE = 0.3
_PLAIN_SHARE = 0.15  # of the first draws, which are not widened
_WIDEST_SCALE = 7.0
_FARTHEST = 12.0  # in any coordinate; soon after it, tail probabilities underflow in float32
_SURVIVING_SHARE = 0.5
_ACCEPTANCE = 0.35
_FIRST_STRIDE = 0.6


class Chains(NamedTuple):
    points: Array
    scores: Array
    strides: Array  # adapted to the acceptance rate, so they measure how thin a region is


class Exploration(NamedTuple):
    chains: Chains
    weights: Array  # of each chain as evidence; zero for a scout that found nothing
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
    chains = Chains(points[:, starts], scores[starts], jnp.full(budget.chains, _FIRST_STRIDE, float_dtype()))

    def advance(step: Array, carry: tuple[Chains, Array]) -> tuple[Chains, Array]:
        chains, levels = _raise_level(carry[0], climbers, event.threshold)
        chains, nans = _move(event, chains, levels, step)
        return chains, carry[1] + nans

    chains, nans = lax.fori_loop(1, 1 + budget.steps, advance, (chains, nans))
    normals = jnp.zeros_like(chains.points)
    if budget.has_gradient:
        normals = directions(event.scores_and_gradients(chains.points)[2])
        normals *= jnp.sign(jnp.sum(normals * chains.points, axis=0, keepdims=True))
    # Climbers share ancestors, so each says less than a scout does.
    weights = jnp.where(np.arange(budget.chains) < climbers, 0.25, chains.scores > event.threshold)
    plain_rate = jnp.mean(fails[:plain], dtype=float_dtype())
    return Exploration(chains, weights.astype(float_dtype()), normals, plain_rate, nans)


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


def _move(event: Event, chains: Chains, levels: Array, step: Array) -> tuple[Chains, Array]:
    """A preconditioned Crank-Nicolson step, which keeps the normal law in any dimension."""
    strides = chains.strides[None]
    proposed = jnp.sqrt(1 - strides**2) * chains.points + strides * event.normals(step, len(levels))
    scores, nans = event.scores(proposed)
    accepts = (scores >= levels) | (scores > event.threshold)
    adapted = chains.strides * jnp.where(accepts, 2 ** (1 - _ACCEPTANCE), 2**-_ACCEPTANCE)
    points = jnp.where(accepts[None], proposed, chains.points)
    return Chains(points, jnp.where(accepts, scores, chains.scores), jnp.minimum(adapted, 1)), nans
