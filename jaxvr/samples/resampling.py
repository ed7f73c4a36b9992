"""The bootstrap of any statistic."""

import math
import numbers
import statistics
from collections.abc import Callable, Sized
from typing import Any

import jax
import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxvr._support.arrays import Array, float_dtype, namespace, rounded, stop_gradient, to_device
from jaxvr._support.checks import check_args, check_callable, check_choice, check_key
from jaxvr._support.linalg import safe_divide
from jaxvr.results import Diagnostics, Estimate, Status, flag, union, warn
from jaxvr.results.intervals import normal_quantile
from jaxvr.samples import coverage
from jaxvr.samples.blocks import numpy_or_jit
from jaxvr.samples.replicates import Replicates, group_size, replicate
from jaxvr.samples.serial import serial_flags
from jaxvr.samples.spread import USE_FLOAT64, magnitude, spread, too_coarse
from jaxvr.samples.tables import read_rows

# Below these, simulated intervals miss too often. A count of k hits has skewness 1/√k.
_LEAST_SAMPLES = 20
_MOST_SKEWNESS = 0.55
# Each method's two-sided error grows as the squared skewness; these factors of it were fitted by simulation.
_SKEW_COST = {"percentile": 2.0, "basic": 4.0, "bca": 1.0}
# A smooth statistic's median bias is of order 1/√n standard errors. More suggests a bound or a fold.
_MOST_BIAS = 0.25
_CDF = np.vectorize(statistics.NormalDist().cdf)
_INVERSE_CDF = np.vectorize(statistics.NormalDist().inv_cdf)


def bootstrap(
    key: Array,
    statistic: Callable[..., Any],
    data: Any,
    *,
    resamples: int = 1000,
    level: float = 0.95,
    method: str = "bca",
    args: tuple[Any, ...] = (),
    paired: bool | None = None,
) -> Estimate:
    """`statistic(data, *args)`, with an error bar from resampling independent samples with replacement.

    Use it when no formula gives the error: a ratio, a correlation, a fitted parameter. `data` is an array,
    or a tuple or dict of arrays whose rows are resampled together. `statistic` is written in JAX and returns
    a number, an array or a pytree. The value keeps the statistic's own bias.

    If their lengths differ, or with `paired=False`, the entries of the tuple or dict are independent samples,
    and each is resampled by itself. `paired=True` refuses lengths that differ.

    `method` is "bca", "percentile" or "basic". Each interval is widened for a small or skewed sample, and
    flagged where a few samples decide the statistic.

    Do not use "basic" for a quantile, where a 95% interval covers about 90% with no flag. `value_at_risk` is
    also much faster for quantiles, because it sorts only once. An output that is the same in every resample,
    such as the diagonal of a correlation matrix, is flagged `NO_VARIATION`, so leave it out.

    >>> import jax, jax.numpy as jnp
    >>> x = jax.random.exponential(jax.random.key(0), (500,))
    >>> result = bootstrap(jax.random.key(1), jnp.std, x)
    >>> bool(result.low < 1 < result.high)
    True
    """
    key = check_key(key)
    check_callable("statistic", statistic)
    resamples, level = coverage.check_resampling(resamples, level)
    method = check_choice("method", method.lower() if isinstance(method, str) else method, tuple(_SKEW_COST))
    if paired is not None and not isinstance(paired, bool):
        raise TypeError(f"paired must be True, False or None, got {paired!r}.")
    samples, structure = _as_samples(data, paired)
    found, returns = replicate(key, statistic, rounded(samples), structure, check_args(args), resamples)
    leaves, outputs = jax.tree.flatten(returns)
    shapes = tuple(leaf.shape for leaf in leaves)
    return to_device(_estimate(found, rounded(samples), outputs, shapes, level, method))._warn()


def _as_samples(data: Any, paired: bool | None) -> tuple[list[list[Array]], Any]:
    """The arrays in `data`, in a list for each independent sample, and its structure. A list is an array."""

    def is_array(node: Any) -> bool:
        if isinstance(node, tuple):
            return all(isinstance(item, numbers.Number | np.generic) for item in node)
        return node is None or isinstance(node, list)

    leaves, structure = jax.tree_util.tree_flatten_with_path(data, is_leaf=is_array)
    if not leaves:
        raise ValueError("data is empty.")
    if paired is None:
        paired = (
            len({len(leaf) for _, leaf in leaves if isinstance(leaf, Sized) and getattr(leaf, "ndim", True)})
            < 2
        )
    entries: dict[Any, dict[str, Any]] = {}
    for path, leaf in leaves:
        entries.setdefault(None if paired else path[:1], {})[f"data{jax.tree_util.keystr(path)}"] = leaf
    samples = [read_rows(named, least=2)[:-1] for named in entries.values()]
    for named, arrays in zip(entries.values(), samples, strict=True):
        for (name, given), array in zip(named.items(), arrays, strict=True):
            if not isinstance(given, jax.Array):
                _check_digits(name, array)
    return samples, structure


