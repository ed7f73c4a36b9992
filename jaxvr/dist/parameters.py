"""What values a parameter may take, and how a user's values become parameters."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr._support.arrays import float_dtype, library_settings, namespace
from jaxvr._support.checks import check_count
from jaxvr._support.data import as_floats, as_local

Parameter: TypeAlias = Any
"""A number, a list, or a NumPy or JAX array."""

Mask: TypeAlias = Any
"""A bool, or a NumPy or JAX array of them."""

Shape: TypeAlias = Any
"""A length or a tuple of lengths; always a tuple after construction."""


class Domain(NamedTuple):
    """A set of allowed values. With `free` and `bind`, a tuner can move through it without leaving it."""

    description: str
    contains: Callable[[Any], Any]  # operators only, so that it serves floats, NumPy arrays and tracers
    free: Callable[[Array], Array] | None = None
    bind: Callable[[Array], Array] | None = None


def _logit(p: Array) -> Array:
    info = jnp.finfo(p.dtype)
    return jax.scipy.special.logit(jnp.clip(p, info.tiny, 1 - info.epsneg))


def _log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))


REAL = Domain("finite", lambda x: abs(x) < math.inf, jnp.asarray, jnp.asarray)
POSITIVE = Domain("positive and finite", lambda x: (x > 0) & (x < math.inf), jnp.log, jnp.exp)
SCALE = Domain("positive and finite, or 0", lambda x: (x >= 0) & (x < math.inf), _log, jnp.exp)
NON_NEGATIVE = Domain("finite and not negative", lambda x: (x >= 0) & (x < math.inf), _log, jnp.exp)
PROBABILITY = Domain("between 0 and 1", lambda x: (x >= 0) & (x <= 1), _logit, jax.nn.sigmoid)
COUNT = Domain("a whole number and not negative", lambda x: (x >= 0) & (x % 1 == 0))
LIMIT = Domain("a number or an infinity", lambda x: x == x)


def real(x: Any) -> Array:
    """`x` as an array of the default float dtype."""
    return jnp.asarray(x, float_dtype())


def epsilon() -> float:
    """The gap between 1 and the next number of the default float dtype."""
    return float(np.finfo(float_dtype()).eps)


def log_range() -> float:
    """How far from 0 the log of a number of the default float dtype can be."""
    return -math.log(np.finfo(float_dtype()).tiny)


def as_parameter(name: str, value: Any) -> Parameter:
    """A float or an array of floats. Python numbers stay on the host, which keeps construction cheap."""
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    array = as_floats(name, value)
    return float(array) if isinstance(array, np.ndarray) and array.ndim == 0 else array


def check_domain(name: str, value: Parameter, domain: Domain) -> None:
    """Refuse a concrete value outside its domain. A traced one is left to `Distribution._is_valid`."""
    if isinstance(value, jax.core.Tracer) or (isinstance(value, float) and domain.contains(value)):
        return
    host = np.asarray(value)
    with np.errstate(invalid="ignore"):
        wrong = host[~domain.contains(host)]
    if wrong.size:
        raise ValueError(f"{name} must be {domain.description}, got {wrong[0]:g}.")


@contextlib.contextmanager
def as_moments(
    family: str, mean: Any, std: Any, *domains: Domain
) -> Iterator[tuple[Any, Parameter, Parameter]]:
    """The array namespace, and a checked mean and deviation: in float64 unless they are traced."""
    values = [as_local(f"{family}'s {name}", value) for name, value in (("mean", mean), ("std", std))]
    for name, value, domain in zip(("mean", "std"), values, domains, strict=True):
        check_domain(f"{family}'s {name}", value, domain)
    xp, is_possible = namespace(values), domains[1].contains(values[1])
    with library_settings():
        yield xp, values[0], xp.where(is_possible, values[1], np.nan)


def check_order(
    family: str, low: Parameter, high: Parameter, names: tuple[str, str] = ("low", "high")
) -> None:
    if isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer):
        return
    if isinstance(low, float) and isinstance(high, float) and low <= high:
        return
    low, high = np.broadcast_arrays(low, high)
    if (wrong := low > high).any():
        raise ValueError(
            f"{family}'s {names[0]} must be below {names[1]}, got {low[wrong][0]:g} and {high[wrong][0]:g}."
        )


def as_shape(shape: Shape) -> tuple[int, ...]:
    lengths = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple([check_count("shape", length, least=0) for length in lengths])


def draw_shape(family: str, shape: Shape, parameters: dict[str, Parameter]) -> tuple[int, ...]:
    """The shape of one draw: `shape` broadcast with the parameters' shapes."""
    shape = as_shape(shape)
    shapes = {name: value.shape for name, value in parameters.items() if not isinstance(value, float)}
    try:
        return np.broadcast_shapes(shape, *shapes.values()) if shapes else shape
    except ValueError:
        found = ", ".join(f"{name} has shape {value}" for name, value in shapes.items())
        raise ValueError(f"{family}'s parameters must broadcast with shape={shape}: {found}.") from None
