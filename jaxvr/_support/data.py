"""The one place where a user's lists, arrays, columns and data frames become arrays of floats."""

import datetime
import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, library_settings, namespace
from jaxvr._support.pytree import is_traced
from jaxvr._support.warning import warn


def as_floats(name: str, data: Any) -> Array:
    """Real numbers of any shape, with NaN for what is missing.

    Host data stays in float64, so that it can be centred before rounding.
    """
    if isinstance(data, jax.Array) or (isinstance(data, list | tuple) and is_traced(data)):
        array = jnp.asarray(data)
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} must be real, but is complex.")
        return array.astype(float_dtype())
    try:
        if data is None or isinstance(data, str):
            raise TypeError(f"got {type(data).__name__}")
        if not (columns := columns_of(data)):
            return _column(name, data, getattr(data, "name", None))
        parts = (
            [data.iloc[:, i] for i in range(len(columns))]
            if is_pandas(data)
            else [column.to_native() for column in _frame(data).iter_columns()]
        )
        return np.stack([_column(name, *pair) for pair in zip(parts, columns, strict=True)], axis=1)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers ({error}).") from None


def is_pandas(data: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame | pandas.Index)


def columns_of(data: Any) -> list[Any] | None:
    """The column labels of a data frame of any library, and `None` for anything else."""
    if not hasattr(data, "columns"):
        return None
    # narwhals refuses the repeated labels that pandas allows.
    frame = data if is_pandas(data) else _frame(data)
    return None if frame is None else list(frame.columns)


def _frame(data: Any) -> Any:
    import narwhals  # here, so that `import jaxvr` does not wait for it

    if (arrow := sys.modules.get("pyarrow")) and isinstance(data, arrow.RecordBatch):
        data = arrow.Table.from_batches([data])
    frame = narwhals.from_native(data, eager_only=True, pass_through=True)
    return frame if isinstance(frame, narwhals.DataFrame) else None


def _column(name: str, data: Any, label: Any) -> np.ndarray:
    try:
        return _numbers(name, _decoded(data))
    except (TypeError, ValueError) as error:
        raise TypeError(error if label is None or label == "" else f"in column {label!r}: {error}") from None


def _decoded(data: Any) -> Any:
    """Arrow's own conversion of a dictionary-encoded column puts another row's value in place of a null."""
    if (arrow := sys.modules.get("pyarrow")) is None:
        return data
    if hasattr(getattr(data, "dtype", None), "pyarrow_dtype"):  # pandas, backed by Arrow
        is_encoded = arrow.types.is_dictionary(data.dtype.pyarrow_dtype)
        data = arrow.array(data) if is_encoded else data
    if isinstance(data, arrow.Array | arrow.ChunkedArray) and arrow.types.is_dictionary(data.type):
        return data.cast(data.type.value_type)
    return data


def _numbers(name: str, data: Any) -> np.ndarray:
    dtype: Any = getattr(data, "dtype", None)
    is_zoned = is_pandas(data) and hasattr(dtype, "tz")  # without a dtype, each would become an object
    array = np.asarray(data, f"datetime64[{dtype.unit}]" if is_zoned else None)
    if array.dtype == object:
        array = _from_objects(array)
    if array.dtype.kind == "c":
        raise TypeError(f"got {type(data).__name__}")
    numbers = array.astype(np.float64, copy=False)
    if array.dtype.kind in "mM":
        origin = " since 1970" if array.dtype.kind == "M" else ""
        example = f"({name} - start)" if origin else name
        warn(
            f"{name} holds {array.dtype}, which was read as ticks of {np.datetime_data(array.dtype)[0]!r}"
            f"{origin}. Convert it to the unit you mean, such as days by {example} / np.timedelta64(1, 'D')."
        )
        numbers = np.where(np.isnat(array), np.nan, numbers)
    return np.where(np.ma.getmaskarray(data), np.nan, numbers) if np.ma.isMaskedArray(data) else numbers


def _from_objects(array: np.ndarray) -> np.ndarray:
    """With `None`, which NumPy can convert, for what is missing, and Python's times as NumPy's."""
    if pandas := sys.modules.get("pandas"):
        array = np.where(pandas.isna(array), np.array(None), array)
    first = next((item for item in array.flat if item is not None), None)
    if getattr(first, "tzinfo", None):
        in_utc = lambda time: time and time.astimezone(datetime.UTC).replace(tzinfo=None)
        array = np.vectorize(in_utc, [object])(array)
    if isinstance(first, datetime.date | np.datetime64):
        return array.astype("datetime64")
    return array.astype("timedelta64") if isinstance(first, datetime.timedelta | np.timedelta64) else array


def is_local(tree: Any) -> bool:
    """Whether NumPy can read every leaf: none is traced, or spread over several processes."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return not is_traced(arrays) and all(array.is_fully_addressable for array in arrays)


def as_local(name: str, data: Any) -> Array:
    """`as_floats`, in NumPy wherever it can be, since any operation on a JAX array compiles for its shape."""
    is_real = isinstance(data, jax.Array) and not jnp.iscomplexobj(data)
    return as_floats(name, np.asarray(data) if is_real and is_local(data) else data)


def as_samples(name: str, data: Any, least: int = 1) -> Array:
    """Samples along the first axis. An (n, 1) column becomes a vector."""
    if isinstance(data, Mapping):
        raise TypeError(f"{name} is a dict. Pass each of its arrays in turn, or make a data frame of them.")
    array = as_local(name, data)
    if array.ndim == 0:
        raise ValueError(f"{name} must have a first axis that counts samples, but is a single number.")
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}).")
    if len(array) < least:
        raise ValueError(f"{name} needs at least {least} samples, got {len(array)}.")
    return array[:, 0] if array.shape[1:] == (1,) else array


def host_offset(samples: Array) -> np.ndarray:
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


def as_weights(name: str, weights: Any, scale: bool = True) -> Array:
    """One non-negative weight a sample. With `scale` the largest is 1."""
    array = as_samples(name, weights)
    if array.ndim != 1:
        raise ValueError(f"{name} must hold one number for each sample, but has shape {array.shape}.")
    if isinstance(array, np.ndarray):
        if (array < 0).any():
            raise ValueError(f"{name} must not be negative, but the smallest is {np.nanmin(array):g}.")
        if (array == 0).all():
            raise ValueError(f"{name} are all zero.")
    with library_settings():  # when traced, a negative weight is flagged as a NaN is
        valid = namespace(array).where((array < 0) | (array.max() == 0), np.nan, array)
        return valid / array.max() if scale else valid


def as_per_column(name: str, value: Any, samples: Array) -> Array:
    """A flat vector with one number for each column of `samples`, from those numbers or from one for all."""
    array, columns = as_local(name, value), samples.size // len(samples)
    if array.size not in (1, columns):
        raise ValueError(f"{name} has shape {array.shape}, but each sample has shape {samples.shape[1:]}.")
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds a NaN or an infinity.")
    return array.ravel() + np.zeros(columns, array.dtype)
