"""Other libraries' distributions: any object with `icdf` and `log_prob`."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.arrays import float_dtype, library_settings
from jaxvr._support.checks import describe
from jaxvr._support.pytree import pytree, replace, static
from jaxvr.dist.base import Distribution
from jaxvr.dist.numpyro_tails import check_transforms, counterpart, declared_bounds, stand_in, two_tailed
from jaxvr.dist.parameters import POSITIVE, REAL, Domain, Mask, Parameter, Shape, real
from jaxvr.dist.scipy_stats import from_scipy, is_of_scipy
from jaxvr.tracing import Traced, trace, users_code


def is_distribution(obj: Any) -> bool:
    """Whether `obj` can serve as a distribution. Pass it as `is_leaf` to walk a pytree of them."""
    if isinstance(obj, Distribution) or is_of_scipy(obj):
        return True
    methods = (getattr(obj, name, None) for name in ("icdf", "log_prob"))
    return not isinstance(obj, type) and all(map(callable, methods))


def as_distribution(obj: Any) -> Distribution:
    """`obj` itself if it is one of ours, and otherwise `obj` behind our interface."""
    if isinstance(obj, Distribution):
        return obj
    if is_of_scipy(obj):
        return from_scipy(obj)
    if not is_distribution(obj):
        hint = f" Create one: {obj.__name__}(...)." if isinstance(obj, type) else ""
        raise TypeError(
            "Expected a distribution from jaxvr.dist or scipy.stats, or an object with icdf and log_prob "
            f"methods, not {describe(obj)}.{hint}"
        )
    shape = _shape_of(obj)
    while type(obj).__name__ in ("ExpandedDistribution", "Independent") and hasattr(obj, "base_dist"):
        obj = obj.base_dist  # NumPyro's `expand` and `to_event` change only the shape, and hide `icdf`
    if (own := stand_in(obj, shape)) is not None:
        return own
    check_transforms(obj)
    kinds = (jax.Array, np.ndarray, np.generic, numbers.Real)
    if all(isinstance(leaf, kinds) for leaf in jax.tree.leaves(obj)):
        return Foreign(obj, shape)
    return Foreign(_Recording.of(obj, shape), shape)


def _shape_of(obj: Any) -> tuple[int, ...]:
    if hasattr(obj, "batch_shape"):
        return (*obj.batch_shape, *getattr(obj, "event_shape", ()))
    with library_settings():  # a draw has its full shape, and only this probe relies on broadcasting
        return jax.eval_shape(lambda u: _quantile(obj, u), jax.ShapeDtypeStruct((), float_dtype())).shape


@users_code()
def _quantile(obj: Any, u: Array) -> Array:
    try:
        return real(obj.icdf(u))
    except (NotImplementedError, ImportError, jax.errors.JAXTypeError) as error:
        raise TypeError(
            f"{type(obj).__name__} has no icdf that JAX can trace, and draws are made by inversion. "
            "Use a family from jaxvr.dist, or write icdf with jax.numpy."
        ) from error


def _declares_counts(obj: Any) -> bool:
    return bool(getattr(getattr(obj, "support", None), "is_discrete", False))


@pytree
class _Recording:
    """An object that is no pytree, with its methods traced for one draw as they are now."""

    quantile: Traced
    density: Traced
    bounds: tuple[Parameter, Parameter] | None
    is_discrete: bool = static()
    shape: Shape = static()
    event_shape: Shape = static()

    @classmethod
    def of(cls, obj: Any, shape: Shape) -> Self:
        draw, name = jax.ShapeDtypeStruct(shape, float_dtype()), type(obj).__name__
        recording = cls(
            quantile=trace(f"{name}.icdf", functools.partial(_quantile, obj), draw, order=1),
            density=trace(f"{name}.log_prob", lambda x: real(obj.log_prob(x)), draw, order=1),
            bounds=declared_bounds(obj),
            is_discrete=_declares_counts(obj),
            shape=shape,
            event_shape=tuple(getattr(obj, "event_shape", ())),
        )
        return replace(recording, source=obj)  # no field, so compiled code does not keep it alive

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.__dict__["source"], self.shape)

    def icdf(self, u: Array) -> Array:
        return self._for_each_draw(self.quantile, u)

    def log_prob(self, x: Array) -> Array:
        return self._for_each_draw(self.density, x)

    def _for_each_draw(self, method: Traced, values: Array) -> Array:
        shape = np.broadcast_shapes(jnp.shape(values), self.shape)
        mapped: Callable[[Array], Array] = method
        for _ in range(len(shape) - len(self.shape)):
            mapped = jax.vmap(mapped)
        return mapped(jnp.broadcast_to(real(values), shape))


@pytree
class Foreign(Distribution):
    """Another library's distribution, as a pytree of arrays."""

    traced: Any
    shape: Shape = static()

    def __post_init__(self) -> None:
        pass

    @property
    def _is_discrete(self) -> bool:
        return (
            self.traced.is_discrete if isinstance(self.traced, _Recording) else _declares_counts(self.traced)
        )

    @property
    def _is_whole(self) -> bool:
        return self._is_discrete

    def _probe(self, u: Any) -> Array:
        u, exact = jnp.full(self.shape, u, float_dtype()), two_tailed(self.traced)
        return lax.stop_gradient(
            exact(jnp.minimum(u, 1 - u), u > 0.5) if exact else _quantile(self.traced, u)
        )

    def _is_coarse(self) -> Mask:
        family = counterpart(self.traced)
        return two_tailed(self.traced) is None if family is None else family._is_coarse()

    def _nudged(self, x: Array) -> Array:
        if (family := counterpart(self.traced)) is not None:
            return family._nudged(x)
        # Near an end, icdf may see only multiples of 2⁻²⁴ in float32. Go one such step inward.
        unit, median = jnp.finfo(x.dtype).epsneg, self._probe(0.5)
        step = unit * jnp.exp(-self.log_prob(x)) * (not self._is_discrete)
        is_high = x >= self._probe(1 - math.sqrt(unit))
        is_cut = x <= self._from_tail(real(jnp.finfo(x.dtype).tiny), jnp.asarray(False))
        inward = jnp.where(is_high, jnp.maximum(x - step, median), jnp.minimum(x + step, median))
        return jnp.where((is_high | is_cut) & jnp.isfinite(inward), inward, x)

    def _from_tail(self, p: Array, upper: Array) -> Array:
        if exact := two_tailed(self.traced):
            return exact(p, jnp.asarray(upper))
        # An icdf written in terms of u − ½ breaks below the rounding error. Others reach much further.
        info = jnp.finfo(float_dtype())
        deepest = self._probe(info.tiny)
        reaches = jnp.isfinite(deepest) & (deepest < self._probe(info.epsneg))
        # Near 1, some overflow a few steps before it.
        steps = real(info.epsneg * 16.0 ** np.arange(4)).reshape(-1, *[1] * len(self.shape))
        tops = lax.stop_gradient(_quantile(self.traced, jnp.broadcast_to(1 - steps, (4, *self.shape))))
        last = jnp.where(jnp.isfinite(tops), steps, steps[-1]).min(axis=0)
        p = jnp.maximum(p, jnp.where(upper, last, jnp.where(reaches, info.tiny, info.epsneg)))
        x, (low, high) = (
            _quantile(self.traced, jnp.where(upper, 1 - p, p)),
            self._declared() or (-math.inf, math.inf),
        )
        return jnp.where(x < low, low, jnp.where(x > high, high, x))  # rounding may pass an end

    def _cdf(self, x: Array) -> Array:
        family = counterpart(self.traced)
        if family is not None:
            return family._cdf(x)
        with users_code():
            return real(self.traced.cdf(x))

    def _above(self, x: Array) -> Array:
        family = counterpart(self.traced)
        return 1 - self._cdf(x) if family is None else family._above(x)

    def _log_prob(self, x: Array) -> Array:
        with users_code():
            value = real(self.traced.log_prob(x))
        if event := tuple(getattr(self.traced, "event_shape", ())):
            # Only the sum over a draw is ever used, so share a joint density equally.
            return value.reshape(value.shape + (1,) * len(event)) / math.prod(event)
        return value

    def _declared(self) -> tuple[Parameter, Parameter] | None:
        return self.traced.bounds if isinstance(self.traced, _Recording) else declared_bounds(self.traced)

    def _bounds(self) -> tuple[Parameter, Parameter]:
        if declared := self._declared():
            return declared
        low, middle, high = self._probe(0), self._probe(0.5), self._probe(1)
        return jnp.where(low <= middle, low, -jnp.inf), jnp.where(high >= middle, high, jnp.inf)

    def _interior(self) -> Array:
        return self._probe(0.5)

    def _allowed(self) -> Array:
        low, high = self._probe(0.25), self._probe(0.75)
        return (low <= high) & ~jnp.isnan(lax.stop_gradient(self._log_prob(self._interior())))

    def _tunable(self) -> dict[str, Domain]:
        """A NumPyro family's real and positive parameters, if its parameters are enough to rebuild it."""
        constraints = getattr(self.traced, "arg_constraints", None) or {}
        arguments = set(inspect.signature(type(self.traced).__init__).parameters)
        if arguments != {"self", "validate_args", *constraints}:
            return {}
        domains = {"Real": REAL, "Positive": POSITIVE}
        kinds = {name: type(constraint).__name__.lstrip("_") for name, constraint in constraints.items()}
        return {name: domains[kind] for name, kind in kinds.items() if kind in domains}

    def _unconstrained(self) -> dict[str, Array]:
        return {
            name: d.free(real(getattr(self.traced, name))) for name, d in self._tunable().items() if d.free
        }

    def _constrained(self, params: dict[str, Array]) -> Self:
        if not params:
            return self
        values = {name: getattr(self.traced, name) for name in self.traced.arg_constraints}
        values |= {name: d.bind(params[name]) for name, d in self._tunable().items() if d.bind}
        return replace(self, traced=type(self.traced)(**values))
