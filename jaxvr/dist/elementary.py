"""Continuous families whose quantile is an elementary function."""

import dataclasses
import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxvr._support.pytree import pytree, replace, static
from jaxvr.dist.base import NOTICEABLE, Distribution, is_narrow
from jaxvr.dist.parameters import POSITIVE, REAL, SCALE, Mask, Parameter, Shape, check_order, log_range, real
from jaxvr.dist.special import log1p_square, log_at_zero, positive_exp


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

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return self.low, self.high

    def _allowed(self) -> Array:
        return super()._allowed() & (self.low <= self.high)

    def _is_constant(self) -> Mask:
        return self.low == self.high

    def _constant(self) -> Parameter:
        return self.low

    def _widened(self) -> Self:
        return replace(self, high=self.high + self._is_constant() * (1 + abs(self.high)))

    def _is_coarse(self) -> Mask:
        return is_narrow(self.low, (self.high - self.low) / 4)

    def _unconstrained(self) -> dict[str, Array]:
        return {"low": real(self.low), "width": jnp.log(real(self._widened().high - self.low))}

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

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return self.loc, math.inf

    def _is_coarse(self) -> Mask:
        return is_narrow(self.loc, 1 / self.rate)


@pytree
class Laplace(Distribution):
    """The double exponential, with density exp(−|x − loc| / scale) / (2 · scale) and variance 2 · scale²."""

    loc: Parameter = 0.0
    scale: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"loc": REAL, "scale": SCALE}

    def _from_tail(self, p: Array, upper: Array) -> Array:
        return self.loc + jnp.where(upper, -1, 1) * jnp.log(2 * p) * self.scale

    def _cdf(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        beyond = jnp.exp(jnp.where(z > 0, -z, z)) / 2
        return jnp.where(z > 0, 1 - beyond, beyond)

    def _log_prob(self, x: Array) -> Array:
        return -abs(x - self.loc) / self.scale - jnp.log(2 * self.scale)


@pytree
class Cauchy(Distribution):
    """The Cauchy distribution, with median `loc` and quartiles `loc ± scale`. It has no mean."""

    loc: Parameter = 0.0
    scale: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"loc": REAL, "scale": SCALE}

    def _from_tail(self, p: Array, upper: Array) -> Array:
        size = jnp.sin(math.pi * (0.5 - p)) / jnp.sin(math.pi * p)  # cot(πp), accurate at both ends
        return self.loc + jnp.where(upper, size, -size) * self.scale

    def _cdf(self, x: Array) -> Array:
        return jnp.arctan2(real(self.scale), self.loc - x) / math.pi

    def _log_prob(self, x: Array) -> Array:
        return -log1p_square(x - self.loc, real(self.scale)) - jnp.log(math.pi * self.scale)


@pytree
class Weibull(Distribution):
    """The Weibull distribution, with P(X > x) = exp(−(x / scale)^c)."""

    c: Parameter
    scale: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"c": POSITIVE, "scale": SCALE}

    def _from_tail(self, p: Array, upper: Array) -> Array:
        x = positive_exp(jnp.log(exponential_from_tail(p, upper)) / self.c + jnp.log(self._widened().scale))
        return x * jnp.where(self.scale == 0, self.scale, 1)

    def _is_coarse(self) -> Mask:
        return (self.c * log_range() < NOTICEABLE) | is_narrow(self.c, 1.0)

    def _log_hazard(self, x: Array) -> Array:
        """The log of the cumulative hazard."""
        return self.c * (jnp.log(x) - jnp.log(self.scale))

    def _cdf(self, x: Array) -> Array:
        return -jnp.expm1(-positive_exp(self._log_hazard(x)))

    def _log_prob(self, x: Array) -> Array:
        inner = jnp.where(x > 0, x, 1)
        log_hazard = self._log_hazard(inner)
        value = jnp.log(self.c) - jnp.log(inner) + log_hazard - positive_exp(log_hazard)
        return jnp.where(x > 0, value, log_at_zero(real(self.c) - 1, -jnp.log(self.scale)))

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return 0.0, math.inf


@pytree
class Gumbel(Distribution):
    """The Gumbel distribution of maxima, with P(X ≤ x) = exp(−exp(−(x − loc) / scale))."""

    loc: Parameter = 0.0
    scale: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"loc": REAL, "scale": SCALE}

    def _from_tail(self, p: Array, upper: Array) -> Array:
        return self.loc - jnp.log(exponential_from_tail(p, jnp.logical_not(upper))) * self.scale

    def _cdf(self, x: Array) -> Array:
        return jnp.exp(-positive_exp((self.loc - x) / self.scale))

    def _log_prob(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        return -z - positive_exp(-z) - jnp.log(self.scale)
