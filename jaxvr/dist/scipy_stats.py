"""Distributions of `scipy.stats`: as one of ours where there is one, and otherwise through a callback."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr._support.arrays import float_dtype
from jaxvr._support.pytree import pytree, static
from jaxvr.dist.base import Distribution
from jaxvr.dist.discrete import Bernoulli, Binomial, Poisson
from jaxvr.dist.elementary import Cauchy, Exponential, Gumbel, Laplace, Triangular, Uniform, Weibull
from jaxvr.dist.gamma import Beta, Gamma, StudentT
from jaxvr.dist.joint import MultivariateNormal
from jaxvr.dist.normal import LogNormal, Normal
from jaxvr.dist.parameters import Parameter, Shape, real
from jaxvr.dist.truncated import TruncatedNormal

# Each takes SciPy's parameters. Where it lacks `loc` or `scale`, those must be 0 and 1.
_FAMILIES: dict[str, Callable[..., Distribution]] = {
    "norm": lambda loc, scale: Normal(loc, scale, np.broadcast(loc, scale).shape),
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
    "expon": lambda loc, scale: Exponential(1 / scale, loc=loc),
    "laplace": lambda loc, scale: Laplace(loc, scale),
    "cauchy": lambda loc, scale: Cauchy(loc, scale),
    "gumbel_r": lambda loc, scale: Gumbel(loc, scale),
    "t": lambda df, loc, scale: StudentT(df, loc, scale),
    "triang": lambda c, loc, scale: Triangular(loc, loc + c * scale, loc + scale),
    "truncnorm": lambda a, b, loc, scale: TruncatedNormal(loc + a * scale, loc + b * scale, loc, scale),
    "lognorm": lambda s, scale: LogNormal(np.log(scale), s, np.broadcast(s, scale).shape),
    "weibull_min": lambda c, scale: Weibull(c, scale),
    "gamma": lambda a, scale: Gamma(a, 1 / scale),
    "chi2": lambda df, scale: Gamma(df / 2, 0.5 / scale),
    "beta": lambda a, b: Beta(a, b),
    "bernoulli": lambda p: Bernoulli(p),
    "binom": lambda n, p: Binomial(n, p),
    "poisson": lambda mu: Poisson(mu),
}
_NEWER_NAMES = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf"}


def is_of_scipy(obj: Any) -> bool:
    is_theirs = any(kind.__module__.startswith("scipy.stats.") for kind in type(obj).__mro__)
    return is_theirs and any(hasattr(obj, name) for name in ("rvs", "iccdf"))


def from_scipy(obj: Any) -> Distribution:
    if type(obj).__name__ == "multivariate_normal_frozen":
        return MultivariateNormal(obj.mean, obj.cov)
    if hasattr(obj, "freeze"):
        if obj.numargs:
            raise TypeError(f"scipy.stats.{obj.name} needs its parameters: call it with {obj.shapes}.")
        obj = obj.freeze()
    if not any(hasattr(obj, name) for name in ("isf", "iccdf")):
        raise TypeError(f"{type(obj).__name__} has no quantile function, and draws are made by inversion.")
    if np.isnan(median := obj.median()).any():
        raise ValueError(f"This distribution of scipy.stats has impossible parameters: {_parameters(obj) or obj}.")
    source, parameters = getattr(obj, "dist", None), _parameters(obj)
    if type(source).__module__.startswith("scipy.stats.") and (family := _FAMILIES.get(type(source).__name__[:-4])):
        names = family.__code__.co_varnames[: family.__code__.co_argcount]
        rest = {name: value for name, value in parameters.items() if name not in names}
        if all(np.ndim(value) == 0 and value == (name == "scale") for name, value in rest.items()):
            return family(*(np.asarray(parameters[name], float) for name in names))
    return Called(obj, np.shape(median))


def _parameters(frozen: Any) -> dict[str, Any]:
    if not hasattr(frozen, "kwds"):
        return {}
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds


@pytree
class Called(Distribution):
    """SciPy's own functions, which work in float64 and have one for each tail."""

    source: Any = static()
    shape: Shape = static()

    def __post_init__(self) -> None:
        pass

    @property
    def _is_discrete(self) -> bool:  # type: ignore[override]
        return hasattr(getattr(self.source, "dist", None), "pmf") or "Discrete" in str(type(self.source).__mro__)

    @property
    def _is_whole(self) -> bool:  # type: ignore[override]
        return self._is_discrete and not hasattr(getattr(self.source, "dist", None), "xk")

    def _call(self, function: Callable[..., Any], *args: Array) -> Array:
        shape = np.broadcast_shapes(self.shape, *map(jnp.shape, args))
        on_host = functools.partial(_on_host, function, self.source, float_dtype())
        arrays = (jnp.broadcast_to(jax.lax.stop_gradient(arg), shape) for arg in args)
        like = jax.ShapeDtypeStruct(shape, float_dtype())
        return jax.pure_callback(on_host, like, *arrays, vmap_method="broadcast_all")

    def _with_slope(self, value: Array, of: Array, slope: Callable[[], Array]) -> Array:
        """`value`, with this derivative in `of`."""
        if self._is_discrete:
            return value
        attached = jax.custom_jvp(lambda value, of, slope: value)
        attached.defjvps(None, lambda change, _, value, of, slope: change * slope, None)
        return attached(value, jnp.broadcast_to(of, value.shape), slope())

    def _from_tail(self, p: Array, upper: Array) -> Array:
        x = self._call(_quantile, p, upper)
        return self._with_slope(x, p, lambda: jnp.where(upper, -1, 1) * jnp.exp(-self._log_prob(x)))

    def _cdf(self, x: Array) -> Array:
        return self._with_slope(self._call(_cdf, x), x, lambda: jnp.exp(self._log_prob(x)))

    def _above(self, x: Array) -> Array:
        return self._with_slope(self._call(_sf, x), x, lambda: -jnp.exp(self._log_prob(x)))

    def _log_prob(self, x: Array) -> Array:
        return self._call(_log_mass if self._is_discrete else _log_density, x)

    def _bounds(self) -> tuple[Parameter, Parameter]:
        low, high = self.source.support()
        return real(low), real(high)


def _on_host(function: Callable[..., Any], source: Any, dtype: np.dtype, x: Any, *rest: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(function(source, np.asarray(x, float), *map(np.asarray, rest)), dtype)


def _method(source: Any, name: str) -> Callable[..., Any]:
    return getattr(source, name, None) or getattr(source, _NEWER_NAMES[name])


def _quantile(source: Any, p: np.ndarray, upper: np.ndarray) -> np.ndarray:
    ppf, isf = _method(source, "ppf"), _method(source, "isf")
    at = lambda p: np.where(upper, isf(np.where(upper, p, 0.5)), ppf(np.where(upper, 0.5, p)))
    x = at(p)
    # Some families take 1 − p, which rounds.
    return x if np.isfinite(x).all() else np.where(np.isfinite(x), x, at(np.maximum(p, np.finfo(float).eps)))


def _cdf(source: Any, x: np.ndarray) -> np.ndarray:
    return source.cdf(x)


def _sf(source: Any, x: np.ndarray) -> np.ndarray:
    return _method(source, "sf")(x)


def _log_mass(source: Any, x: np.ndarray) -> np.ndarray:
    return source.logpmf(x)


def _log_density(source: Any, x: np.ndarray) -> np.ndarray:
    return source.logpdf(x)
