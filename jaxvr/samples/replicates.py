"""A user's statistic on resamples and on jackknife samples: the only part of a bootstrap that compiles."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype
from jaxvr._support.checks import describe
from jaxvr._support.kernels import materialize
from jaxvr._support.threefry import key_for, threefry
from jaxvr.samples.blocks import even_blocks, map_blocks
from jaxvr.samples.coverage import BLOCK
from jaxvr.tracing import Traced, compiled, trace

Count = TypeVar("Count", int, np.ndarray)

# The jackknife deletes at most this many groups in turn, so its cost is linear in n.
_GROUPS = 256
# A longer sample is resampled within stretches of this many rows, which fit in a cache.
_STRETCH = 2**15


class Replicates(NamedTuple):
    """Columns are the statistic's outputs, flattened."""

    value: Array
    resampled: Array
    jackknives: list[Array]
    """For each independent sample, a row for each group that was left out of it."""


def group_size(n: Count) -> Count:
    """How many rows the jackknife leaves out at a time."""
    return -(-n // _GROUPS)


def replicate(
    key: Array,
    statistic: Callable[..., Any],
    samples: list[list[Array]],
    structure: Any,
    args: tuple[Any, ...],
    resamples: int,
) -> tuple[Replicates, Any]:
    """The replicates, and the shapes that `statistic` returns. `structure` makes its data from the leaves."""
    traced = lambda samples: _trace(statistic, structure.unflatten(jax.tree.leaves(samples)), args)
    shortened = lambda leaf: jax.ShapeDtypeStruct(
        (len(leaf) - group_size(len(leaf)), *leaf.shape[1:]), leaf.dtype
    )
    whole = traced(samples)
    short = [traced(_with(samples, i, list(map(shortened, sample)))) for i, sample in enumerate(samples)]
    return _compiled(key, whole, short, samples, args, resamples), whole.program.returns


def _with(samples: list[Any], place: int, sample: Any) -> list[Any]:
    return [*samples[:place], sample, *samples[place + 1 :]]


def _trace(statistic: Callable[..., Any], data: Any, args: tuple[Any, ...]) -> Traced:
    try:
        traced = trace("statistic", statistic, data, *args)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "statistic must be traceable by JAX: use jax.numpy in place of NumPy, SciPy or math, and "
            "jnp.where in place of if."
        ) from error
    except TypeError as error:
        if "returned a value of type" not in str(error):
            raise
        raise TypeError("statistic must return real numbers, but returns what JAX cannot hold.") from error
    returns = traced.program.returns
    leaves = jax.tree.leaves(returns)
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise TypeError("statistic must return real numbers, not complex ones.")
    if not sum(leaf.size for leaf in leaves):
        raise TypeError(f"statistic must return real numbers, not {describe(returns)}.")
    return traced


def _replicates(
    key: Array, whole: Traced, short: list[Traced], samples: list[list[Array]], args: Any, resamples: int
) -> Replicates:
    def evaluate(statistic: Traced, samples: list[list[Array]]) -> Array:
        outputs = jax.tree.leaves(statistic(samples, args))
        return jnp.concatenate([jnp.asarray(leaf, float_dtype()).ravel() for leaf in outputs])

    def taken(sample: list[Array], rows: Array) -> list[Array]:
        return [jnp.asarray(leaf).at[rows].get(mode="promise_in_bounds") for leaf in sample]

    lengths = [len(sample[0]) for sample in samples]
    purposes = ["bootstrap", *(f"bootstrap {place}" for place in range(1, len(samples)))]
    most = BLOCK // sum(leaf.size for leaf in jax.tree.leaves(samples))
    # Shuffled, the jackknife's groups and the stretches of `_drawn_rows` are random sets of samples.
    shuffled = [
        taken(sample, jnp.argsort(threefry(key_for(key, f"{purpose} order"), 0, jnp.arange(n))[0]))
        for sample, purpose, n in zip(samples, purposes, lengths, strict=True)
    ]

    def resampled(ids: Array) -> Array:
        rows = [
            _drawn_rows(key_for(key, purpose), ids, n) for purpose, n in zip(purposes, lengths, strict=True)
        ]
        return jax.vmap(lambda rows: evaluate(whole, list(map(taken, shuffled, rows))))(rows)

    def jackknife(place: int) -> Array:
        n, size = lengths[place], group_size(lengths[place])
        on_rows = jax.vmap(
            lambda rows: evaluate(short[place], _with(shuffled, place, taken(shuffled[place], rows)))
        )
        return map_blocks(lambda ids: on_rows(_kept_rows(ids, size, n)), jnp.arange(n // size), most)

    jackknives = [jackknife(place) for place in range(len(samples))]
    return Replicates(
        evaluate(whole, samples), map_blocks(resampled, jnp.arange(resamples), most), jackknives
    )


_compiled = compiled(_replicates, static_argnums=(5,))


def _drawn_rows(key_data: Array, resamples: Array, n: int) -> Array:
    """For each of these resamples, n rows drawn with replacement.

    Long data is resampled within stretches that fit in a cache. It has been shuffled, so the variance
    between stretches, which this leaves out, is less than one part in 16,000.
    """
    stretches, size = even_blocks(n, _STRETCH)
    last = (stretches - 1) * size

    def draw() -> Array:
        halves = threefry(key_data, resamples[:, None], jnp.arange(-(-n // 2)))
        bits, rows = jnp.hstack(halves)[:, :n], jnp.arange(n, dtype=jnp.uint32)
        within = jnp.where(rows < last, lax.rem(bits, np.uint32(size)), lax.rem(bits, np.uint32(n - last)))
        return rows // size * size + within

    return materialize(draw)


def _kept_rows(groups: Array, size: int, n: int) -> Array:
    """For each of these groups of consecutive rows, all the other rows."""
    rows = jnp.arange(n - size)
    return jnp.where(rows < size * groups[:, None], rows, rows + size)
