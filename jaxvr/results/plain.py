"""A result's numbers as plain Python, for JSON and data frames."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def plain(tree: Any) -> Any:
    """Lists, dicts and numbers. NaN and infinity become `None`, since strict JSON has neither."""
    if tree is None or isinstance(tree, str):
        return tree
    if hasattr(tree, "to_dict"):
        return tree.to_dict()
    if isinstance(tree, Mapping):
        return {key if isinstance(key, int) else str(key): plain(part) for key, part in tree.items()}
    if hasattr(tree, "_asdict"):
        return plain(tree._asdict())
    if isinstance(tree, tuple | list):
        return list(map(plain, tree))
    if dataclasses.is_dataclass(tree):
        return plain(public_fields(tree))
    if not jax.tree_util.all_leaves([tree]):
        return plain(jax.tree.leaves(tree))
    array = np.asarray(tree)
    if array.dtype.kind in "biu":
        return array.tolist()
    return np.where(np.isfinite(array), array.astype(float).astype(object), None).tolist()  # type: ignore[call-overload]


def public_fields(node: Any) -> dict[str, Any]:
    return {
        field.name: getattr(node, field.name) for field in dataclasses.fields(node) if field.name[0] != "_"
    }
