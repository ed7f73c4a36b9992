"""A density on an interval so narrow that a difference of its cdf would keep few digits."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.linalg import einsum
from jaxvr.dist.parameters import real
from jaxvr.dist.special import polynomial

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_HALF_RULE = list(zip(*(part.tolist() for part in np.polynomial.legendre.leggauss(3)), strict=True))
_NEWTON_STEPS = 4
_MOST_VARIATION = 1.0  # of the log density, for those steps to converge


class Profile(NamedTuple):
    """The density as a polynomial of mean 1, in a coordinate that runs from −1 at `low` to 1 at `high`."""

    low: Array
    high: Array
    coefficients: Array  # along the first axis
    log_mass: Array
    error: Array  # of the polynomial, relative to the density

    @classmethod
    def of(cls, log_density: Callable[[Array], Array], low: Array, high: Array) -> Self:
        """`low` and `high` are finite, and have the shape of a draw."""
        logs = log_density(low + (high - low) * real(_NODES / 2 + 0.5).reshape(-1, *[1] * low.ndim))
        is_flat = logs.max(axis=0) - logs.min(axis=0) < _MOST_VARIATION
        logs = jnp.where(is_flat, logs, 0)
        peak = lax.stop_gradient(logs.max(axis=0))
        heights = jnp.exp(logs - peak)
        mean = einsum("n,n...->...", real(_WEIGHTS / 2), heights)
        coefficients = real(einsum("kn,n...->k...", real(_TO_POWERS.copy()), heights / mean - 1)).at[0].add(1)
        error = jnp.where(is_flat, abs(coefficients[-2:]).sum(axis=0) / 16, jnp.inf)
        return cls(low, high, coefficients, peak + jnp.log(mean * (high - low)), error)

    def _height(self, share: Array, upper: Array | bool) -> Array:
        """At this share of the width from one end."""
        return polynomial(jnp.where(upper, 1 - 2 * share, 2 * share - 1), list(self.coefficients))

    def _mass(self, share: Array, upper: Array | bool) -> Array:
        terms = [weight / 2 * self._height(share * (node + 1) / 2, upper) for node, weight in _HALF_RULE]
        return share * sum(terms)

    def tail(self, x: Array, upper: bool) -> Array:
        """The probability above `x` if `upper`, and otherwise below it."""
        share = (self.high - x if upper else x - self.low) / (self.high - self.low)
        return self._mass(jnp.clip(share, 0, 1), upper)

    def from_tail(self, p: Array, upper: Array) -> Array:
        share = p
        for _ in range(_NEWTON_STEPS):
            share -= (self._mass(share, upper) - p) / self._height(share, upper)
        step = share * (self.high - self.low)
        return jnp.where(upper, self.high - step, self.low + step)


def where_narrow(is_narrow: Array, narrow: Callable[[], Array], otherwise: Array) -> Array:
    """`jnp.where`, which costs nothing if no entry is narrow."""
    both = lambda: jnp.where(is_narrow, narrow(), otherwise)
    return lax.cond(is_narrow.any(), both, lambda: otherwise)
