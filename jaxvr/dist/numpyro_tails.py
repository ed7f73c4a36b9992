"""The quantiles and supports of NumPyro's families. Their own `icdf` takes 1 − p, which rounds."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxvr._support.pytree import replace
from jaxvr.dist.base import Distribution
from jaxvr.dist.discrete import Bernoulli, Binomial, Poisson
from jaxvr.dist.elementary import Cauchy, Exponential, Gumbel, Laplace, Uniform, Weibull
from jaxvr.dist.gamma import Beta, Gamma, StudentT
from jaxvr.dist.joint import MultivariateNormal
from jaxvr.dist.normal import Normal
from jaxvr.dist.parameters import Parameter, real
from jaxvr.dist.tabulated import Categorical
from jaxvr.dist.truncated import TruncatedNormal
from jaxvr.tracing import users_code

Quantile: TypeAlias = Callable[[Array, Array], Array]
"""Takes what `Distribution._from_tail` takes."""

_SAME_NAMES = {family.__name__: family for family in (Cauchy, Gumbel, Laplace, Normal, StudentT, Uniform)}
_HALVES = {"HalfNormal": Normal, "HalfCauchy": Cauchy}
_TRUNCATED = ("LeftTruncatedDistribution", "RightTruncatedDistribution", "TwoSidedTruncatedDistribution")


def counterpart(obj: Any) -> Distribution | None:
    """The same distribution as one of ours, if there is one."""
    name = _family_name(obj)
    if family := _SAME_NAMES.get(name):
        return _unchecked(family, **{field: getattr(obj, field) for field in family._domains})
    if name == "Exponential":
        return _unchecked(Exponential, rate=obj.rate, loc=0.0)
    if name == "Gamma":
        return _unchecked(Gamma, a=obj.concentration, rate=obj.rate)
    if name == "Beta":
        return _unchecked(Beta, a=obj.concentration1, b=obj.concentration0)
    if name in _TRUNCATED and _family_name(base := obj.base_dist) == "Normal":
        low, high = getattr(obj, "low", -jnp.inf), getattr(obj, "high", jnp.inf)
        return _unchecked(TruncatedNormal, low=low, high=high, loc=base.loc, scale=base.scale)
    return None


def stand_in(obj: Any, shape: tuple[int, ...]) -> Distribution | None:
    """One of ours, for a family that has no `icdf` at all."""
    if getattr(getattr(type(obj), "icdf", None), "__qualname__", "") != "Distribution.icdf":
        return None
    name = _family_name(obj).removesuffix("Probs").removesuffix("Logits")
    builders: dict[str, Callable[[], Distribution]] = {
        "Bernoulli": lambda: Bernoulli(obj.probs, shape),
        "Binomial": lambda: Binomial(obj.total_count, obj.probs, shape),
        "Categorical": lambda: Categorical(obj.probs, shape=shape),
        "Poisson": lambda: Poisson(obj.rate, shape),
        "Weibull": lambda: Weibull(obj.concentration, obj.scale, shape),
    }
    if name == "MultivariateNormal" and len(shape) == 1:
        return MultivariateNormal(obj.loc, obj.covariance_matrix)
    return builders[name]() if name in builders else None


def two_tailed(obj: Any) -> Quantile | None:
    """A quantile function that is accurate in both tails, if one is known."""
    name = _family_name(obj)
    if (family := counterpart(obj)) is not None:
        return family._from_tail
    if name in ("Logistic", "SoftLaplace"):  # symmetric
        return lambda p, upper: jnp.where(upper, 2 * obj.loc - obj.icdf(p), obj.icdf(p))
    if name in _HALVES:
        whole = _unchecked(_HALVES[name], loc=0.0, scale=obj.scale)
        return lambda p, upper: jnp.where(upper, whole._from_tail(p / 2, upper), _near_zero(obj, p))
    if name == "DiscreteUniform":  # its own icdf does not round to whole numbers
        return lambda p, upper: _equally_likely(real(obj.low), real(obj.high), p, upper)
    if name == "ExpandedDistribution":
        return two_tailed(obj.base_dist)
    if name == "TransformedDistribution" and (base := two_tailed(obj.base_dist)):
        return lambda p, upper: _transformed(base, obj.transforms, p, upper)
    return None


def check_transforms(obj: Any) -> None:
    """A quantile passes only through monotone maps, and NumPyro gives a transformed count no masses."""
    if _family_name(obj) == "TransformedDistribution":
        try:
            is_monotone = all(transform.sign is not None for transform in obj.transforms)
        except NotImplementedError:
            is_monotone = False
        if not is_monotone or obj.base_dist.support.is_discrete:
            cause = (
                "transforms a discrete distribution"
                if is_monotone
                else "has a transform that is not monotone"
            )
            raise TypeError(
                f"{type(obj).__name__} {cause}, so it has no icdf, and draws are made by inversion. Make its "
                "base_dist the input, and apply the transform in the model."
            )
    if _family_name(obj) in ("TransformedDistribution", "ExpandedDistribution", "Independent"):
        check_transforms(obj.base_dist)


def declared_bounds(obj: Any) -> tuple[Parameter, Parameter] | None:
    """The ends of its support. NumPyro takes a transform's from its range, whatever the base's may be."""
    if _family_name(obj) == "ExpandedDistribution":
        return declared_bounds(obj.base_dist)
    support = getattr(obj, "support", None)
    if not hasattr(support, "check"):  # a NumPyro constraint has it
        return None
    support = getattr(support, "base_constraint", support)
    low, high = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    owner = getattr(getattr(getattr(type(obj), "support", None), "fget", None), "__qualname__", "")
    if owner != "TransformedDistribution.support" or (base := declared_bounds(obj.base_dist)) is None:
        return low, high
    ends = [real(end) for end in base]
    for transform in obj.transforms:
        ends = [transform(end) for end in ends]
    one, other = lax.stop_gradient(ends)  # an infinite end would make a gradient NaN
    return jnp.fmax(low, jnp.minimum(one, other)), jnp.fmin(high, jnp.maximum(one, other))


def _equally_likely(low: Array, high: Array, p: Array, upper: Array) -> Array:
    passed = p * (high - low + 1)
    return jnp.where(upper, high - jnp.floor(passed), low + jnp.maximum(jnp.ceil(passed) - 1, 0))


def _near_zero(half: Any, p: Array) -> Array:
    """Its icdf takes (1 + p) / 2, which rounds. Below √ε the density is flat to rounding error."""
    flat = p * jnp.exp(-half.log_prob(half.scale * jnp.finfo(p.dtype).eps))
    return jnp.where(p * p < jnp.finfo(p.dtype).eps, flat, half.icdf(p))


def _transformed(base: Quantile, transforms: list[Any], p: Array, upper: Array) -> Array:
    for transform in transforms:
        upper ^= transform.sign < 0
    x = base(p, upper)
    with users_code():
        for transform in transforms:
            x = transform(x)
    return x


def _family_name(obj: Any) -> str:
    """The NumPyro class whose `icdf` it has, so that a subclass with its own is left alone."""
    method = getattr(type(obj), "icdf", None)
    module, owner = getattr(method, "__module__", None) or "", getattr(method, "__qualname__", "")
    if not module.startswith("numpyro."):
        return ""
    return type(obj).__name__ if owner == "Distribution.icdf" else owner.partition(".")[0]


def _unchecked(family: type[Distribution], **parameters: Parameter) -> Distribution:
    """Impossible parameters are left to give NaN, as they do in NumPyro."""
    floats = {name: value if isinstance(value, float) else real(value) for name, value in parameters.items()}
    return replace(object.__new__(family), shape=(), **floats)
