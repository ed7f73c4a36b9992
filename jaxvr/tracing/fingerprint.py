"""What a jaxpr computes, as a value that can be compared with that of another trace."""

import functools
import hashlib
import types
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxvr.tracing.marks import Mark, mark_of
from jaxvr.tracing.origins import is_numerical_function
from jaxvr.tracing.ranges import may_overrun
from jaxvr.tracing.reading import CUSTOM_DERIVATIVES, Equation, Jaxpr, opened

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
        cells: The variables that its callbacks close over.

    Args:
        closed: The trace.
        earlier_cells: Those of an earlier trace of the same function, if there is one.
        is_kept: The trace lives as long as its key, so its JAX arrays can be known by their identities.
    """

    def __init__(
        self, closed: Jaxpr, earlier_cells: Iterable[types.CellType] | None = None, is_kept: bool = True
    ) -> None:
        self._is_kept = is_kept
        self.numbers: list[Hashable] = []
        self.has_rules = self.holds_data = False
        self.bodies: list[Any] = []
        self.cells: list[types.CellType] = []
        self._lasting = None if earlier_cells is None else set(map(id, earlier_cells))
        self.key = self._jaxpr(opened(closed), True)

    def _jaxpr(self, jaxpr: Jaxpr, is_users: bool) -> Hashable:
        numbering: dict[Any, int] = {}

        def atom(old: Any) -> Hashable:
            if isinstance(old, Literal):
                return old.aval, self._value(old.val)
            return old.aval, numbering.setdefault(old, len(numbering))

        def equation(step: Equation) -> Hashable:
            params = step.params
            self.numbers.append(step.primitive)
            if step.primitive.name in CUSTOM_DERIVATIVES:
                self.has_rules, params = True, {"call_jaxpr": params["call_jaxpr"]}
            operands = tuple(map(atom, step.invars)), tuple(map(atom, step.outvars))
            has_users_bodies = is_users and mark_of(step) is Mark.USERS
            values = tuple(self._parameter(value, has_users_bodies) for value in params.values())
            return step.primitive, step.ctx, operands, tuple(params), values, may_overrun(step)

        arguments = tuple(map(atom, jaxpr.constvars)), tuple(map(atom, jaxpr.invars))
        return arguments, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))

    def _parameter(self, value: Any, is_users: bool) -> Hashable:
        if isinstance(value, tuple):
            return tuple(self._parameter(part, is_users) for part in value)
        if hasattr(value, "eqns"):
            jaxpr = opened(value)
            is_users &= not is_numerical_function(jaxpr)
            self.bodies += jaxpr.outvars[:is_users]
            constants = tuple(map(self._value, getattr(value, "consts", ())))
            return constants, self._jaxpr(jaxpr, is_users)
        if hasattr(value, "callback_func"):
            self.holds_data = True
            return self._callable(value.callback_func), value.in_tree
        if isinstance(value, np.ndarray):
            return self._value(value)
        try:
            hash(value)
        except TypeError:  # so it equals no other
            return object()
        return value.__class__, value

    def _value(self, value: Any) -> Hashable:
        if isinstance(value, jax.Array) and self._is_kept:
            self.holds_data = True
            return id(value)  # immutable, and alive for as long as the program that has this key
        self.holds_data |= getattr(value, "nbytes", 0) > _SMALL
        self.numbers.append(number := contents(value))
        return number

    def _callable(self, function: Any, depth: int = 3) -> Hashable:
        """Equal for callbacks that are made afresh on each trace, from the same code and the same objects."""
        code: Hashable
        parts: list[Any]
        if isinstance(function, functools.partial):
            code, parts = (
                tuple(function.keywords),
                [function.func, *function.args, *function.keywords.values()],
            )
        elif isinstance(function, types.MethodType):
            code, parts = (), [function.__func__, function.__self__]
        elif isinstance(function, types.FunctionType) and "<" in function.__qualname__ and depth:
            self.cells += (cells := function.__closure__ or ())
            code = (function.__code__, id(function.__globals__))
            parts = [*map(self._variable, cells), *(function.__defaults__ or ())]
            parts += (function.__kwdefaults__ or {}).values()
            if (
                function.__module__ == "equinox._errors"
            ):  # Diffrax's checks only raise, from a new list each time
                is_messages = lambda part: type(part) is list and set(map(type, part)) == {str}
                return code, tuple(map(tuple, filter(is_messages, parts)))
        else:
            return _Identity(function)
        return code, tuple(self._callable(part, depth - 1) for part in parts)

    def _variable(self, cell: types.CellType) -> Any:
        """A variable from outside the traced function can be assigned again, so it is known by its cell.

        One of the function's own is new in each trace and final once that ends, so it is known by its value.
        """
        try:
            return cell if self._lasting is None or id(cell) in self._lasting else cell.cell_contents
        except ValueError:  # it is not assigned yet
            return cell


def unwrapped(constant: Any) -> Any:
    """jax 0.9 keeps a NumPy constant in a wrapper that is no array."""
    return constant if isinstance(constant, np.ndarray | jax.Array) else getattr(constant, "val", constant)


def contents(value: Any) -> bytes:
    """An array's bytes, or a digest of them."""
    is_key = hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    data = np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
    return data if len(data) <= 32 else hashlib.sha256(data).digest()


class _Identity:
    """Keeps an object alive, so that its id is not used again."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value
