"""Continuous families whose quantile is an elementary function."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr._support.linalg import safe_divide, safe_sqrt
from jaxvr._support.pytree import pytree, replace, static
from jaxvr.dist.base import NOTICEABLE, Distribution, from_labelled_moments, is_narrow
from jaxvr.dist.parameters import (
    POSITIVE,
    REAL,
    SCALE,
    Mask,
    Parameter,
    Shape,
    as_moments,
    check_order,
    log_range,
    real,
)
from jaxvr.dist.special import log1p_square, log_at_zero, polynomial, positive_exp
from jaxvr.tracing import may_kink

_WEIBULL_STEPS, _SMALL_K = 24, 0.05
_ZETAS = (
    1.6449340668482,
    1.2020569031596,
    1.0823232337111,
    1.0369277551434,
    1.017343062,
    1.00834928,
    1.004077,
)
_LOG_GAMMA_SERIES = [(-1) ** n * zeta * (2**n - 2) / n for n, zeta in enumerate(_ZETAS, 2)]


def exponential_from_tail(p: Array, upper: Array) -> Array:
    """The unit exponential's quantile."""
    return -jnp.where(upper, jnp.log(p), jnp.log1p(-p))


class _Bounded(Distribution):
    """A family between `low` and `high`, which is constant where they meet."""

    low: Parameter
    high: Parameter

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return self.low, self.high

    def _is_constant(self) -> Mask:
        return self.low == self.high

    def _constant(self) -> Parameter:
        return self.low

    def _widened(self) -> Self:
        return replace(self, high=self.high + self._is_constant() * (1 + abs(self.high)))

    def _is_coarse(self) -> Mask:
        return is_narrow(self.low, (self.high - self.low) / 4)


@pytree
class Uniform(_Bounded):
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

    def _above(self, x: Array) -> Array:
        return (self.high - x) / (self.high - self.low)

    def _log_prob(self, x: Array) -> Array:
        return -jnp.log(real(self.high - self.low))

    def _allowed(self) -> Array:
        return super()._allowed() & (self.low <= self.high)

    def _unconstrained(self) -> dict[str, Array]:
        return {"low": real(self.low), "width": jnp.log(real(self._widened().high - self.low))}

    def _constrained(self, params: dict[str, Array]) -> Self:
        return replace(self, low=params["low"], high=params["low"] + jnp.exp(params["width"]))


@pytree
class Triangular(_Bounded):
    """The density that rises in a line from `low` to `mode`, and falls in a line to `high`."""

    low: Parameter
    mode: Parameter
    high: Parameter
    shape: Shape = static(default=())

    _domains: ClassVar = {"low": REAL, "mode": REAL, "high": REAL}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order("Triangular", self.low, self.mode, ("low", "mode"))
        check_order("Triangular", self.mode, self.high, ("mode", "high"))

    def _sides(self) -> tuple[Array, Array, Array]:
        """The widths of the rise, of the fall, and of both."""
        return real(self.mode - self.low), real(self.high - self.mode), real(self.high - self.low)

    def _from_tail(self, p: Array, upper: Array) -> Array:
        rise, fall, width = self._sides()
        near, far = jnp.where(upper, fall, rise), jnp.where(upper, rise, fall)
        # Past the mode it is width − √((1 − p)·far·width), written so that nothing cancels.
        past = safe_divide(width * (near + p * far), width + safe_sqrt((1 - p) * far * width))
        step = jnp.where(p * width <= near, safe_sqrt(p * near * width), past)
        return jnp.where(upper, self.high - step, self.low + step)

    def _cdf(self, x: Array) -> Array:
        (rise, fall, width), past = self._sides(), x - self.mode
        falling = rise + safe_divide(past * (2 * fall - past), fall)
        return jnp.where(past < 0, safe_divide((x - self.low) ** 2, rise), falling) / width

    def _above(self, x: Array) -> Array:
        return replace(self, low=-self.high, mode=-self.mode, high=-self.low)._cdf(-x)

    def _log_prob(self, x: Array) -> Array:
        rise, fall, width = self._sides()
        with may_kink():
            is_rising = x < self.mode
        height = jnp.where(is_rising, safe_divide(x - self.low, rise), safe_divide(self.high - x, fall, 1))
        return jnp.log(2 * height / width)

    def _allowed(self) -> Array:
        return super()._allowed() & (self.low <= self.mode) & (self.mode <= self.high)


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

    def _above(self, x: Array) -> Array:
        return jnp.exp((self.loc - x) * self.rate)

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

    def _above(self, x: Array) -> Array:
        return self._cdf(2 * self.loc - x)

    def _log_prob(self, x: Array) -> Array:
        with may_kink():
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

    def _above(self, x: Array) -> Array:
        return self._cdf(2 * self.loc - x)

    def _log_prob(self, x: Array) -> Array:
        return -log1p_square(x - self.loc, real(self.scale)) - jnp.log(math.pi * self.scale)


@pytree
class Weibull(Distribution):
    """The Weibull distribution, with P(X > x) = exp(−(x / scale)^c)."""

    c: Parameter
    scale: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"c": POSITIVE, "scale": SCALE}

    @classmethod
    @from_labelled_moments
    def from_moments(cls, mean: Parameter, std: Parameter, shape: Shape = ()) -> Self:
        """The one with this mean and standard deviation."""
        with as_moments("Weibull", mean, std, POSITIVE, POSITIVE) as (xp, mean, std):
            log_gamma: Any = np.vectorize(math.lgamma) if xp is np else jax.lax.lgamma
            wanted = xp.log1p((std / mean) ** 2)
            # In k = 1/c, log(1 + (std/mean)²) = log Γ(1 + 2k) − 2 log Γ(1 + k), which cancels for small k.
            k = xp.sqrt(wanted / _LOG_GAMMA_SERIES[0])
            for _ in range(_WEIBULL_STEPS):
                series = k * k * polynomial(xp.minimum(k, _SMALL_K), _LOG_GAMMA_SERIES)
                found = xp.where(k < _SMALL_K, series, log_gamma(1 + 2 * k) - 2 * log_gamma(1 + k))
                k = k * (wanted / found) ** 0.6  # the power of k falls from 2 to 1, so this contracts
            return cls(1 / k, mean / xp.exp(log_gamma(1 + k)), shape)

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

    def _above(self, x: Array) -> Array:
        return jnp.exp(-positive_exp(self._log_hazard(x)))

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

    @classmethod
    @from_labelled_moments
    def from_moments(cls, mean: Parameter, std: Parameter, shape: Shape = ()) -> Self:
        """The one with this mean and standard deviation."""
        with as_moments("Gumbel", mean, std, REAL, SCALE) as (_, mean, std):
            scale = std * (math.sqrt(6) / math.pi)
            return cls(mean - np.euler_gamma * scale, scale, shape)

    def _from_tail(self, p: Array, upper: Array) -> Array:
        return self.loc - jnp.log(exponential_from_tail(p, jnp.logical_not(upper))) * self.scale

    def _cdf(self, x: Array) -> Array:
        return jnp.exp(-positive_exp((self.loc - x) / self.scale))

    def _above(self, x: Array) -> Array:
        return -jnp.expm1(-positive_exp((self.loc - x) / self.scale))

    def _log_prob(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        return -z - positive_exp(-z) - jnp.log(self.scale)
