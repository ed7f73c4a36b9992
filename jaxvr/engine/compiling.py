"""Compiler options for the programs that a direct call runs."""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax

from jaxvr._support.pytree import is_traced

T = TypeVar("T")


class TunedJit(Generic[T]):
    """`jax.jit` with those of the XLA `options` that this version knows. Under a trace, JAX allows none."""

    def __init__(self, function: Callable[..., T], options: dict[str, Any], **jit_options: Any) -> None:
        self._jit, self._options = functools.partial(jax.jit, function, **jit_options), options
        self._plain = self._jit()

    @functools.cached_property
    def tuned(self) -> Any:
        known = self._options
        if not _are_known(known):
            known = {name: value for name, value in known.items() if _are_known({name: value})}
        return self._jit(compiler_options=known)

    def __call__(self, *args: Any) -> T:
        return (self._plain if is_traced(args) else self.tuned)(*args)


def is_new(program: Hashable) -> bool:
    """Whether this is the first recent call with `program`, which has then probably yet to be compiled."""
    return next(_calls(program)) == 0


@functools.lru_cache(maxsize=256)
def _calls(program: Hashable) -> "itertools.count[int]":
    return itertools.count()


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


# These passes cut a kernel up, for threads or for a tree of partial sums. A chunk is too small to gain.
_NO_SPLITTING = "cpu-parallel-task-assigner,tree_reduction_rewriter"
# Wide vectors where the CPU has them.
FAST_TO_RUN = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": _NO_SPLITTING}
# For programs that work on a few numbers.
FAST_TO_COMPILE = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# For programs that make a few thousand draws.
FOR_PILOTS = FAST_TO_COMPILE | {
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": _NO_SPLITTING,
}
