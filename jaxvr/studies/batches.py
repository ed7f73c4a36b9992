"""Running an estimator over many keys, a few at a time, on one device or on a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxvr._support.checks import describe
from jaxvr.results import Estimate
from jaxvr.tracing import Traced, compiled, trace


def map_keys(
    key: Array, estimator: Callable[..., Any], args: tuple[Any, ...], runs: int, batch_size: int, mesh: Any
) -> Estimate:
    """The estimates for `jax.random.split(key, runs)`, along a first axis."""
    traced = trace("estimator", estimator, key, *args, axes=() if mesh is None else tuple(mesh.shape.items()))
    _check_one_estimate(traced.program.returns)
    return _compiled(key, traced, args, runs, batch_size, mesh)


def _check_one_estimate(result: Any) -> None:
    if not isinstance(result, Estimate):
        raise TypeError(f"estimator must return an Estimate, not {describe(result)}.")
    if result.status.ndim:
        raise ValueError(
            f"estimator must return one Estimate, not a batch of shape {result.status.shape}. Let the "
            "model return an array instead."
        )


def _map_keys(
    key: Array, estimator: Traced, args: tuple[Any, ...], runs: int, batch_size: int, mesh: Any
) -> Estimate:
    devices = 1 if mesh is None else mesh.size
    batch_size = min(batch_size, -(-runs // devices))
    share = batch_size * -(-runs // (devices * batch_size))

    def share_of(device: Array | int, keys: Array, args: tuple[Any, ...]) -> Estimate:
        # The last key pads the final batch, which would otherwise compile a second program.
        own = keys[jnp.minimum(device * share + jnp.arange(share), runs - 1)]
        return lax.map(
            lambda key: estimator(key, *args), own, batch_size=batch_size if batch_size > 1 else None
        )

    def on_each_device(keys: Array, args: tuple[Any, ...]) -> Estimate:
        own = share_of(lax.axis_index(mesh.axis_names), keys, args)
        return lax.all_gather(own, mesh.axis_names, tiled=True)

    keys, whole = jax.random.split(key, runs), PartitionSpec()
    if mesh is None:
        padded = share_of(0, keys, args)
    else:
        spread = jax.shard_map(on_each_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
        padded = spread(keys, args)
    return jax.tree.map(lambda leaf: leaf[:runs], padded)


_compiled = compiled(_map_keys, static_argnums=(3, 4, 5))
