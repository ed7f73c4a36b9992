"""Compiler options for the programs that a direct call runs."""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxvr._support.pytree import is_traced

T = TypeVar("T")


def tuned_jit(function: Callable[..., T], options: dict[str, Any], **jit_options: Any) -> Callable[..., T]:
    """`jax.jit` with those of the XLA `options` that this version knows. Under a trace, JAX allows none."""
    plain = jax.jit(function, **jit_options)

    @functools.cache
    def compiled() -> Callable[..., T]:
        known = {name: value for name, value in options.items() if _is_known(name, value)}
        return jax.jit(function, compiler_options=known, **jit_options)

    return lambda *args: (plain if is_traced(args) else compiled())(*args)


def is_new(program: Hashable) -> bool:
    """Whether this is the first recent call with `program`, which has then probably yet to be compiled."""
    return next(_calls(program)) == 0


@functools.lru_cache(maxsize=256)
def _calls(program: Hashable) -> "itertools.count[int]":
    return itertools.count()


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(
            jax.ShapeDtypeStruct((), jnp.int32)
        ).compile()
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
