"""Spreading a sweep over the devices of a mesh, or over the cores of a CPU."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal
from jax.sharding import NamedSharding, PartitionSpec

from jaxvr._support.pytree import is_traced, replace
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
    if not isinstance(node, Model):
        return node
    jaxpr = node.program.jaxpr
    variables = [*jaxpr.constvars, *(variable for equation in jaxpr.eqns for variable in equation.outvars)]
    if not any(_has_mesh(variable.aval) for variable in variables):
        return node
    jaxprs = {name: _without_mesh(getattr(node.program, name)) for name in ("jaxpr", "cpu_jaxpr")}
    return replace(node, program=replace(node.program, **jaxprs))


def _has_mesh(aval: Any) -> bool:
    return hasattr(aval, "sharding") and not aval.sharding.mesh.empty


def _without_mesh(jaxpr: Any) -> Any:
    renamed: dict[Any, Any] = {}

    def variable(old: Any) -> Any:
        aval = old.aval.update(sharding=None) if _has_mesh(old.aval) else old.aval
        return (
            Literal(old.val, aval) if isinstance(old, Literal) else renamed.setdefault(old, type(old)(aval))
        )

    def retyped(owner: Any, *names: str) -> dict[str, Any]:
        return {name: [variable(old) for old in getattr(owner, name)] for name in names}

    def parameter(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(parameter, value))
        if hasattr(value, "eqns"):
            inner = getattr(value, "jaxpr", value)
            return _without_mesh(value) if inner is value else value.replace(jaxpr=_without_mesh(inner))
        return None if isinstance(value, NamedSharding) else value

    def equation(old: Any) -> Any:
        params = {name: parameter(value) for name, value in old.params.items()}
        return old.replace(params=params, **retyped(old, "invars", "outvars"))

    return jaxpr.replace(
        eqns=list(map(equation, jaxpr.eqns)), **retyped(jaxpr, "constvars", "invars", "outvars")
    )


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
