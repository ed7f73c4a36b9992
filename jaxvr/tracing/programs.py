"""A traced function: what it computes, and the arrays that it closed over."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxvr._support.arrays import Array
from jaxvr._support.pytree import pytree, static
from jaxvr.tracing import reading, rewriting
from jaxvr.tracing.complements import with_exact_complements
from jaxvr.tracing.overruns import with_overrun_flag
from jaxvr.tracing.reading import Jaxpr

T = TypeVar("T")


@dataclasses.dataclass(eq=False)
class Program:
    """Equal traces share one, so it is compared by identity, and keys all that is compiled from it."""

    jaxpr: Jaxpr
    returns: Any  # a pytree of shapes and dtypes
    _memo: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def memo(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, once for this program. It must depend on nothing but the program and `key`."""
        return self._memo[key] if key in self._memo else self._memo.setdefault(key, compute())

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return reading.primitive_names(self.jaxpr)

    @functools.cached_property
    def footprint(self) -> tuple[int, int]:
        """The most numbers in one value, and a rough count of the operations in one call."""
        return reading.footprint(self.jaxpr)

    def runnable(self, on_cpu: bool) -> Jaxpr:
        if not on_cpu or self.primitives.isdisjoint(("cumsum", "cumprod")):
            return self.jaxpr
        return self.memo("on a CPU", lambda: rewriting.with_fast_running_sums(self.jaxpr))


@pytree
class Traced:
    """A function as a pytree, so that JAX can tell whether what it reads is differentiated or batched."""

    constants: list[Array]
    program: Program = static()
    held: Any = ()  # further arguments, which follow the caller's

    @staticmethod
    def of(closed: Jaxpr, returns: Any) -> "Traced":
        """With a program of its own, which holds copies of any arrays that are written into it."""
        # Newer versions of JAX keep the constants in an open jaxpr too.
        jaxpr = with_exact_complements(reading.opened(closed.replace(consts=[None] * len(closed.consts))))
        program = Program(rewriting.without_mesh(rewriting.with_arrays(jaxpr, np.array)), returns)
        return Traced(constants_of(closed), program)

    def __call__(self, *args: Any, on_cpu: bool = False) -> Any:
        """`args` must have the shapes and dtypes that it was traced with."""
        leaves = jax.core.eval_jaxpr(self.program.runnable(on_cpu), self.constants, *self._leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.program.returns), leaves)

    def checked(self, *args: Any, on_cpu: bool = False) -> tuple[Any, Array | None]:
        """The outputs, and whether a read past the end of an array reached them; None if none can."""
        program = self.program
        jaxpr = program.memo(("checked", on_cpu), lambda: with_overrun_flag(program.runnable(on_cpu)))
        if jaxpr is None:
            return self(*args, on_cpu=on_cpu), None
        *leaves, overran = jax.core.eval_jaxpr(jaxpr, self.constants, *self._leaves(args))
        return jax.tree.unflatten(jax.tree.structure(program.returns), leaves), overran

    def _leaves(self, args: tuple[Any, ...]) -> list[Array]:
        return jax.tree.leaves((args, self.held))


def constants_of(closed: Jaxpr) -> list[Array]:
    """Copies, since holding JAX's own would freeze an array for the user's other traces too."""
    return [np.array(value) if isinstance(value, np.ndarray) else value for value in closed.consts]
