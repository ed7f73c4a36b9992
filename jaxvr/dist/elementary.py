"""Continuous families whose quantile is an elementary function."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxvr._support.pytree import pytree, replace, static
from jaxvr.dist.base import Distribution
from jaxvr.dist.parameters import POSITIVE, REAL, Parameter, Shape, check_order, real


def exponential_from_tail(p: Array, upper: Array) -> Array:
    """The unit exponential's quantile."""
    return -jnp.where(upper, jnp.log(p), jnp.log1p(-p))


@pytree
class Uniform(Distribution):
    """The uniform distribution between `low` and `high`. A draw never equals either end."""

    low: Parameter = 0.0
    high: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"low": REAL, "high": REAL}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order("Uniform", self.low, self.high)

    def _from_tail(self, p: Array, upper: Array) -> Array:
        low, high = real(self.low), real(self.high)
        # Models take log(1 − u), so a step too small to leave the end is lengthened until it does.
        end, info = jnp.where(upper, high, low), jnp.finfo(low.dtype)
        step = jnp.maximum(p * (high - low), jnp.minimum(abs(end) * (1.25 * info.epsneg), (high - low) / 2))
        return end + jnp.where(upper, -step, step)

    def _cdf(self, x: Array) -> Array:
        return (x - self.low) / (self.high - self.low)

    def _log_prob(self, x: Array) -> Array:
        return -jnp.log(real(self.high - self.low))

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _allowed(self) -> Array:
        return super()._allowed() & (self.low < self.high)

    def _unconstrained(self) -> dict[str, Array]:
        return {"low": real(self.low), "width": jnp.log(real(self.high - self.low))}

    def _constrained(self, params: dict[str, Array]) -> Self:
        return replace(self, low=params["low"], high=params["low"] + jnp.exp(params["width"]))


@pytree
class Exponential(Distribution):
    """The exponential distribution, with density rate · exp(−rate · (x − loc)) for x ≥ loc.

    >>> round(float(Exponential(2.0).icdf(0.5)), 4)
    0.3466
    """

    rate: Parameter = 1.0
    shape: Shape = static(default=())
    loc: Parameter = dataclasses.field(default=0.0, kw_only=True)

    _domains: ClassVar = {"rate": POSITIVE, "loc": REAL}

    def _from_tail(self, p: Array, upper: Array) -> Array:
        return self.loc + exponential_from_tail(p, upper) / self.rate

    def _cdf(self, x: Array) -> Array:
        return -jnp.expm1((self.loc - x) * self.rate)

    def _log_prob(self, x: Array) -> Array:
        return jnp.log(self.rate) - (x - self.loc) * self.rate

    def _support(self) -> tuple[Any, Any]:
        return self.loc, math.inf