def _check_digits(name: str, array: Array) -> None:
    """Centring would change an arbitrary statistic, so all that can be done is to say so."""
    if isinstance(array, np.ndarray) and float_dtype() == np.float32:
        with np.errstate(all="ignore"):
            lost = too_coarse(np.abs(array[0]), (array - array[0]).std(axis=0)).any()
        if lost:
            warn(f"Rounding {name} to float32 blurs its variation. Centre or rescale it, or {USE_FLOAT64}.")


@numpy_or_jit(2)
def _estimate(
    found: Replicates,
    samples: list[list[Array]],
    outputs: Any,
    shapes: tuple[tuple[int, ...], ...],
    level: float,
    method: str,
) -> Estimate:
    xp, lengths = namespace(found), [len(sample[0]) for sample in samples]
    value, replicates, jackknives = found
    skewness, dof, bessel = _shape(stop_gradient(jackknives), lengths)
    down, up = _reach(value, replicates, skewness, level, method)
    stretch = xp.sqrt(bessel) * coverage.student_stretch(level, dof) + _SKEW_COST[method] * skewness**2
    stderr = spread(replicates).stdev * (len(replicates) / (len(replicates) - 1)) ** 0.5

    tables = [xp.hstack([leaf.reshape(len(leaf), -1) for leaf in sample]) for sample in samples]
    non_finite = xp.stack([(~xp.isfinite(table)).any(axis=1).sum() for table in tables]).sum()
    finite = (non_finite == 0) & xp.isfinite(xp.vstack([value, replicates, *jackknives])).all(axis=0)
    resolved = stderr > coverage.rounding(value)
    few = (min(lengths) < _LEAST_SAMPLES) | (xp.abs(skewness) > _MOST_SKEWNESS)
    flags = (
        flag(Status.NO_VARIATION, stderr == 0)
        | flag(Status.PRECISION_LIMIT, (stderr > 0) & ~resolved)
        | flag(Status.FEW_HITS, resolved & few)
        | union(xp.concatenate([serial_flags(table) for table in tables]))
    )

    def shaped(flat: Array) -> Any:
        parts = xp.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=-1)
        return outputs.unflatten(
            part.reshape(flat.shape[:-1] + s) for part, s in zip(parts, shapes, strict=True)
        )

    diagnostics = Diagnostics(non_finite=non_finite, dof=shaped(dof), replicates=shaped(replicates))
    errors = stderr, value - stretch * down, value + stretch * up
    stderr, low, high = (shaped(xp.where(finite, part, np.nan)) for part in errors)
    flags = shaped(xp.where(finite, flags, np.int32(Status.NON_FINITE)))
    return coverage.as_estimate(shaped(value), stderr, low, high, flags, diagnostics, sum(lengths), level)


def _shape(jackknives: list[Array], lengths: list[int]) -> tuple[Array, Array, Array]:
    """Each output's skewness, the degrees of freedom of its variance, and what resampling takes off that."""
    xp, n = namespace(jackknives), np.array(lengths)[:, None]
    groups, size = n // group_size(n), group_size(n)
    stdev, skewness, kurtosis = map(xp.stack, zip(*(spread(-rows) for rows in jackknives), strict=True))
    variances = (stdev / magnitude(stdev)) ** 2 * (n / size - 1)
    shares = safe_divide(variances, variances.sum(axis=0), 1 / len(lengths))  # of each independent sample
    # Satterthwaite: a sample variance has relative variance 2 / (n − 1) + excess kurtosis / n.
    noise = 2 / (n - 1) + xp.maximum(kurtosis - 3, 0) / groups
    skewness = (shares**1.5 * skewness / groups**0.5).sum(axis=0)
    return skewness, 2 / (shares**2 * noise).sum(axis=0), (shares * (n / (n - 1))).sum(axis=0)


def _reach(
    value: Array, replicates: Array, skewness: Array, level: float, method: str
) -> tuple[Array, Array]:
    """How far the textbook interval extends below and above each value."""
    xp, normal = namespace(value), normal_quantile(level) * np.array([[-1.0], [1.0]])
    cdf, inverse_cdf = (_CDF, _INVERSE_CDF) if xp is np else (ndtr, ndtri)
    low, high = coverage.quantiles(replicates, _CDF(normal))
    plain = value - low, high - value
    if method == "percentile":
        return plain
    below = (replicates < value).sum(axis=0) + (replicates == value).sum(axis=0) / 2
    bias = inverse_cdf((below + 0.5) / (len(replicates) + 1))
    least, most = replicates.min(axis=0), replicates.max(axis=0)
    if method == "bca":
        normal = bias + (bias + normal) / xp.maximum(1 - skewness / 6 * (bias + normal), 0.01)
        low, high = coverage.quantiles(replicates, cdf(normal))
        (down, up), at_bound = (value - low, high - value), (value <= least) | (value >= most)
    else:
        piled = xp.maximum((replicates == least).sum(axis=0), (replicates == most).sum(axis=0))
        (up, down), at_bound = plain, piled > max(len(replicates) * (1 - level) / 2, 1)
    # Both methods take the lopsided replicates at a bound for bias, and "correct" the interval into the
    # bound. The percentile interval holds there, so the result spans it too.
    at_bound |= xp.abs(bias) > _MOST_BIAS
    down = xp.where(at_bound, xp.maximum(down, plain[0]), down)
    return down, xp.where(at_bound, xp.maximum(up, plain[1]), up)
