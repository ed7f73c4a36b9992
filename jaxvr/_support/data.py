"""The one place where a user's lists, NumPy arrays and pandas objects become JAX arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr._support.arrays import float_dtype
from jaxvr._support.pytree import is_traced


def as_floats(name: str, data: Any) -> Array | np.ndarray:
    """Real numbers of any shape. Host data stays in float64, so that it can be centred before rounding."""
    if isinstance(data, jax.Array) or (isinstance(data, list | tuple) and is_traced(data)):
        array = jnp.asarray(data)
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} must be real, but is complex.")
        return array.astype(float_dtype())
    try:
        if data is None or isinstance(data, str) or np.iscomplexobj(data):
            raise TypeError(f"got {type(data).__name__}")
        if hasattr(data, "to_numpy"):  # pandas, whose missing values NumPy cannot convert
            return data.to_numpy(dtype=np.float64, na_value=np.nan)
        if np.ma.isMaskedArray(data):
            return np.ma.filled(data.astype(np.float64), np.nan)
        return np.asarray(data, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers ({error}).") from None


def as_samples(name: str, data: Any, least: int = 1) -> Array | np.ndarray:
    """Samples along the first axis. An (n, 1) column becomes a vector."""
    array = as_floats(name, data)
    if array.ndim == 0:
        raise ValueError(f"{name} must have a first axis that counts samples, but is a single number.")
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}).")
    if len(array) < least:
        raise ValueError(f"{name} needs at least {least} samples, got {len(array)}.")
    return array[:, 0] if array.shape[1:] == (1,) else array


def host_offset(samples: Array | np.ndarray) -> np.ndarray:
    """What to subtract from each column so that rounding to float32 keeps its variation.

    It is zero unless host data lies far from zero. It is exact in float32, so adding it back is harmless.
    """
    if not isinstance(samples, np.ndarray) or float_dtype() == np.float64:
        return np.zeros(samples.shape[1:])
    with np.errstate(all="ignore"):
        low, high = np.fmin.reduce(samples, axis=0), np.fmax.reduce(samples, axis=0)
        middle = np.asarray((low + high) / 2, np.float32).astype(np.float64)
        return np.where(np.isfinite(middle) & (np.abs(middle) > 16 * (high - low)), middle, 0.0)


def check_same_length(**arrays: Any) -> None:
    """Refuse arrays, given by name, whose first axes differ. `None` is passed over."""
    lengths = {name: len(array) for name, array in arrays.items() if array is not None}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"{' and '.join(lengths)} must have the same number of samples: {found}.")


def as_weights(name: str, weights: Any) -> Array:
    """One non-negative weight a sample, scaled so that the largest is 1."""
    array = as_samples(name, weights)
    if array.ndim != 1:
        raise ValueError(f"{name} must hold one number for each sample, but has shape {array.shape}.")
    if not is_traced(array):
        host = np.asarray(array)
        if (host < 0).any():
            raise ValueError(f"{name} must not be negative, but the smallest is {np.nanmin(host):g}.")
        if (host == 0).all():
            raise ValueError(f"{name} are all zero.")
    with np.errstate(invalid="ignore"):
        scaled = jnp.asarray(array / array.max(), float_dtype())
    return jnp.where(scaled < 0, jnp.nan, scaled)  # when traced, a negative weight is flagged as a NaN is


def as_per_column(name: str, value: Any, samples: Array | np.ndarray) -> Array | np.ndarray:
    """A flat vector with one number for each column of `samples`, from those numbers or from one for all."""
    array, columns = as_floats(name, value), samples[:1].size
    if array.size not in (1, columns):
        raise ValueError(f"{name} has shape {array.shape}, but each sample has shape {samples.shape[1:]}.")
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds a NaN or an infinity.")
    return array.ravel() + np.zeros(columns, array.dtype)
