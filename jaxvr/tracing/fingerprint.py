"""What a jaxpr computes, as a value that can be compared with that of another trace."""

import functools
import hashlib
import os
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxvr.tracing.ranges import index_limits, is_meant
from jaxvr.tracing.reading import Equation, Jaxpr, opened

_RULES = ("custom_jvp_call", "custom_vjp_call")
_JAX = os.path.join(os.path.dirname(jax.__file__), "_src")
# Functions from here read nothing that a user can change. Of them, only `piecewise` calls a user's.
_LIBRARY = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    *(os.path.join(_JAX, name) for name in ("numpy", "scipy", "nn", "random", "prng", "ops", "third_party")),
)
_SMALL = 2**16  # bytes of a constant that a compiled program may keep for good


class Fingerprint:
    """A reading of one trace, which keeps none of its arrays alive.

    Attributes:
        key: Equal for two traces only if they give the same values from the same arguments and constants.
        numbers: The operations and the numbers written into them, without what only has an identity.
        has_rules: Whether it has custom derivatives, which `key` says nothing about.
        holds_data: Whether a large array or a callback is part of the jaxpr, and not one of its constants.
        bodies: An object from each of the user's loop bodies, branches and inner jitted functions. Two
            traces share one only if JAX took that function from its cache.
        arrays: Weak references to the user's NumPy arrays, as JAX converted them.
    """

    def __init__(self, closed: Jaxpr) -> None:
        self.numbers: list[Hashable] = []
        self.has_rules = self.holds_data = False
        self.bodies: list[Any] = []
        constants = getattr(closed, "consts", ())
        self.arrays = [weakref.ref(value) for value in constants if isinstance(value, np.ndarray)]
        self.key = self._jaxpr(opened(closed), True)

    def _jaxpr(self, jaxpr: Jaxpr, is_users: bool) -> Hashable:
        numbering: dict[Any, int] = {}

        def atom(old: Any) -> Hashable:
            if isinstance(old, Literal):
                return old.aval, self._value(old.val, is_users)
            return old.aval, numbering.setdefault(old, len(numbering))

        def equation(step: Equation) -> Hashable:
            params = step.params
            self.numbers.append(step.primitive)
            if step.primitive.name in _RULES:
                self.has_rules, params = True, {"call_jaxpr": params["call_jaxpr"]}
            operands = tuple(map(atom, step.invars)), tuple(map(atom, step.outvars))
            values = tuple(self._parameter(value, is_users) for value in params.values())
            may_overrun = bool(index_limits(step)) and not is_meant(step)  # only its source tells
            return step.primitive, step.ctx, operands, tuple(params), values, may_overrun

        arguments = tuple(map(atom, jaxpr.constvars)), tuple(map(atom, jaxpr.invars))
        return arguments, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))

    def _parameter(self, value: Any, is_users: bool) -> Hashable:
        if isinstance(value, tuple):
            return tuple(self._parameter(part, is_users) for part in value)
        if hasattr(value, "eqns"):
            jaxpr = opened(value)
            name, _, place = (jaxpr.debug_info.func_src_info or "").partition(" at ")
            is_users &= not place.startswith(_LIBRARY) or "piecewise" in name
            self.bodies += jaxpr.outvars[:is_users]
            constants = tuple(self._value(constant, is_users) for constant in getattr(value, "consts", ()))
            return constants, self._jaxpr(jaxpr, is_users)
        if hasattr(value, "callback_func"):
            self.holds_data = True
            return _callable(value.callback_func), value.in_tree
        if isinstance(value, np.ndarray):
            return self._value(value, False)
        try:
            hash(value)
        except TypeError:  # so it equals no other
            return object()
        return value.__class__, value

    def _value(self, value: Any, is_users: bool) -> Hashable:
        if isinstance(value, jax.Array):
            self.holds_data = True
            return id(value)  # immutable, and alive for as long as the program that has this key
        if is_users and isinstance(value, np.ndarray):
            self.arrays.append(weakref.ref(value))
        self.holds_data |= np.asarray(value).nbytes > _SMALL
        self.numbers.append(number := contents(value))
        return number


def unwrapped(constant: Any) -> Any:
    """jax 0.9 keeps a NumPy constant in a wrapper that is no array."""
    return constant if isinstance(constant, np.ndarray | jax.Array) else getattr(constant, "val", constant)


def contents(value: Any) -> bytes:
    """An array's bytes, or a digest of them."""
    data = np.asarray(value).tobytes()
    return data if len(data) <= 32 else hashlib.sha256(data).digest()


def _callable(function: Any, depth: int = 3) -> Hashable:
    """Equal for callbacks that are made afresh on each trace, from the same code and the same objects."""
    code: Hashable
    if isinstance(function, functools.partial):
        code, parts = tuple(function.keywords), [function.func, *function.args, *function.keywords.values()]
    elif isinstance(function, types.MethodType):
        code, parts = (), [function.__func__, function.__self__]
    elif isinstance(function, types.FunctionType) and "<" in function.__qualname__ and depth:
        cells = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
        code = (function.__code__, id(function.__globals__))
        parts = [*cells, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        if function.__module__ == "equinox._errors":  # Diffrax's checks only raise, from a new list each time
            return code, tuple(
                tuple(part) for part in parts if type(part) is list and set(map(type, part)) == {str}
            )
    else:
        return _Identity(function)
    return code, tuple(_callable(part, depth - 1) for part in parts)


class _Identity:
    """Keeps an object alive, so that its id is not used again."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value
