"""Distributions of `scipy.stats`: as one of ours where there is one, and otherwise through a callback."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvr.dist.base import Distribution
from jaxvr.dist.called import Called, OnHost
from jaxvr.dist.discrete import Bernoulli, Binomial, Poisson
from jaxvr.dist.elementary import Cauchy, Exponential, Gumbel, Laplace, Triangular, Uniform, Weibull
from jaxvr.dist.gamma import Beta, Gamma, StudentT
from jaxvr.dist.joint import MultivariateNormal
from jaxvr.dist.normal import LogNormal, Normal
from jaxvr.dist.tabulated import Categorical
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
        raise ValueError(
            f"This distribution of scipy.stats has impossible parameters: {_parameters(obj) or obj}."
        )
    source, parameters = getattr(obj, "dist", None), _parameters(obj)
    loc = np.asarray(parameters.get("loc", 0.0), float)
    if source is not None and hasattr(source, "xk"):  # rv_discrete(values=...)
        return Categorical(source.pk, loc[..., None] + source.xk)
    if type(source).__module__.startswith("scipy.stats.") and (
        family := _FAMILIES.get(type(source).__name__[:-4])
    ):
        names = family.__code__.co_varnames[: family.__code__.co_argcount]
        rest = {name: value for name, value in parameters.items() if name not in names}
        if all(np.ndim(value) == 0 and value == (name == "scale") for name, value in rest.items()):
            with contextlib.suppress(ValueError):  # SciPy allows some limits that ours refuse, as in t(inf)
                return family(*(np.asarray(parameters[name], float) for name in names))
    if source is not None and hasattr(source, "pmf"):
        counts = source(**{name: value for name, value in parameters.items() if name not in ("loc", "scale")})
        return Called(OnHost(counts, True, loc), np.shape(median))
    return Called(
        OnHost(obj, any("Discrete" in kind.__name__ for kind in type(obj).__mro__)), np.shape(median)
    )


def _parameters(frozen: Any) -> dict[str, Any]:
    if not hasattr(frozen, "kwds"):
        return {}
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
