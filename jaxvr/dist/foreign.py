"""Other libraries' distributions: any object with `icdf` and `log_prob`."""

import inspect
import math
import numbers
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.checks import describe
from jaxvr._support.arrays import float_dtype
from jaxvr._support.pytree import pytree, replace, static
from jaxvr._support.snapshot import Snapshot
from jaxvr._support.tracing import update_held_copies
from jaxvr.dist.base import Distribution
from jaxvr.dist.parameters import POSITIVE, REAL, Domain, Shape, real


def is_distribution(obj: Any) -> bool:
    """Whether `obj` can serve as a distribution. Pass it as `is_leaf` to walk a pytree of them."""
    if isinstance(obj, Distribution):
        return True
    methods = (getattr(obj, name, None) for name in ("icdf", "log_prob"))
    return not isinstance(obj, type) and all(map(callable, methods))


def as_distribution(obj: Any) -> Distribution:
    """`obj` itself if it is one of ours, and otherwise `obj` behind our interface."""
    if isinstance(obj, Distribution):
        return obj
    if not is_distribution(obj):
        hint = f" Create one: {obj.__name__}(...)." if isinstance(obj, type) else ""
        raise TypeError(
            f"Expected a distribution from jaxvr.dist, or an object with icdf and log_prob methods, "
            f"not {describe(obj)}.{hint}"
        )
    shape = _shape_of(obj)
    while type(obj).__name__ in ("ExpandedDistribution", "Independent") and hasattr(obj, "base_dist"):
        obj = obj.base_dist  # NumPyro's `expand` and `to_event` change only the shape, and hide `icdf`
    kinds = (jax.Array, np.ndarray, np.generic, numbers.Real)
    if all(isinstance(leaf, kinds) for leaf in jax.tree.leaves(obj)):
        return Foreign(obj, None, shape)
    return Foreign(None, _Held(obj), shape)


def _shape_of(obj: Any) -> tuple[int, ...]:
    if hasattr(obj, "batch_shape"):
        return (*obj.batch_shape, *getattr(obj, "event_shape", ()))
    return jax.eval_shape(lambda u: _quantile(obj, u), jax.ShapeDtypeStruct((), float_dtype())).shape


def _quantile(obj: Any, u: Array) -> Array:
    try:
        return real(obj.icdf(u))
    except (NotImplementedError, ImportError, jax.errors.JAXTypeError) as error:
        raise TypeError(
            f"{type(obj).__name__} has no icdf that JAX can trace, and draws are made by inversion. "
            "Use a family from jaxvr.dist, or write icdf with jax.numpy."
        ) from error


class _Held:
    """An object as a static field, equal to another while the objects are equal and nothing has changed."""

    def __init__(self, obj: Any) -> None:
        self.obj = obj
        try:
            code, is_value = hash(obj), type(obj).__hash__ is not object.__hash__
        except TypeError:
            code, is_value = id(obj), False
        snapshot = Snapshot((type(obj), *getattr(obj, "__dict__", {}).items()) if is_value else obj)
        update_held_copies(snapshot)
        self.key = (snapshot, code, obj if is_value else None)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Held, (self.obj,)

    def __hash__(self) -> int:
        return self.key[1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and self.key == other.key


@pytree
class Foreign(Distribution):
    """A wrapped object: traced if it is a pytree of arrays, and a constant of the program if not."""

    traced: Any
    held: _Held | None = static()
    shape: Shape = static()

    def __post_init__(self) -> None:
        pass

    @property
    def wrapped(self) -> Any:
        return self.traced if self.held is None else self.held.obj

    @property
    def _is_discrete(self) -> bool:  # type: ignore[override]
        return bool(getattr(getattr(self.wrapped, "support", None), "is_discrete", False))

    def _probe(self, u: Any) -> Array:
        return lax.stop_gradient(_quantile(self.wrapped, jnp.full(self.shape, u, float_dtype())))

    def _from_tail(self, p: Array, upper: Array) -> Array:
        # An icdf written in terms of u − ½ breaks below the rounding error. Others reach much further.
        info = jnp.finfo(float_dtype())
        deepest = self._probe(info.tiny)
        reaches = jnp.isfinite(deepest) & (deepest < self._probe(info.epsneg))
        p = jnp.maximum(p, jnp.where(reaches & ~jnp.asarray(upper), info.tiny, info.epsneg))
        return _quantile(self.wrapped, jnp.where(upper, 1 - p, p))

    def _cdf(self, x: Array) -> Array:
        return real(self.wrapped.cdf(x))

    def _log_prob(self, x: Array) -> Array:
        value = real(self.wrapped.log_prob(x))
        if event := tuple(getattr(self.wrapped, "event_shape", ())):
            # Only the sum over a draw is ever used, so share a joint density equally.
            return value.reshape(value.shape + (1,) * len(event)) / math.prod(event)
        return value

    def _support(self) -> tuple[Any, Any]:
        support = getattr(self.wrapped, "support", None)
        if hasattr(support, "check"):  # a NumPyro constraint
            support = getattr(support, "base_constraint", support)
            return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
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
