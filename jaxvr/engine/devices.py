"""Spreading a sweep over a mesh. Each device makes its own share of the draws, and only tallies cross."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxvr.moments.tally import Tally


def on_each_device(mesh: Mesh, sweep: Callable[..., Tally], *args: Any) -> Tally:
    """Every device's `sweep(*args)`, stacked along a first axis."""
    gathered = lambda *args: lax.all_gather(sweep(*args), mesh.axis_names)
    whole = PartitionSpec()
    spread = jax.shard_map(gathered, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(*jax.tree.map(_whole_on_each_device, args))


def _whole_on_each_device(leaf: Any) -> Any:
    """`shard_map` gathers an array that is split along automatic axes, but not along explicit ones."""
    sharding = jax.typeof(leaf).sharding
    return jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else leaf
