"""Noticing that a function would now compute something else.

`jax.jit` keeps the values that a function read when first traced. A user who changes a global and calls
`estimate` again never asked for that, and would get the old answer with a confident error bar.
"""

import functools
import itertools
import os
import pickle
import random
import sysconfig
import types
from typing import Any

import jax
import numpy as np

_LIBRARY_PATHS = tuple({sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")})
_MOST_OBJECTS = 2000
_MOST_NUMBERS = 8192


class Snapshot:
    """Equal for two moments if the function's globals, closures and attributes were the same at both."""

    def __init__(self, function: Any) -> None:
        self._alive: dict[int, Any] = {}  # so that no id is reused
        self._key = self._visit(function, ())
        self._hash = hash(getattr(function, "__code__", type(function)))  # blind to what may be ignored

    def ignore_changes(self, later: "Snapshot") -> None:
        """From now on, ignore whatever differs in `later`: a counter, say, that the function itself moves."""
        self._key = _common(self._key, later._key)

    def random_states(self) -> bytes:
        """The present state of every generator of NumPy's or Python's that the function can reach."""
        kinds = (np.random.Generator, np.random.RandomState, random.Random)
        own = [
            value
            for value in self._alive.values()
            if isinstance(value, kinds) and not isinstance(value, random.SystemRandom)
        ]
        return pickle.dumps((own, np.random.get_state(legacy=False), random.getstate()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def _visit(self, value: Any, names: tuple[str, ...]) -> Any:
        if value is None or isinstance(value, int | float | complex | str | np.generic):
            return type(value), value
        if isinstance(value, types.MethodType):  # a new object at every access
            return self._visit((value.__func__, value.__self__), names)
        if isinstance(value, tuple):
            return type(value), *[self._visit(item, names) for item in value]
        if isinstance(value, functools.partial):
            return self._visit((value.func, value.args, *value.keywords.items()), names)
        if id(value) in self._alive or len(self._alive) > _MOST_OBJECTS:
            return id(value)
        self._alive[id(value)] = value
        if isinstance(value, np.ndarray):
            return id(value), value.flat[:: 1 + value.size // _MOST_NUMBERS].tobytes()
        if isinstance(value, types.FunctionType) and not value.__code__.co_filename.startswith(
            _LIBRARY_PATHS
        ):
            names = _names(value.__code__)
            read = [value.__globals__.get(name) for name in names]
            return id(value), self._visit((*_enclosed(value), *read), names)
        return id(value), self._visit(_contents(value, names), names)


class _Anything:
    def __eq__(self, other: object) -> bool:
        return True


def _common(first: Any, second: Any) -> Any:
    if type(first) is tuple and type(second) is tuple and len(first) == len(second):
        return tuple(map(_common, first, second))
    return first if first == second else _Anything()


def _contents(value: Any, names: tuple[str, ...]) -> tuple[Any, ...]:
    if isinstance(value, jax.Array):
        return ()
    if isinstance(value, list):
        return len(value), *value[:_MOST_OBJECTS]
    if isinstance(value, dict):
        return len(value), *itertools.islice(value.items(), _MOST_OBJECTS)
    if isinstance(value, types.FunctionType):  # a library's, which may wrap the user's
        return _enclosed(value)
    attributes = getattr(value, "__dict__", {})
    if isinstance(value, types.ModuleType):
        is_users = not attributes.get("__file__", _LIBRARY_PATHS[0]).startswith(_LIBRARY_PATHS)
        return tuple([attributes.get(name) for name in names]) if is_users else ()
    if isinstance(value, type):
        return tuple([attributes.get(name) for name in (*names, "__call__")])
    return type(value), *attributes.values()


def _enclosed(function: types.FunctionType) -> tuple[Any, ...]:
    empty = types.CellType()
    cells = [cell.cell_contents for cell in function.__closure__ or () if cell != empty]
    return *cells, function.__defaults__, function.__kwdefaults__


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    nested = [_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return tuple(dict.fromkeys(sum(nested, code.co_names)))
