"""Where a run takes place. On a mesh each device makes its own draws, and only tallies cross."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxvr._support.arrays import Array
from jaxvr.moments.tally import Tally


def placement(arguments: Any, mesh: Mesh | None) -> Sharding | None:
    """Where JAX will put the work, if the mesh or an argument decides that."""
    if mesh is not None:
        return NamedSharding(mesh, PartitionSpec())
    for leaf in jax.tree.leaves(arguments):
        if not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False):
            sharding = leaf.sharding
            return sharding.update(spec=PartitionSpec()) if isinstance(sharding, NamedSharding) else sharding
    return None


def platform_of(arguments: Any, mesh: Mesh | None) -> str:
    if (sharding := placement(arguments, mesh)) is not None:
        device: Any = next(iter(sharding.device_set))
    else:
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def on_each_device(
    mesh: Mesh, add: Callable[..., Tally], shared: Any, tallies: Tally, ranges: Array
) -> Tally:
    """`add(shared, tally, range)`. `tallies`, `ranges` and the result have a first axis over devices."""

    def own(shared: Any, *stacked: Any) -> Tally:
        rows = jax.tree.map(lambda leaf: leaf[lax.axis_index(mesh.axis_names)], stacked)
        return lax.all_gather(add(shared, *rows), mesh.axis_names)

    whole = PartitionSpec()
    spread = jax.shard_map(own, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(*jax.tree.map(_whole_on_each_device, (shared, tallies, ranges)))


def _whole_on_each_device(leaf: Any) -> Any:
    """`shard_map` gathers an array that is split along automatic axes, but not along explicit ones."""
    sharding = jax.typeof(leaf).sharding
    return jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else leaf
