"""The gamma distribution and its relatives, whose quantiles are found by iteration."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import ArrayLike

from jaxvr._support.pytree import pytree, static
from jaxvr.dist.base import NOTICEABLE, Distribution, from_labelled_moments, is_narrow
from jaxvr.dist.incomplete import NEARLY_NORMAL, beta_coordinate, log_density, log_tail, quantile
from jaxvr.dist.parameters import (
    POSITIVE,
    REAL,
    SCALE,
    Mask,
    Parameter,
    Shape,
    as_moments,
    epsilon,
    log_range,
    real,
)
from jaxvr.dist.special import log1p_square, log_at_zero, log_peak, log_ratio, positive_exp


@pytree
class Gamma(Distribution):
    """The gamma distribution, with density proportional to x^(a − 1) · exp(−rate · x) and mean a / rate.

    For `a` far below 1, a quantile's relative error is a few times the machine epsilon divided by `a`.

    >>> round(float(Gamma(3, rate=2).icdf(0.5)), 4)
    1.337
    """

    a: Parameter
    rate: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"a": POSITIVE, "rate": POSITIVE}

    @classmethod
    @from_labelled_moments
    def from_moments(cls, mean: Parameter, std: Parameter, shape: Shape = ()) -> Self:
        """The one with this mean and standard deviation."""
        with as_moments("Gamma", mean, std, POSITIVE, POSITIVE) as (_, mean, std):
            return cls((mean / std) ** 2, mean / std / std, shape)

    def _from_tail(self, p: Array, upper: Array) -> Array:
        a = real(self.a)
        x = a / self.rate * jnp.exp(quantile(jnp.log(real(p)), jnp.asarray(upper), a))
        return jnp.maximum(x, jnp.finfo(x.dtype).tiny)

    def _coordinate(self, x: Array) -> Array:
        a = real(self.a)
        return log_ratio(x * self.rate, a, jnp.log(x) - jnp.log(a / self.rate))

    def _cdf(self, x: Array) -> Array:
        return self._tail(x, False)

    def _above(self, x: Array) -> Array:
        return self._tail(x, True)

    def _tail(self, x: Array, upper: bool) -> Array:
        a, s = real(self.a), self._coordinate(x)
        is_large, root = a > NEARLY_NORMAL, 3 * jnp.sqrt(a)
        summed = jnp.exp(log_tail(s, jnp.asarray(upper), jnp.where(is_large, 1, a)))
        z = root * jnp.expm1(s / 3) + 1 / root  # Wilson and Hilferty
        return jnp.where(is_large, ndtr(-z if upper else z), summed)

    def _log_prob(self, x: Array) -> Array:
        a, inner = real(self.a), jnp.where(x > 0, x, 1)
        value = log_density(self._coordinate(inner), a) - jnp.log(inner)
        return jnp.where(x > 0, value, log_at_zero(a - 1, jnp.log(self.rate)))

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return 0.0, math.inf

    def _is_coarse(self) -> Mask:
        return (self.a * log_range() < NOTICEABLE) | is_narrow(self.a, abs(self.a) ** 0.5)


@pytree
class Beta(Distribution):
    """The beta distribution, with density proportional to x^(a − 1) · (1 − x)^(b − 1) on (0, 1).

    For `a` or `b` far below 1, quantiles lose accuracy as those of `Gamma` do.
    """

    a: Parameter
    b: Parameter
    shape: Shape = static(default=())

    _domains: ClassVar = {"a": POSITIVE, "b": POSITIVE}

    def _from_tail(self, p: Array, upper: Array) -> Array:
        a, b = real(self.a), real(self.b)
        logit = quantile(jnp.log(real(p)), jnp.asarray(upper), a, b) + jnp.log(a / b)
        nearer = jax.nn.sigmoid(jnp.where(logit > 0, -logit, logit))
        info = jnp.finfo(a.dtype)
        return jnp.where(logit > 0, 1 - jnp.maximum(nearer, info.epsneg), jnp.maximum(nearer, info.tiny))

    def _cdf(self, x: Array) -> Array:
        a, b = real(self.a), real(self.b)
        return jnp.exp(log_tail(beta_coordinate(x, a, b), jnp.asarray(False), a, b))

    def _above(self, x: Array) -> Array:
        a, b = real(self.a), real(self.b)
        return jnp.exp(log_tail(beta_coordinate(x, a, b), jnp.asarray(True), a, b))

    def _log_prob(self, x: Array) -> Array:
        a, b, inside = real(self.a), real(self.b), (x > 0) & (x < 1)
        inner = jnp.where(inside, x, 0.5)
        value = log_density(beta_coordinate(inner, a, b), a, b) - jnp.log(inner) - jnp.log1p(-inner)
        end = jnp.where(x > 0, log_at_zero(b - 1, jnp.log(a)), log_at_zero(a - 1, jnp.log(b)))
        return jnp.where(inside, value, end)

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return 0.0, 1.0

    def _is_coarse(self) -> Mask:
        # P(1 − X < ε) is about (ε · (a + b) / b)^b, and b ≥ 1 bounds the density there.
        crowds_one = (self.b < 1) | (self.b < (self.a + self.b) * epsilon() ** 0.5)
        return (self.a * log_range() < NOTICEABLE) | crowds_one


@pytree
class StudentT(Distribution):
    """`loc + scale · T`, for Student's T with `df` degrees of freedom. Its variance is finite if df > 2."""

    df: Parameter
    loc: Parameter = 0.0
    scale: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"df": POSITIVE, "loc": REAL, "scale": SCALE}

    # log T² is the coordinate of a Beta(½, df / 2) variable. It is −∞ at the centre, where a line takes over.

    def _from_tail(self, p: Array, upper: Array) -> Array:
        p = real(p)
        outer, centre = p < 0.25, p >= 0.5
        mass = jnp.where(centre, 0.5, jnp.where(outer, 2 * p, 1 - 2 * p))
        size = positive_exp(quantile(jnp.log(mass), outer, real(0.5), real(self.df) / 2) / 2)
        size = jnp.where(centre, (0.5 - p) * jnp.exp(-self._log_centre()), size)
        return self.loc + jnp.where(upper, size, -size) * self.scale

    def _cdf(self, x: Array) -> Array:
        t = (x - self.loc) / self.scale
        centre = abs(t) < jnp.finfo(t.dtype).eps
        s = 2 * jnp.log(jnp.where(centre, 1, abs(t)))
        beyond = jnp.exp(log_tail(s, jnp.asarray(True), real(0.5), real(self.df) / 2)) / 2
        return jnp.where(centre, 0.5 + t * jnp.exp(self._log_centre()), jnp.where(t > 0, 1 - beyond, beyond))

    def _above(self, x: Array) -> Array:
        return self._cdf(2 * self.loc - x)

    def _log_prob(self, x: Array) -> Array:
        decay = log1p_square(x - self.loc, self.scale * jnp.sqrt(real(self.df)))
        return self._log_centre() - jnp.log(self.scale) - (self.df + 1) / 2 * decay

    def _is_coarse(self) -> Mask:
        return (self.df * log_range() < NOTICEABLE) | super()._is_coarse()

    def _log_centre(self) -> Array:
        """The log density of T at 0."""
        half = real(self.df) / 2
        growth = (half + 0.5) * jnp.log1p(0.5 / half) - 0.5 - math.log(2 * math.pi) / 2
        return growth + log_peak(half) - log_peak(half + 0.5)


def gamma_of_normal(z: ArrayLike, a: ArrayLike, is_log: bool) -> Array:
    """The gamma quantile at Φ(z), or its logarithm. As in JAX, a draw that underflows is 0."""
    z = jnp.asarray(z)
    a, is_upper = jnp.asarray(a, z.dtype), z > 0
    # The inversion slows as a grows. Wilson and Hilferty's cube of a normal has a relative error near
    # z³ / (108 a^1.5), so from here on it is right to rounding for |z| up to 10.
    is_large = a > (10 / float(jnp.finfo(z.dtype).eps)) ** (2 / 3)
    large, small = jnp.where(is_large, a, 1e6), jnp.where(is_large | (a == 0), 1, a)
    by_cube = 3 * jnp.log1p(z / (3 * jnp.sqrt(large)) - 1 / (9 * large))
    by_inversion = quantile(log_ndtr(jnp.where(is_upper, -z, z)), is_upper, small)
    log_ratio, mean = jnp.where(is_large, by_cube, by_inversion), jnp.where(is_large, large, small)
    if is_log:
        return jnp.where(a == 0, -jnp.inf, jnp.log(mean) + log_ratio)
    return jnp.where(a == 0, 0, mean * jnp.exp(log_ratio))
