"""The normal distribution and its relatives."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxvr._support.pytree import pytree, static
from jaxvr.dist.base import Distribution
from jaxvr.dist.parameters import POSITIVE, REAL, Parameter, Shape, real
from jaxvr.dist.special import positive_exp


def normal_from_tail(p: Array, upper: Array) -> Array:
    z = ndtri(real(p))
    return jnp.where(upper, -z, z)


def normal_log_density(z: Array) -> Array:
    return -z * z / 2 - math.log(2 * math.pi) / 2


@pytree
class Normal(Distribution):
    """The normal distribution with mean `loc` and standard deviation `scale`.

    >>> round(float(Normal(10, 2).icdf(0.975)), 2)
    13.92
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"loc": REAL, "scale": POSITIVE}
    _is_normal_based: ClassVar = True

    def _from_normal(self, z: Array) -> Array:
        return self.loc + real(z) * self.scale

    def _from_tail(self, p: Array, upper: Array) -> Array:
        return self._from_normal(normal_from_tail(p, upper))

    def _cdf(self, x: Array) -> Array:
        return ndtr((x - self.loc) / self.scale)

    def _log_prob(self, x: Array) -> Array:
        return normal_log_density((x - self.loc) / self.scale) - jnp.log(self.scale)


@pytree
class LogNormal(Distribution):
    """exp(mu + sigma · Z) for a standard normal Z. Its mean is exp(mu + sigma²/2)."""

    mu: Parameter = 0.0
    sigma: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"mu": REAL, "sigma": POSITIVE}
    _is_normal_based: ClassVar = True

    def _from_normal(self, z: Array) -> Array:
        return positive_exp(self.mu + real(z) * self.sigma)

    def _from_tail(self, p: Array, upper: Array) -> Array:
        return self._from_normal(normal_from_tail(p, upper))

    def _cdf(self, x: Array) -> Array:
        return ndtr((jnp.log(x) - self.mu) / self.sigma)

    def _log_prob(self, x: Array) -> Array:
        log = jnp.log(jnp.where(x > 0, x, 1))
        value = normal_log_density((log - self.mu) / self.sigma) - log - jnp.log(self.sigma)
        return jnp.where(x > 0, value, -jnp.inf)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, math.inf
