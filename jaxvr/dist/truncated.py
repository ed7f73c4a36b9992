"""The truncated normal distribution, for intervals near the mean or any distance from it."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxvr._support.pytree import pytree, replace, static
from jaxvr.dist.base import Distribution, is_narrow
from jaxvr.dist.narrow import Profile, where_narrow
from jaxvr.dist.normal import normal_log_density
from jaxvr.dist.parameters import LIMIT, REAL, SCALE, Mask, Parameter, Shape, check_order, real
from jaxvr.dist.special import log1mexp, polynomial

_NARROW = 1 / 16  # deviations
_ROOT_HALF = math.sqrt(0.5)
_MILLS_SERIES = (1, -1, 3, -15, 105, -945, 10395, -135135, 2027025)


@pytree
class TruncatedNormal(Distribution):
    """`Normal(loc, scale)`, given that it lies between `low` and `high`.

    The limits are values of the variable, not standard deviations as in SciPy. Either may be infinite.

    >>> round(float(TruncatedNormal(low=5.5).icdf(0.5)), 3)
    5.621
    """

    low: Parameter = -math.inf
    high: Parameter = math.inf
    loc: Parameter = 0.0
    scale: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"low": LIMIT, "high": LIMIT, "loc": REAL, "scale": SCALE}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order("TruncatedNormal", self.low, self.high)

    def _limits(self) -> tuple[Array, Array]:
        """The limits in standard units. One too far out to matter is brought in, for finite gradients."""

        def standard(limit: Array) -> Array:
            finite = jnp.isfinite(limit)
            return jnp.where(finite, (jnp.where(finite, limit, 0) - self.loc) / self.scale, limit)

        a, b = standard(real(self.low)), standard(real(self.high))
        nearest = lax.stop_gradient(jnp.clip(0, a, b))
        reach = 40 + abs(nearest) / 1024
        return jnp.maximum(a, nearest - reach), jnp.minimum(b, nearest + reach)

    def _is_narrow(self) -> Array:
        """Whether the interval is short beside the scale, and the density changes little across it."""
        width = real(self.high - self.low) / self.scale
        return (width > 0) & (width < _NARROW) & (width * abs(self.low - self.loc) < self.scale / 2)

    def _separated_limits(self) -> tuple[Array, Array]:
        """Those of a narrow interval may round to one number, and then an unused formula is not finite."""
        a, b = self._limits()
        return a, jnp.where(self._is_narrow(), b + 1, b)

    def _profile(self) -> Profile:
        """Of the density over its value at `low`. Other entries get a harmless stand-in."""
        is_narrow = self._is_narrow()
        low, high = jnp.where(is_narrow, self.low, 0), jnp.where(is_narrow, self.high, 1)
        return Profile.of(lambda x: jnp.where(is_narrow, self._log_rise(low, x), 0), low, high)

    def _log_rise(self, low: Array, x: Array) -> Array:
        """The log of the density at `x` over that at `low`."""
        return (low - x) / self.scale * ((x / 2 + low / 2 - self.loc) / self.scale)

    def _from_tail(self, p: Array, upper: Array) -> Array:
        # Φ(z) is a weighted mean of Φ at the limits. So are 1 − Φ(z) and erf(z/√2): use the smallest.
        wide = self._widened()
        a, b = wide._limits()
        on_a, on_b = jnp.where(upper, p, 1 - p), jnp.where(upper, 1 - p, p)
        erf = on_a * lax.erf(a * _ROOT_HALF) + on_b * lax.erf(b * _ROOT_HALF)
        central, right = abs(erf) < 0.5, erf > 0
        log_tail = jnp.logaddexp(
            jnp.log(on_a) + jnp.where(right, _log_above(a), _log_above(-a)),
            jnp.log(on_b) + jnp.where(right, _log_above(b), _log_above(-b)),
        )
        outer = _invert_log_above(jnp.where(central, -2, log_tail))
        inner = lax.erf_inv(jnp.where(central, erf, 0)) / _ROOT_HALF
        x = self.loc + jnp.where(central, inner, jnp.where(right, outer, -outer)) * self.scale
        x = where_narrow(wide._is_narrow(), lambda: wide._profile().from_tail(p, upper), x)
        x = jnp.where(self._is_constant(), self._constant(), x)
        return jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))

    def _cdf(self, x: Array) -> Array:
        a, b = self._separated_limits()
        z = (x - self.loc) / self.scale
        inside = (z > a) & (z < b)
        share = jnp.exp(_log_mass(a, jnp.where(inside, z, b)) - _log_mass(a, b))
        share = jnp.where(inside, jnp.minimum(share, 1), z >= b)
        return where_narrow(self._is_narrow(), lambda: self._profile().tail(x, False), share)

    def _above(self, x: Array) -> Array:
        return replace(self, low=-self.high, high=-self.low, loc=-self.loc)._cdf(-x)

    def _log_prob(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        value = normal_log_density(z) - _log_mass(*self._separated_limits()) - jnp.log(self.scale)

        def narrow() -> Array:
            profile = self._profile()
            return self._log_rise(profile.low, x) - profile.log_mass

        return where_narrow(self._is_narrow(), narrow, value)

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return self.low, self.high

    def _allowed(self) -> Array:
        return super()._allowed() & (self.low <= self.high) & jnp.isfinite(self._constant())

    def _is_constant(self) -> Mask:
        return (self.scale == 0) | (self.low == self.high)

    def _constant(self) -> Parameter:
        return jnp.where(self.low == self.high, self.low, jnp.clip(real(self.loc), self.low, self.high))

    def _widened(self) -> Self:
        room = jnp.where(self.low == self.high, 1 + abs(real(self.high)), 0)
        return replace(super()._widened(), high=self.high + room)

    def _is_coarse(self) -> Mask:
        return super()._is_coarse() | is_narrow(self.low, (self.high - self.low) / 4)


def _log_above_and_mills(z: Array) -> tuple[Array, Array]:
    """log P(Z > z), and the log of its ratio to the density. The ratio is for z > 0."""
    far = z > (7 if z.dtype == np.float32 else 20)
    outer, inner = jnp.where(far, z, 20), jnp.where(far, 0, z)
    mills = jnp.log(polynomial(1 / outer**2, _MILLS_SERIES) / outer)
    direct, density = jnp.log(lax.erfc(inner * _ROOT_HALF) / 2), normal_log_density(z)
    return jnp.where(far, mills + density, direct), jnp.where(far, mills, direct - density)


def _log_above(z: Array) -> Array:
    return _log_above_and_mills(z)[0]


def _invert_log_above(log_p: Array) -> Array:
    fixed = lax.stop_gradient(log_p)
    z = jnp.where(fixed > -80, -ndtri(jnp.exp(fixed)), jnp.sqrt(-2 * fixed - jnp.log(-4 * math.pi * fixed)))
    for _ in range(2):  # Newton steps, which also carry the first three derivatives
        log_above, log_mills = _log_above_and_mills(z)
        z += (log_above - log_p) * jnp.exp(log_mills)
    return z


def _log_mass(a: Array, b: Array) -> Array:
    """log P(a < Z < b)."""
    a, b = jnp.where(b < 0, -b, a), jnp.where(b < 0, -a, b)
    outer = a > 0.5
    near, far = _log_above(jnp.where(outer, a, 1)), _log_above(jnp.where(outer, b, 2))
    central = jnp.where(outer, 1, lax.erf(b * _ROOT_HALF) - lax.erf(a * _ROOT_HALF)) / 2
    return jnp.where(outer, near + log1mexp(jnp.minimum(far - near, 0)), jnp.log(central))
