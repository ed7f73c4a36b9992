"""Pairing labelled data by its labels, as pandas does, and never silently by position."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxvr._support.data import as_floats, columns_of, is_pandas
from jaxvr._support.warning import warn

Labels: TypeAlias = dict[int, list[Any]]
"""The labels along each axis that has some. Axes count from the last, −1, as broadcasting pairs them."""


def labels_of(data: Any) -> Labels:
    """Of a dict, a pandas Series, a data frame of any library, or an xarray."""
    if isinstance(data, Mapping):
        return {-1: list(data)}
    if hasattr(data, "dims") and hasattr(data, "indexes"):
        axes = enumerate(data.dims, -len(data.dims))
        return {axis: list(data.indexes[name]) for axis, name in axes if name in data.indexes}
    columns = columns_of(data)
    rows = list(data.index) if is_pandas(data) and hasattr(data, "index") else None
    found = {-1: rows} if columns is None else {-2: rows, -1: columns}
    return {axis: labels for axis, labels in found.items() if labels is not None}


def aligned(owner: str, values: dict[str, Any], known: Labels | None = None) -> tuple[dict[str, Any], Labels]:
    """Values that broadcast together, each in the order of `known` or else of the first that has labels.

    Those with labels become arrays of floats. It also returns the labels of the whole.
    """
    found, sources = dict(known or {}), dict.fromkeys(known or {}, "variables")
    result = dict(values)
    for name, value in values.items():
        if not (own := labels_of(value)):
            continue
        array = as_floats(f"{owner}'s {name}", list(value.values()) if isinstance(value, Mapping) else value)
        for axis, labels in own.items():
            if len(found.get(axis, ())) < 2:
                found[axis], sources[axis] = labels, name
            elif len(labels) == len(found[axis]):
                order = positions(labels, found[axis], f"{owner}'s {sources[axis]} and {name}")
                array = array.take(order, axis=axis)
        result[name] = array
    return result, found


def positions(labels: list[Any], wanted: list[Any], subject: str) -> np.ndarray:
    """Where each wanted label is among `labels`. If that is not clear, it warns, and keeps their order."""
    places = {label: place for place, label in enumerate(labels)}
    if len(places) == len(labels) and places.keys() == set(wanted):
        return np.array([places[label] for label in wanted])
    if labels != wanted:
        warn(
            f"{subject} have labels that differ or repeat, so they were matched by position. If that is "
            "meant, pass plain arrays, as from .to_numpy()."
        )
    return np.arange(len(labels))
