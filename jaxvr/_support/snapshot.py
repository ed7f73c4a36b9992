"""Noticing that a function would now compute something else.

`jax.jit` keeps the values that a function read when first traced. A user who changes a global and calls
`estimate` again never asked for that, and would get the old answer with a confident error bar.
"""

import array
import functools
import gc
import io
import logging
import os
import pickle
import random
import site
import sys
import sysconfig
import types
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np

_LIBRARY_PATHS = tuple(
    path + os.sep
    for path in {
        *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
        os.path.dirname(os.path.dirname(__file__)),
    }
)
_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})
# Immutable, or a way into the whole process.
_OPAQUE = (jax.Array, logging.Logger, io.IOBase, types.FrameType, types.GeneratorType)
_MOST_OBJECTS = 10_000
_MOST_DEPTH = 100  # comparing states recurses about four times as deep


class Snapshot:
    """Equal for two moments if all that the function can reach was the same at both.

    It follows globals, closures, containers, attributes and classes. It does not read the globals of an
    installed library, nor what C code keeps to itself.
    """

    _key: Any
    _alive: dict[int, Any]

    def __init__(self, function: Any) -> None:
        self._function = function
        self._hash = hash(getattr(function, "__code__", type(function)))  # blind to what `settle` changes
        self._read()

    def settle(self) -> None:
        """Call after tracing. Accept what the function filled in, and from now on ignore what it counts."""
        before = self._key
        self._read()
        self._key = _settled(before, self._key)

    def writable_arrays(self) -> list[np.ndarray]:
        return [value for value in self._alive.values() if type(value) is np.ndarray and _is_writable(value)]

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

    def _read(self) -> None:
        walk = _Walk()
        try:
            self._key = walk.state(self._function), walk.module_states()
        except _TooManyObjects:  # it may have changed, so it equals no other
            self._key = object()
        self._alive = walk.alive


class _TooManyObjects(Exception):
    pass


class _Walk:
    def __init__(self) -> None:
        self.alive: dict[int, Any] = {}  # so that no id is reused
        self._depth = 0
        self._names: dict[str, None] = {}
        self._modules: list[types.ModuleType] = []

    def state(self, value: Any) -> Any:
        kind = type(value)
        if kind in _PLAIN or isinstance(value, np.generic):
            return kind, value
        # These are often made afresh around the same contents.
        if kind is types.MethodType:
            return self._states((value.__func__, value.__self__))
        if kind is functools.partial:
            return self._states((value.func, value.args, *value.keywords.items()))
        if isinstance(value, tuple) and not hasattr(value, "__dict__"):
            return self.state(kind), self._states(value)
        if id(value) in self.alive:
            return id(value)
        if len(self.alive) > _MOST_OBJECTS or self._depth > _MOST_DEPTH:
            raise _TooManyObjects
        self.alive[id(value)] = value
        self._depth += 1
        contents = self._contents(value)
        self._depth -= 1
        return id(value), contents

    def module_states(self) -> dict[Any, Any]:
        """The attributes of the user's modules that any function met may name."""
        states: dict[Any, Any] = {}
        while unread := {
            (id(module), name): vars(module)[name]
            for module in self._modules
            for name in self._names
            if name in vars(module) and (id(module), name) not in states
        }:
            states |= {place: self.state(value) for place, value in unread.items()}
        return states

    def _states(self, values: Any) -> tuple[Any, ...]:
        kinds = tuple(map(type, values))
        return (kinds, tuple(values)) if _PLAIN.issuperset(kinds) else tuple(map(self.state, values))

    def _entries(self, mapping: Any) -> dict[Any, Any]:
        return {key: (self.state(key), self.state(value)) for key, value in list(mapping.items())}

    def _contents(self, value: Any) -> Any:
        kind: Any = type(value)
        if kind is types.FunctionType:
            return self._read_by(value)
        if kind is list:
            return _List(len(value), self._states(value))
        if kind is dict:
            return self._entries(value)
        if isinstance(value, types.ModuleType):
            self._modules += [value] * _is_users(value)
            return None
        if isinstance(value, type):
            return self._entries(_class_attributes(value))
        if isinstance(value, _OPAQUE):
            return None
        if isinstance(value, np.ndarray):
            numbers = self._states(value.ravel().tolist()) if value.dtype.hasobject else _checksum(value)
            return value.shape, numbers, self._entries(getattr(value, "__dict__", {}))
        if isinstance(value, bytearray | array.array):
            return zlib.crc32(value)

        attributes = getattr(value, "__dict__", {})
        if isinstance(value, dict):
            held: Any = self._entries(value)
        elif "__wrapped__" in attributes and not _users_classes(kind):  # all else that it holds is a cache
            held = None
        else:  # slots, and the items of any container
            known = {id(part) for part in (kind, attributes, *attributes.values())}
            held = self._states([part for part in gc.get_referents(value) if id(part) not in known])
        return self.state(kind), self._entries(attributes), held

    def _read_by(self, function: types.FunctionType) -> Any:
        empty, code = types.CellType(), function.__code__
        cells = [cell.cell_contents for cell in function.__closure__ or () if cell != empty]
        read = [*cells, function.__defaults__, function.__kwdefaults__, vars(function) or None]
        if not code.co_filename.startswith(_LIBRARY_PATHS):
            self._names |= dict.fromkeys(names := _names(code))
            read += [function.__globals__.get(name, sys.modules.get(name)) for name in names]
        return id(code), tuple(map(self.state, read))


class _List(NamedTuple):
    length: int
    states: Any


class _Anything:
    def __eq__(self, other: object) -> bool:
        return True


def _settled(before: Any, after: Any) -> Any:
    """`after`, less the values that moved and the lists that grew. Those count or log the traces."""
    if before == after:
        return before
    if type(before) is not type(after):
        return after
    if type(after) is dict:
        return {key: _settled(before.get(key), state) for key, state in after.items()}
    if type(after) is _List and before.length == after.length:
        return _List(after.length, _settled(before.states, after.states))
    if type(after) is tuple:
        return tuple(map(_settled, before, after)) if len(before) == len(after) else after
    return _Anything()


def _checksum(values: np.ndarray) -> int | None:
    """None for read-only numbers, which may be a huge file."""
    return zlib.crc32(np.asarray(values).ravel().view(np.uint8).data) if _is_writable(values) else None


def _is_writable(values: Any) -> bool:
    return isinstance(values, np.ndarray) and (values.flags.writeable or _is_writable(values.base))


def _is_users(module: types.ModuleType) -> bool:
    name, path = vars(module).get("__name__"), vars(module).get("__file__")
    if name == "__main__":
        return True
    return not path.startswith(_LIBRARY_PATHS) if path else name not in sys.builtin_module_names


@functools.lru_cache(maxsize=1024)
def _users_classes(kind: type) -> tuple[type, ...]:
    """Those in its order of inheritance, the most distant first."""
    homes = [(base, sys.modules.get(base.__module__)) for base in reversed(kind.__mro__)]
    return tuple(base for base, module in homes if module is None or _is_users(module))


def _class_attributes(kind: type) -> dict[Any, Any]:
    return {
        (base, name): value
        for base in _users_classes(kind)
        for name, value in vars(base).items()
        if isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc_"))
    }


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    nested = [_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return tuple(dict.fromkeys(sum(nested, code.co_names)))
