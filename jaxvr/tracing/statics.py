"""Arguments with leaves that are no arrays, such as the activation function of an Equinox module."""

import numbers
import sys
from typing import Any

import jax
import numpy as np


@jax.tree_util.register_static
class Static:
    """A leaf that JAX passes along as part of the structure."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._key = (type(value), value) if isinstance(value, int | str) else id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)


def with_statics_hidden(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Within a pytree, what is no number is static. So are a module's ints and bools, as Equinox has it."""
    module = getattr(sys.modules.get("equinox"), "Module", ())
    is_module = lambda node: isinstance(node, module)

    def hidden(node: Any) -> Any:
        if is_module(node):
            return jax.tree.map(lambda leaf: Static(leaf) if isinstance(leaf, int) else hidden(leaf), node)
        is_number = isinstance(
            node, numbers.Number | np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct
        )
        return node if is_number or hasattr(node, "__array__") else Static(node)

    is_bare = lambda arg: jax.tree_util.treedef_is_leaf(jax.tree.structure(arg))
    return tuple(arg if is_bare(arg) else jax.tree.map(hidden, arg, is_leaf=is_module) for arg in args)


def with_statics_shown(args: Any) -> Any:
    is_static = lambda node: isinstance(node, Static)
    return jax.tree.map(lambda node: node.value if is_static(node) else node, args, is_leaf=is_static)
