"""Checks of the arguments that many functions share."""

import math
import numbers
from typing import Any

import jax
import numpy as np
from jax import Array


def check_key(key: Any) -> Array:
    """One typed PRNG key, from a typed or an old-style key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        typed = key
    elif dtype == np.uint32 and key.ndim >= 1 and key.shape[-1] in (2, 4):
        typed = jax.random.wrap_key_data(key)
    else:
        seed = key if isinstance(key, numbers.Integral) else "seed"
        raise TypeError(f"key must be a JAX PRNG key, not {describe(key)}. Pass jax.random.key({seed}).")
    if typed.shape != ():
        raise ValueError(
            f"key must be a single key, but has shape {typed.shape}. Use jax.vmap to run over many keys."
        )
    return typed


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """A whole number known before tracing. Floats such as 1e6 are accepted."""
    number = _check_number(name, value)
    if not math.isfinite(number) or number != int(number):
        raise ValueError(f"{name} must be a whole number, got {value}.")
    if number < least:
        raise ValueError(f"{name} must be at least {least:,}, got {int(number):,}.")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}, got {int(number):,}.")
    return int(number)


def check_fraction(name: str, value: Any) -> float:
    """A number strictly between 0 and 1, known before tracing."""
    number = float(_check_number(name, value))
    if not 0 < number < 1:
        hint = f" Did you mean {number / 100:g}?" if 1 < number < 100 else ""
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}.{hint}")
    return number


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """One of a few named options."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_callable(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {describe(value)}.")


def check_args(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, not {describe(args)}. For one argument, write args=(value,).")
    return tuple(args)


def check_mesh(mesh: Any) -> None:
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {describe(mesh)}.")


def describe(value: Any) -> str:
    """A value as an error message should name it."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return f"an array of {value.dtype} with shape {value.shape}"
    if value is None or isinstance(value, numbers.Number | str):
        return repr(value)
    return f"a value of type {type(value).__name__}"


def _check_number(name: str, value: Any) -> int | float:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} must be known before tracing. Pass a Python number, or mark it static in jax.jit."
        )
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{name} must be a number, not {describe(value)}.")
    return value
