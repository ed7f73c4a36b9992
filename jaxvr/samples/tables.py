"""Reading stored arrays that belong together, matched by their labels where they have them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, library_settings, namespace
from jaxvr._support.data import as_local, as_samples, as_weights, check_same_length, columns_of, is_pandas
from jaxvr._support.labels import labels_of, positions


def read_rows(data: dict[str, Any], weights: Any = None, least: int = 1, scale: bool = True) -> list[Array]:
    """Each named array, then the weights or `None`, with rows in the order of the first that has labels.

    A row of zero weight counts for nothing, so a NaN or infinity in it is replaced by a harmless number.
    With `scale` the largest weight is 1.
    """
    arrays = {name: as_samples(name, array, least) for name, array in data.items()}
    if weights is not None:
        arrays["weights"] = as_weights("weights", weights, scale)
    check_same_length(**arrays)
    indexes = {name: _row_labels(array) for name, array in [*data.items(), ("weights", weights)]}
    labelled = [(name, index) for name, index in indexes.items() if index is not None]
    for name, labels in labelled[1:]:
        first, wanted = labelled[0]
        if not labels.equals(wanted):
            arrays[name] = arrays[name][
                positions(list(labels), list(wanted), f"The rows of {first} and {name}")
            ]
    weights = None if weights is None else arrays.pop("weights")
    return [*(array if weights is None else _mended(array, weights) for array in arrays.values()), weights]


def named_arrays(name: str, data: Any) -> tuple[dict[str, Any], Any]:
    """The arrays in a dict, each under the name that an error should give it, and the dict's layout.

    Anything else is one array.
    """

    def plain(node: Any) -> Any:
        return {key: plain(part) for key, part in node.items()} if isinstance(node, Mapping) else node

    pairs, layout = jax.tree.flatten_with_path(plain(data), lambda node: not isinstance(node, dict))
    if not pairs:
        raise ValueError(f"{name} is an empty dict.")
    return {name + jax.tree_util.keystr(path): array for path, array in pairs}, layout


def side_by_side(arrays: list[Array]) -> Array:
    """One matrix, with a column for each number in a row of any of them."""
    return namespace(arrays).concatenate([array.reshape(len(array), -1) for array in arrays], axis=1)


def by_columns(name: str, value: Any, table: Any, symmetric: bool = False) -> Array:
    """`value` as floats, with its last axis in the order of the columns of `table`, if both have labels.

    A dict, a pandas Series or a data frame has them. The rows of a `symmetric` matrix move too.
    """
    labels, wanted = labels_of(value).get(-1, []), list(columns_of(table) or ())
    is_dict = isinstance(value, Mapping) and bool(wanted)
    array = as_local(name, list(value.values()) if is_dict else value)
    if len(wanted) < 2 or len(labels) != len(wanted):
        return array
    order = positions(labels, wanted, f"{name} and the columns of the samples")
    if symmetric and array.shape == (len(wanted),) * 2:
        has_own = _has_index(value) and set(value.index) == set(wanted) == set(labels)
        array = array[positions(list(value.index), wanted, f"The rows of {name}") if has_own else order]
    return array[..., order]


def by_outputs(name: str, array: Array, value: Any, table: Any) -> Array:
    """`array`, read from the frame `value`, with its rows in the order of the columns of `table`."""
    wanted = list(columns_of(table) or ())
    if array.ndim == 2 and _has_index(value) and len(array) == len(wanted) > 1:
        return array[positions(list(value.index), wanted, f"The rows of {name} and the outputs")]
    return array


def _has_index(data: Any) -> bool:
    return is_pandas(data) and hasattr(data, "index")


def _row_labels(data: Any) -> Any:
    """The pandas index along the first axis, if there is one."""
    if hasattr(data, "dims") and hasattr(data, "indexes"):  # an xarray
        return data.indexes.get(data.dims[0])
    return data.index if _has_index(data) else None


def _mended(array: Array, weights: Array) -> Array:
    """The least finite number of a column lies in no upper tail, and leaves the column's range alone."""
    xp = namespace(array, weights)
    if isinstance(array, np.ndarray) and np.isfinite(array).all():
        return array
    with library_settings():
        finite, is_void = xp.isfinite(array), (weights == 0).reshape(-1, *[1] * (array.ndim - 1))
        return xp.where(is_void & ~finite, xp.where(finite, array, np.inf).min(axis=0), array)
