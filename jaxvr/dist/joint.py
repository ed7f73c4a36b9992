"""What distributions of several dependent variables share, and the multivariate normal."""

import functools
import math
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxvr._support.arrays import float_dtype, library_settings, namespace
from jaxvr._support.checks import check_key
from jaxvr._support.data import as_floats, as_local
from jaxvr._support.labels import aligned, labels_of
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import is_traced, pytree, static
from jaxvr.dist.base import Distribution, is_narrow
from jaxvr.dist.correlation import as_square, check_symmetric, factor_of
from jaxvr.dist.parameters import REAL, Mask, Shape, as_shape, check_domain, real
from jaxvr.tracing import compiled, continuous


class Joint(Distribution):
    """Dependent variables. A subclass's `_from_normal` and `_log_prob` are of one whole draw."""

    _is_normal_based: ClassVar = True

    @continuous()
    def from_normal(self, z: Any) -> Any:
        """Draws, from independent standard normals along the last axis of `z`."""
        z = as_floats("z", z)
        if z.shape[-1:] != self._coordinates:
            raise ValueError(f"z must have a last axis of {self._coordinates[0]}, but has shape {z.shape}.")
        return _mapped("_from_normal", z.ndim - 1, self, z)

    @continuous()
    def log_prob(self, x: Any) -> Array:
        """The log of the joint density. Any axes before a draw's own are kept."""
        like = self._example()
        x = jax.tree.map(lambda _, leaf: self._read("x", leaf), like, x)
        return _mapped("_log_prob", jax.tree.leaves(x)[0].ndim - jax.tree.leaves(like)[0].ndim, self, x)

    @continuous()
    def sample(self, key: Array, shape: Shape = ()) -> Any:
        """Independent draws, along the first axes of `shape`."""
        return self.from_normal(jax.random.normal(check_key(key), as_shape(shape) + self._coordinates))

    def icdf(self, u: Any) -> NoReturn:
        raise TypeError(f"{type(self).__name__} has no cdf or icdf for each entry. Use its marginals'.")

    def cdf(self, x: Any) -> NoReturn:
        self.icdf(x)


@functools.partial(compiled, static_argnums=(0, 1))
def _mapped(method: str, axes: int, dist: Joint, x: Any) -> Any:
    function = getattr(dist, method)
    for _ in range(axes):
        function = jax.vmap(function)
    spoilt = lambda leaf: jnp.where(dist._is_valid(), leaf, jnp.nan)
    return jax.tree.map(spoilt, function(jax.tree.map(real, x)))


def whitened(factor: Array, x: Array) -> tuple[Array, Array]:
    """The squared length of `x` in the metric of a Cholesky factor, and the log of that's determinant."""
    factor = real(factor)
    return jnp.sum(solve_triangular(factor, x, lower=True) ** 2), jnp.sum(jnp.log(jnp.diag(factor)))


@pytree
class MultivariateNormal(Joint):
    """A vector of normals with this mean and covariance matrix.

    A variance of 0 makes an entry constant. A labelled `cov` is aligned with a labelled `mean`.

    >>> MultivariateNormal([1, 2], [[4, 2], [2, 2]]).from_normal([1, 0]).tolist()
    [3.0, 3.0]
    """

    mean: Array
    _deviations: Array
    _factor: Array  # of the correlation matrix
    shape: Shape = static()

    @library_settings()
    @continuous()
    def __init__(self, mean: Any, cov: Any) -> None:
        given, own = aligned("MultivariateNormal", {"mean": mean})
        labels, centre = own.get(-1), as_local("mean", given["mean"])
        matrix, names = as_square("cov", cov, centre.size if centre.ndim else None, labels)
        if centre.ndim > 1:
            raise ValueError(f"mean must be a vector, but has shape {centre.shape}.")
        xp = namespace(matrix)
        variances = xp.diagonal(matrix)
        check_domain("MultivariateNormal's mean", centre, REAL)
        if not is_traced(matrix):
            check_symmetric("cov", np.asarray(matrix), names)
            for place in np.flatnonzero((variances < 0) | ((variances == 0) & matrix.any(axis=1)))[:1]:
                raise ValueError(
                    f"cov[{names[place]!r}, {names[place]!r}] is {variances[place]:g}, but a variance "
                    "must be positive, or 0 with the rest of its row."
                )
        units = xp.sqrt(xp.where(variances == 0, 1, variances))
        correlation = matrix / units[:, None] / units + xp.diag(variances == 0)
        self.__dict__.update(
            mean=centre + np.zeros(len(matrix), centre.dtype),
            _deviations=xp.where(variances == 0, 0, units),
            _factor=factor_of("cov, scaled to a unit diagonal,", correlation),
            shape=(len(matrix),),
            _given_labels={-1: names} if labels or labels_of(cov) else {},
        )

    @property
    def cov(self) -> Array | np.ndarray:
        with library_settings():
            factor = self._deviations[:, None] * self._factor
            return matmul(factor, factor.T)

    def _from_normal(self, z: Array) -> Array:
        return self.mean + self._deviations * real(matmul(real(self._factor), real(z)))

    def _log_prob(self, x: Array) -> Array:
        varies = self._deviations > 0
        units = jnp.where(varies, self._deviations, 1)
        length, log_determinant = whitened(self._factor, (x - self.mean) / units)
        constant = jnp.log(units).sum() + varies.sum() * math.log(2 * math.pi) / 2
        return jnp.where(
            (varies | (x == self.mean)).all(), -length / 2 - log_determinant - constant, -jnp.inf
        )

    def _allowed(self) -> Array:
        return jnp.isfinite(self._factor).all() & jnp.isfinite(self.mean + self._deviations).all()

    def _is_coarse(self) -> Mask:
        return is_narrow(self.mean, self._deviations)

    def _nudged(self, x: Array) -> Array:
        return x + jnp.where(
            self._is_coarse(), jnp.sign(x - self.mean) * abs(x) * np.finfo(float_dtype()).eps, 0
        )
