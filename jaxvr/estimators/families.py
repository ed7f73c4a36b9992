"""Proposals as functions of unconstrained parameters, for one stage of fixed draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr._support.pytree import replace
from jaxvr.dist import Distribution, Exponential, TruncatedNormal, Uniform
from jaxvr.dist.foreign import is_distribution
from jaxvr.engine.problem import each_point
from jaxvr.inputs import InputSpace
from jaxvr.proposals import Shift, Substitute

_LEAST_SCALE = 0.75
_GUARD_HITS = 20
# A few draws miss the large weights that a narrow proposal causes, so they favour one that is too narrow.
_COST_OF_NARROWING = 100.0
# The parameters that end a family's support, below (1) or above (−1).
_ENDS: dict[type, dict[str, int]] = {
    Exponential: {"loc": 1},
    Uniform: {"low": 1, "high": -1},
    TruncatedNormal: {"low": 1, "high": -1},
}


class Family(NamedTuple):
    params: Any
    build: Callable[[Any], Any]
    log_weights: Callable[[Any], Array]  # of a proposal, at the stage's hits
    cuts_hits: Any  # the support ends among the hits
    penalty: Callable[[Any], Any] = lambda proposal: 0  # on its log second moment


def shift_family(proposal: Shift, space: InputSpace, z: Array, x: Any, is_hit: Array, hits: Array) -> Family:
    points = proposal._move(z)[0][:, hits]
    params = (proposal.delta, jnp.log(jnp.maximum(proposal.scale - _LEAST_SCALE, 0.05)))
    build = lambda params: replace(proposal, delta=params[0], scale=_LEAST_SCALE + jnp.exp(params[1]))
    penalty = lambda shift: _COST_OF_NARROWING / len(is_hit) * jnp.sum(jnp.maximum(1 - shift.scale, 0) ** 2)
    return Family(params, build, lambda shift: shift._log_weights(points), False, penalty)


def substitute_family(
    proposal: Substitute, space: InputSpace, z: Array, x: Any, is_hit: Array, hits: Array
) -> Family:
    dists, structure = jax.tree.flatten(proposal.dists, is_leaf=is_distribution)
    inputs = zip(proposal._entries(space), space.dists, space.structure.flatten_up_to(x), strict=True)
    guards = [_guards(new, old, draws, is_hit) for new, old, draws in inputs if new is not None]

    def build_one(dist: Distribution, own: dict[str, "_Guard"], params: Any) -> Distribution:
        ends = {
            name: guard.end - guard.side * guard.unit * params[1][name] ** 2 for name, guard in own.items()
        }
        return replace(dist._constrained(params[0]), **ends)

    params = [
        (dist._unconstrained(), {name: jnp.ones_like(guard.end) for name, guard in own.items()})
        for dist, own in zip(dists, guards, strict=True)
    ]
    build = lambda params: replace(
        proposal, dists=jax.tree.unflatten(structure, map(build_one, dists, guards, params))
    )
    points = jax.tree.map(lambda draws: draws[..., hits], x)
    log_weights = lambda substitute: each_point(lambda point: substitute._log_weight(point, space), points)
    cuts = [guard.cuts_hits for own in guards for guard in own.values()]
    return Family(params, build, log_weights, jnp.any(jnp.array([False, *cuts])))


class _Guard(NamedTuple):
    """The innermost place for one end of a support. The descent would push it through the hits."""

    end: Array
    side: int
    unit: Array
    cuts_hits: Array


def _guards(new: Distribution, old: Distribution | None, draws: Array, is_hit: Array) -> dict[str, _Guard]:
    guards = {}
    for name, side in _ENDS.get(type(new), {}).items():
        edge = side * getattr(new, name)
        limit = side * (-side * jnp.inf if old is None else old._support()[side < 0])
        # Mirrored if need be, so that the end is a lower one.
        ordered = jnp.sort(jnp.where(is_hit, side * draws, jnp.inf), axis=-1)
        first, later = ordered[..., 0], ordered[..., jnp.clip(is_hit.sum() - 1, 0, _GUARD_HITS)]
        # The hits' true edge lies about one spacing beyond the first of them. This allows twenty.
        end = jnp.maximum(jnp.where(is_hit.sum() > _GUARD_HITS, 2 * first - later, edge), limit)
        cuts = (first <= jnp.min(side * draws, axis=-1)) & (edge > limit) & jnp.any(is_hit)
        unit = jnp.where(end > limit, jnp.minimum(later - first, end - limit), 0)
        if edge.shape != end.shape:  # one parameter for several coordinates
            end, unit = jnp.broadcast_to(end.min(), edge.shape), unit.min()
        guards[name] = _Guard(side * end, side, unit, jnp.any(cuts))
    return guards
