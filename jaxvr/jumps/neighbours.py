"""The boundary term of a discrete input, from trying the value next to the one drawn. It needs no search.

With F the distribution function, the derivative of E f is −Σₖ ∂F(k)/∂θ · (f(k + 1) − f(k)). A draw of k or
of k + 1 estimates term k.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array
from jaxvr._support.kernels import materialize
from jaxvr._support.linalg import safe_divide
from jaxvr.dist.base import Distribution, chance_below
from jaxvr.jumps.integrand import Integrand, Term
from jaxvr.proposals import Proposal
from jaxvr.tracing.flow import has_derivative

MOST_TRIED = 16  # of an input's entries in one draw, so that the cost does not grow with their number


def with_neighbours(integrand: Integrand) -> dict[int, Distribution]:
    """The discrete inputs that are drawn from their own distributions, by their places."""
    dists = enumerate(integrand.proposal._kept(integrand.space))
    return {place: dist for place, dist in dists if dist is not None and dist._has_neighbours}


def moving_places(integrand_at: Callable[[Any], Integrand], parameters: Any) -> list[int]:
    """The places of those whose chances move with the parameters."""

    def moves(place: int) -> bool:
        dist_at = lambda at: with_neighbours(integrand_at(at))[place]
        return has_derivative(lambda at: chance_below(dist_at(at), jnp.zeros(dist_at(at).shape)), parameters)

    return list(filter(moves, with_neighbours(integrand_at(parameters))))


def term(integrand: Integrand, place: int, moving: Distribution, z: Array, uniforms: Array) -> Term:
    """Return one draw's term. `moving` is the input at this place, with the parameters' derivatives."""
    space = integrand.space
    dist = lax.stop_gradient(moving)
    x, log_weight = materialize(lambda: integrand.drawn(z))
    parts = space.structure.flatten_up_to(x)
    log_weight, weight = integrand.split(log_weight)
    drawn = parts[place]
    size = drawn.size
    tried = min(size, MOST_TRIED)

    lower, upper = dist._neighbours(drawn)
    has_lower = lower < drawn
    has_upper = upper > drawn
    coin = jnp.floor(uniforms[0] * np.float32(2.0 ** (1 + np.arange(size) % tried))) % 2 == 1
    is_up = has_upper & (coin.reshape(drawn.shape) | ~has_lower)
    neighbours = jnp.where(is_up, upper, lower)
    other = materialize(lambda: neighbours)
    sides = 1 + (has_lower & has_upper)
    masses = jnp.exp(jax.vmap(dist.log_prob)(jnp.stack([drawn, other]))).reshape(2, size)
    factors = jnp.ravel(jnp.where(is_up, -sides, sides)) * (weight * size / tried)

    def summands(entries: Array) -> Array:
        changed = [entries if number == place else part for number, part in enumerate(parts)]
        return integrand.summands(space.structure.unflatten(changed), log_weight)

    def tried_at(entry: Array) -> Array:
        return summands(jnp.where(np.arange(size).reshape(drawn.shape) == entry, other, drawn))

    cuts = jnp.ravel(chance_below(moving, jnp.minimum(drawn, other)))
    entries = np.arange(tried)
    if tried < size:
        entries = (entries + (uniforms[1] * size).astype(np.int32)) % size
        factors = factors[entries]
        cuts = cuts[entries]
        masses = masses[:, entries]
    values = summands(drawn)[:, None]
    others = jax.vmap(tried_at, out_axes=1)(entries)
    # The two values share their term by their masses. A proposal draws where the summand is large, so there
    # the shares follow that too.
    is_plain = type(integrand.proposal) is Proposal
    ratios = 1 if is_plain else safe_divide(jnp.abs(others), jnp.abs(values), np.inf)
    mass = masses[0] + jnp.where(masses[1] > 0, masses[1] * ratios, 0)
    return Term((others - values) * safe_divide(factors, mass), cuts, jnp.any(others != values))
