"""Spreading a sweep over the devices of a mesh, or over the cores of a CPU."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import PartitionSpec

from jaxvr._support.pytree import replace
from jaxvr.engine.jaxprs import mentions_mesh, without_mesh
from jaxvr.engine.model import Model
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
    pipeline = jax.tree.map(_for_any_mesh, pipeline, is_leaf=lambda node: isinstance(node, Model))
    return spread(jax.tree.map(_whole_on_each_device, pipeline), window, prepared)


def _whole_on_each_device(leaf: Any) -> Any:
    """`shard_map` gathers an array that is split along automatic axes, but not along explicit ones."""
    sharding = jax.typeof(leaf).sharding
    return jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else leaf


def _for_any_mesh(node: Any) -> Any:
    """A model that closed over arrays on a mesh has it in its types, and `shard_map` refuses those."""
    if not isinstance(node, Model) or not mentions_mesh(node.program.jaxpr):
        return node
    jaxprs = {name: without_mesh(getattr(node.program, name)) for name in ("jaxpr", "cpu_jaxpr")}
    return replace(node, program=replace(node.program, **jaxprs))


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
    return ThreadPoolExecutor(core_count() + 1, thread_name_prefix="jaxvr")
