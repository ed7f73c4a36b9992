"""Spreading a sweep over the devices of a mesh, or over the cores of a CPU."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from jaxvr._support.pytree import is_traced
from jaxvr.engine.sweep import Pipeline, Window, sweep_own_share
from jaxvr.moments.tally import Tally, combine

T = TypeVar("T")


def sweep_on(mesh: Any, steps: int | None, pipeline: Pipeline, window: Window, prepared: Any) -> Tally:
    """Tally a window. Each device of a mesh makes its own share of the draws, and only tallies cross."""
    if mesh is None:
        return sweep_own_share((), steps, pipeline, window, prepared)

    def on_each_device(pipeline: Pipeline, window: Window, prepared: Any) -> Tally:
        tally = sweep_own_share(mesh.axis_names, steps, pipeline, window, prepared)
        return combine(lax.all_gather(tally, mesh.axis_names))

    whole = PartitionSpec()
    spread = jax.shard_map(on_each_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(pipeline, window, prepared)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Run JAX programs side by side. Whole chunks on separate cores beat XLA's threads within a chunk."""
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(task: Callable[[], T]) -> T:
        with jax.enable_x64(x64), jax.default_device(device):  # each thread has its own settings
            return jax.block_until_ready(task())

    others = [_pool().submit(run, task) for task in tasks[1:]]
    return [run(tasks[0]), *(future.result() for future in others)]


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(core_count() - 1, 1), thread_name_prefix="jaxvr")


def tuned_jit(function: Callable[..., T], options: dict[str, Any], **jit_options: Any) -> Callable[..., T]:
    """`jax.jit` with those of the XLA `options` that this version knows. Under a trace, JAX allows none."""
    plain = jax.jit(function, **jit_options)

    @functools.cache
    def compiled() -> Callable[..., T]:
        known = {name: value for name, value in options.items() if _is_known(name, value)}
        return jax.jit(function, compiler_options=known, **jit_options)

    return lambda *args: (plain if is_traced(args) else compiled())(*args)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(
            jax.ShapeDtypeStruct((), jnp.int32)
        ).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


# Wide vectors where the CPU has them, and no threads within a chunk.
FAST_TO_RUN = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# For programs that work on a few numbers.
FAST_TO_COMPILE = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# For programs that make a few thousand draws.
FOR_PILOTS = FAST_TO_COMPILE | {"xla_backend_optimization_level": 2}
