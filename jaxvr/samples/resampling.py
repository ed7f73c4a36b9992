"""The bootstrap of any statistic."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtr, ndtri

from jaxvr._support.arrays import float_dtype
from jaxvr._support.checks import check_args, check_callable, check_choice, check_key, describe
from jaxvr._support.data import as_samples, check_same_length
from jaxvr._support.linalg import full_precision
from jaxvr._support.threefry import key_words, materialize, threefry
from jaxvr._support.tracing import StaticFunction
from jaxvr.results import Diagnostics, Estimate, Status, flag, warn
from jaxvr.results.intervals import normal_quantile
from jaxvr.samples import coverage
from jaxvr.samples.blocks import even_blocks, map_blocks
from jaxvr.samples.spread import USE_FLOAT64, spread, to_device, too_coarse

# The jackknife deletes at most this many groups in turn, so its cost is linear in n.
_GROUPS = 256
# Rows are drawn from at most this many neighbours.
_STRETCH = 2**15
# Below these, simulated intervals miss too often. A count of k hits has skewness 1/√k.
_LEAST_SAMPLES = 20
_MOST_SKEWNESS = 0.55
# Each method's two-sided error grows as the squared skewness; these factors of it were fitted by simulation.
_SKEW_COST = {"percentile": 2.0, "basic": 4.0, "bca": 1.0}


def bootstrap(
    key: Array,
    statistic: Callable[..., Any],
    data: Any,
    *,
    resamples: int = 1000,
    level: float = 0.95,
    method: str = "bca",
    args: tuple[Any, ...] = (),
) -> Estimate:
    """`statistic(data, *args)`, with an error bar from resampling independent samples with replacement.

    Use it when no formula gives the error: a ratio, a correlation, a fitted parameter. `data` is an array,
    or a tuple or dict of arrays whose rows are resampled together. `statistic` is written in JAX and returns
    a number, an array or a pytree. The value keeps the statistic's own bias.

    `method` is "bca", "percentile" or "basic". Each interval is widened for a small or skewed sample, and
    flagged where a few samples decide the statistic.

    >>> x = jax.random.exponential(jax.random.key(0), (500,))
    >>> result = bootstrap(jax.random.key(1), jnp.std, x)
    >>> bool(result.low < 1 < result.high)
    True
    """
    key = check_key(key)
    check_callable("statistic", statistic)
    resamples, level = coverage.check_resampling(resamples, level)
    method = check_choice("method", method.lower() if isinstance(method, str) else method, tuple(_SKEW_COST))
    args, statistic = check_args(args), StaticFunction(statistic, _as_reals)
    return _bootstrap(key, _as_data(data), args, statistic, resamples, level, method)._warn()


def _as_data(data: Any) -> Any:
    """The arrays in `data`, checked, in the same tuples and dicts. A list is an array."""

    def is_array(node: Any) -> bool:
        if isinstance(node, tuple):
            return all(isinstance(item, numbers.Number | np.generic) for item in node)
        return node is None or isinstance(node, list)

    leaves, structure = jax.tree_util.tree_flatten_with_path(data, is_leaf=is_array)
    if not leaves:
        raise ValueError("data is empty.")
    named = {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
    arrays = {name: as_samples(name, leaf, least=2) for name, leaf in named.items()}
    check_same_length(**arrays)
    for name, array in arrays.items():
        # Centring would change an arbitrary statistic, so all that can be done is to say so.
        if isinstance(array, np.ndarray) and float_dtype() == np.float32:
            with np.errstate(all="ignore"):
                lost = too_coarse(np.abs(array[0]), (array - array[0]).std(axis=0)).any()
            if lost:
                warn(
                    f"Rounding {name} to float32 blurs its variation. Centre or rescale it, or {USE_FLOAT64}."
                )
    return jax.tree.unflatten(structure, map(to_device, arrays.values()))


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _bootstrap(
    key: Array,
    data: Any,
    args: tuple[Any, ...],
    statistic: Callable[..., Any],
    resamples: int,
    level: float,
    method: str,
) -> Estimate:
    leaves = jax.tree.leaves(data)
    n = len(leaves[0])
    most = coverage.BLOCK // sum(leaf.size for leaf in leaves)
    value, unflatten = ravel_pytree(_evaluate(statistic, data, args))

    # Shuffled, the jackknife's groups and the stretches of `_drawn_rows` are random sets of samples.
    order = jnp.argsort(threefry(key_words(key, "bootstrap order"), 0, jnp.arange(n))[0])
    shuffled = jax.tree.map(lambda leaf: leaf[order], data)

    @jax.vmap
    def on_rows(rows: Array) -> Array:
        chosen = jax.tree.map(lambda leaf: leaf.at[rows].get(mode="promise_in_bounds"), shuffled)
        return ravel_pytree(_evaluate(statistic, chosen, args))[0]

    words = key_words(key, "bootstrap")
    replicates = map_blocks(lambda ids: on_rows(_drawn_rows(words, ids, n)), jnp.arange(resamples), most)
    size = -(-n // _GROUPS)
    jackknife = map_blocks(lambda ids: on_rows(_kept_rows(ids, size, n)), jnp.arange(n // size), most)

    skewness, dof = _shape(lax.stop_gradient(jackknife), n)
    interval = functools.partial(_interval, n=n, level=level, method=method)
    low, high = jax.vmap(interval)(value, replicates.T, skewness, dof)
    stderr = spread(replicates).stdev * (resamples / (resamples - 1)) ** 0.5

    finite_rows = [jnp.isfinite(leaf).reshape(n, -1).all(axis=1) for leaf in leaves]
    non_finite = n - jnp.stack(finite_rows).all(axis=0).sum()
    finite = (non_finite == 0) & jnp.isfinite(jnp.vstack([value, replicates, jackknife])).all()
    resolved = stderr > coverage.rounding(value)
    few = (n < _LEAST_SAMPLES) | (jnp.abs(skewness) > _MOST_SKEWNESS)
    status = jnp.where(
        finite,
        flag(Status.NO_VARIATION, (stderr == 0).any())
        | flag(Status.PRECISION_LIMIT, ((stderr > 0) & ~resolved).any())
        | flag(Status.FEW_HITS, (resolved & few).any()),
        np.int32(Status.NON_FINITE),
    )
    diagnostics = Diagnostics(
        non_finite=non_finite, dof=unflatten(dof), replicates=jax.vmap(unflatten)(replicates)
    )
    stderr, low, high = (unflatten(jnp.where(finite, part, jnp.nan)) for part in (stderr, low, high))
    return coverage.as_estimate(unflatten(value), stderr, low, high, status, diagnostics, n, level)


def _evaluate(statistic: Callable[..., Any], data: Any, args: tuple[Any, ...]) -> Any:
    try:
        with full_precision():
            return statistic(data, *args)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "statistic must be traceable by JAX: use jax.numpy in place of NumPy, SciPy or math, and "
            "jnp.where in place of if."
        ) from error


def _as_reals(output: Any) -> Any:
    leaves = jax.tree.leaves(output)
    numeric = all(isinstance(leaf, Array | np.ndarray | np.generic | int | float) for leaf in leaves)
    if not numeric or any(map(jnp.iscomplexobj, leaves)) or not sum(map(jnp.size, leaves)):
        raise TypeError(f"statistic must return real numbers, not {describe(output)}.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float_dtype()), output)


def _drawn_rows(words: Array, resamples: Array, n: int) -> Array:
    """For each of these resamples, n rows drawn with replacement.

    Long data is resampled within stretches that fit in a cache. It has been shuffled, so the variance
    between stretches, which this leaves out, is less than one part in 16,000.
    """
    stretches, size = even_blocks(n, _STRETCH)
    last = (stretches - 1) * size

    def draw() -> Array:
        halves = threefry(words, resamples[:, None], jnp.arange(-(-n // 2)))
        bits, rows = jnp.hstack(halves)[:, :n], jnp.arange(n, dtype=jnp.uint32)
        within = jnp.where(rows < last, lax.rem(bits, np.uint32(size)), lax.rem(bits, np.uint32(n - last)))
        return rows // size * size + within

    return materialize(draw)


def _kept_rows(groups: Array, size: int, n: int) -> Array:
    """For each of these groups of consecutive rows, all the other rows."""
    rows = jnp.arange(n - size)
    return jnp.where(rows < size * groups[:, None], rows, rows + size)


def _shape(jackknife: Array, n: int) -> tuple[Array, Array]:
    """The skewness of each output's sampling distribution, and the degrees of freedom of its variance."""
    groups = len(jackknife)
    influence = spread(-jackknife)
    # Satterthwaite: a sample variance has relative variance 2 / (n − 1) + excess kurtosis / n.
    dof = 2 / (2 / (n - 1) + jnp.maximum(influence.kurtosis - 3, 0) / groups)
    return influence.skewness / groups**0.5, dof


def _interval(
    value: Array, replicates: Array, skewness: Array, dof: Array, *, n: int, level: float, method: str
) -> tuple[Array, Array]:
    """One output's interval."""
    normal = normal_quantile(level) * jnp.array([-1.0, 1.0])
    if method == "bca":
        below = ((replicates < value).sum() + (replicates == value).sum() / 2 + 0.5) / (len(replicates) + 1)
        bias = ndtri(below)
        normal = bias + (bias + normal) / jnp.maximum(1 - skewness / 6 * (bias + normal), 0.01)
    low, high = coverage.quantiles(replicates, ndtr(normal))
    down, up = (high - value, value - low) if method == "basic" else (value - low, high - value)
    stretch = (n / (n - 1)) ** 0.5 * coverage.student_stretch(level, dof) + _SKEW_COST[method] * skewness**2
    return value - stretch * down, value + stretch * up
