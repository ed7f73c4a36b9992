"""The normal distribution and its relatives."""

import math
from collections.abc import Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxvr._support.linalg import safe_sqrt
from jaxvr._support.pytree import pytree, static
from jaxvr.dist.base import NOTICEABLE, Distribution, from_labelled_moments, is_narrow
from jaxvr.dist.parameters import (
    POSITIVE,
    REAL,
    SCALE,
    Mask,
    Parameter,
    Shape,
    as_moments,
    as_parameter,
    log_range,
    real,
)
from jaxvr.dist.special import positive_exp
from jaxvr.results import warn


def normal_from_tail(p: Array, upper: Array) -> Array:
    z = ndtri(real(p))
    return jnp.where(upper, -z, z)


def normal_log_density(z: Array) -> Array:
    return -z * z / 2 - math.log(2 * math.pi) / 2


def _warn_of_covariance(family: str, mean: Parameter, spread: Parameter, shape: Shape) -> None:
    """A square matrix is meant entry by entry if the mean or `shape` has as many axes."""
    if isinstance(spread, int | float | Mapping) or shape != ():
        return
    sizes = jnp.shape(as_parameter(f"{family}'s standard deviation", spread))
    if (
        len(sizes) == 2
        and sizes[0] == sizes[1] > 1
        and (isinstance(mean, Mapping) or jnp.ndim(as_parameter(f"{family}'s mean", mean)) < 2)
    ):
        warn(
            f"{family} takes standard deviations, not a covariance matrix, so this one draws {sizes[0]}×"
            f"{sizes[0]} independent numbers. For correlated normals, use "
            f"jaxvr.dist.MultivariateNormal(mean, cov). If a matrix is meant, pass shape={sizes}."
        )


@pytree
class Normal(Distribution):
    """The normal distribution with mean `loc` and standard deviation `scale`.

    >>> round(float(Normal(10, 2).icdf(0.975)), 2)
    13.92
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"loc": REAL, "scale": SCALE}
    _is_normal_based: ClassVar = True

    def __post_init__(self) -> None:
        _warn_of_covariance("Normal", self.loc, self.scale, self.shape)
        super().__post_init__()

    def _from_normal(self, z: Array) -> Array:
        return self.loc + real(z) * self.scale

    def _from_tail(self, p: Array, upper: Array) -> Array:
        return self._from_normal(normal_from_tail(p, upper))

    def _cdf(self, x: Array) -> Array:
        return ndtr((x - self.loc) / self.scale)

    def _above(self, x: Array) -> Array:
        return ndtr((self.loc - x) / self.scale)

    def _log_prob(self, x: Array) -> Array:
        return normal_log_density((x - self.loc) / self.scale) - jnp.log(self.scale)


@pytree
class LogNormal(Distribution):
    """exp(mu + sigma · Z) for a standard normal Z. Its mean is exp(mu + sigma²/2)."""

    mu: Parameter = 0.0
    sigma: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"mu": REAL, "sigma": SCALE}
    _is_normal_based: ClassVar = True

    def __post_init__(self) -> None:
        _warn_of_covariance("LogNormal", self.mu, self.sigma, self.shape)
        super().__post_init__()

    @classmethod
    @from_labelled_moments
    def from_moments(cls, mean: Parameter, std: Parameter, shape: Shape = ()) -> Self:
        """The one with this mean and standard deviation, which are those of the variable, not of its log."""
        with as_moments("LogNormal", mean, std, POSITIVE, SCALE) as (xp, mean, std):
            variance = xp.log1p((std / mean) ** 2)
            return cls(xp.log(mean) - variance / 2, safe_sqrt(variance), shape or np.shape(variance))

    def _constant(self) -> Parameter:
        return positive_exp(real(self.mu))

    def _is_coarse(self) -> Mask:
        reach = abs(self.mu) + math.sqrt(2 * NOTICEABLE) * self.sigma
        return (reach > log_range()) | is_narrow(1.0, self.sigma)

    def _from_normal(self, z: Array) -> Array:
        return positive_exp(self.mu + real(z) * self.sigma)

    def _from_tail(self, p: Array, upper: Array) -> Array:
        return self._from_normal(normal_from_tail(p, upper))

    def _cdf(self, x: Array) -> Array:
        return ndtr((jnp.log(x) - self.mu) / self.sigma)

    def _above(self, x: Array) -> Array:
        return ndtr((self.mu - jnp.log(x)) / self.sigma)

    def _log_prob(self, x: Array) -> Array:
        log = jnp.log(jnp.where(x > 0, x, 1))
        value = normal_log_density((log - self.mu) / self.sigma) - log - jnp.log(self.sigma)
        return jnp.where(x > 0, value, -jnp.inf)

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return 0.0, math.inf
