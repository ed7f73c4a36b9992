"""A traced function: what it computes, and the arrays that it closed over."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jaxvr._support.arrays import Array
from jaxvr._support.pytree import pytree, static
from jaxvr.tracing import reading, rewriting
from jaxvr.tracing.complements import with_exact_complements
from jaxvr.tracing.dependence import Dependence, dependence
from jaxvr.tracing.extremes import EXTREMES, with_sound_derivative
from jaxvr.tracing.marks import users_code
from jaxvr.tracing.overruns import with_overrun_flag
from jaxvr.tracing.reading import Axes, Jaxpr

T = TypeVar("T")


@dataclasses.dataclass(eq=False)
class Program:
    """Equal traces share one, so it is compared by identity, and keys all that is compiled from it."""

    jaxpr: Jaxpr
    returns: Any  # a pytree of shapes and dtypes
    drawn: int  # how many of its first arguments hold the draw
    _memo: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def memo(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, once for this program. It must depend on nothing but the program and `key`."""
        return self._memo[key] if key in self._memo else self._memo.setdefault(key, compute())

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return reading.primitive_names(self.jaxpr)

    @functools.cached_property
    def draws_counts(self) -> bool:
        """Whether it is a simulator whose Poisson draws are marked."""
        return any(reading.called(step) == "jaxvr_count" for step, _ in reading.equations(self.jaxpr))

    @functools.cached_property
    def dependence(self) -> Dependence:
        return dependence(self.jaxpr, self.drawn)

    @property
    def footprint(self) -> tuple[int, int]:
        """For each draw: the most numbers in one value, and a rough count of operations."""
        return self.dependence.width, self.dependence.work

    def runnable(self, on_cpu: bool) -> Jaxpr:
        """Return the jaxpr as it is run and differentiated."""

        def rewritten() -> Jaxpr:
            is_faster = on_cpu and not self.primitives.isdisjoint(rewriting.REWRITTEN_FOR_CPU)
            jaxpr = rewriting.for_cpu(self.jaxpr) if is_faster else self.jaxpr
            if self.primitives.isdisjoint(EXTREMES):
                return jaxpr
            return rewriting.rewritten(jaxpr, with_sound_derivative)

        return self.memo(("runnable", on_cpu), rewritten)


@pytree
class Traced:
    """A function as a pytree, so that JAX can tell whether what it reads is differentiated or batched."""

    constants: list[Array]
    program: Program = static()
    held: Any = ()  # further arguments, which follow the caller's

    @staticmethod
    def of(closed: Jaxpr, returns: Any, drawn: int | None = None, axes: Axes = ()) -> "Traced":
        """With a program of its own. The draw is the first `drawn` arguments, or else all of them."""
        # Newer versions of JAX keep the constants in an open jaxpr too.
        jaxpr = rewriting.without_mesh(reading.opened(closed.replace(consts=[None] * len(closed.consts))))
        jaxpr = rewriting.with_arrays_copied(with_exact_complements(jaxpr, axes))
        drawn = len(jaxpr.invars) if drawn is None else drawn
        return Traced(constants_of(closed), Program(jaxpr, returns, drawn))

    def __call__(self, *args: Any, on_cpu: bool = False) -> Any:
        """`args` must have the shapes and dtypes that it was traced with."""
        leaves = self._evaluate(self.program.runnable(on_cpu), args)
        return jax.tree.unflatten(jax.tree.structure(self.program.returns), leaves)

    def checked(self, *args: Any, on_cpu: bool = False) -> tuple[Any, Array | None]:
        """The outputs, and whether a read past the end of an array reached them; None if none can."""
        program = self.program
        jaxpr = program.memo(("checked", on_cpu), lambda: with_overrun_flag(program.runnable(on_cpu)))
        if jaxpr is None:
            return self(*args, on_cpu=on_cpu), None
        *leaves, overran = self._evaluate(jaxpr, args)
        return jax.tree.unflatten(jax.tree.structure(program.returns), leaves), overran

    def _evaluate(self, jaxpr: Jaxpr, args: tuple[Any, ...]) -> list[Array]:
        @users_code()
        def run() -> list[Array]:
            return jax.core.eval_jaxpr(jaxpr, self.constants, *jax.tree.leaves((args, self.held)))

        if "new_ref" not in self.program.primitives:
            return run()
        # Before jax 0.12, a write to a Ref needs the axis of `vmap` to be the first. A scan moves it there.
        return [rows[0] for rows in jax.lax.scan(lambda *_: (None, run()), None, length=1)[1]]


def constants_of(closed: Jaxpr) -> list[Array]:
    """Copies, since holding JAX's own would freeze an array for the user's other traces too."""
    return list(map(rewriting.copied, closed.consts))


def programs_in(tree: Any) -> tuple[Program, ...]:
    """Return the programs of the traced functions in a pytree."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return tuple(leaf.program for leaf in leaves if isinstance(leaf, Traced))
