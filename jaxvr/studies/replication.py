"""`replicate`: an estimator's real error, beside the error that it states."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array
from jaxvr._support.checks import check_args, check_callable, check_count, check_key, check_mesh
from jaxvr._support.linalg import safe_divide, safe_sqrt
from jaxvr._support.pytree import is_traced, pytree
from jaxvr.results import Estimate, Result
from jaxvr.results.plain import plain
from jaxvr.results.printing import plus_minus
from jaxvr.results.tables import format_table, labels_of, numbers_of
from jaxvr.studies.batches import map_keys

_MOST_RUNS = 2**30
_ACCELERATOR_BATCH = 16
_HEADER = ("output", "mean", "bias", "rmse", "true error", "stated error", "coverage", "ok and wrong")


@pytree
class Study(Result):
    """Independent runs of one estimator, flagged ones included.

    Figures are shaped like the model's output. Those from `bias` on are `None` without a truth.
    """

    estimates: Estimate
    """Every run, along a first axis."""
    flagged: Array
    """The share of runs that are not ok: one number."""
    mean: Any
    true_error: Any
    """The standard deviation of the values."""
    stated_error: Any
    """The root mean square of the standard errors. It should match `true_error`."""
    bias: Any = None
    rmse: Any = None
    coverage: Any = None
    """The share of intervals that hold the truth."""
    ok_and_wrong: Any = None
    """The share of runs whose interval misses the truth with no flag. It should not exceed 1 − level."""

    @property
    def status(self) -> Array:  # type: ignore[override]  # `Result` declares a field, and never writes it
        """One code for each run."""
        return self.estimates.status

    def to_dict(self) -> dict[str, Any]:
        """The study's figures, and its number of runs. `estimates.to_dict()` has a row for each run."""
        return plain(self._figures() | {"runs": self.status.shape[-1]})

    def __repr__(self) -> str:
        if not self._is_printable() or np.ndim(self.status) != 1:
            return f"Study(mean={self.mean!r}, coverage={self.coverage!r})"
        labels, runs = labels_of(self.mean), self.status.size
        noise = numbers_of(self.true_error) / np.sqrt(runs)
        with_noise = lambda tree: [plus_minus(*pair) for pair in zip(numbers_of(tree), noise, strict=True)]
        cells = lambda tree, style: [format(number, style) for number in numbers_of(tree)]
        blank, has_truth = [""] * len(labels), self.bias is not None
        columns = (
            labels,
            with_noise(self.mean),
            with_noise(self.bias) if has_truth else blank,
            cells(self.rmse, ".3g") if has_truth else blank,
            cells(self.true_error, ".3g"),
            cells(self.stated_error, ".3g"),
            cells(self.coverage, ".1%") if has_truth else blank,
            cells(self.ok_and_wrong, ".1%") if has_truth else blank,
        )
        title = f"{runs:,} runs, {100 * self.estimates.level:g}% intervals, {float(self.flagged):.1%} flagged"
        table = format_table(_HEADER, list(zip(*columns, strict=True)), left=("output",))
        return f"{title}{self._status_note()}\n{table}"


def replicate(
    key: Array,
    estimator: Callable[..., Estimate],
    runs: int | float = 1000,
    *,
    args: tuple[Any, ...] = (),
    truth: Any = None,
    mesh: Any = None,
    batch_size: int | None = None,
) -> Study:
    """Run `estimator(key, *args)` on each of `jax.random.split(key, runs)`, and measure its errors.

    Flagged runs are counted and do not warn. Memory holds one batch of runs, and a few numbers for each
    finished one.

    Args:
        key: A JAX PRNG key.
        estimator: Returns an `Estimate`, and can be traced.
        runs: The number of keys. A coverage of 95% from 1,000 has a standard error of 0.7 points.
        args: Further arguments of `estimator`. They are traced, so new values compile nothing.
        truth: The true mean, shaped like the model's output. Bias, RMSE and coverage need it.
        mesh: A `jax.sharding.Mesh`, whose devices share the keys. Give the estimator none of its own.
        batch_size: Runs that a device makes at once, by `vmap`. By default 1 on a CPU, otherwise 16.

    >>> import jax, jaxvr
    >>> run = lambda key: jaxvr.sample_mean(jax.random.normal(key, (100,)))
    >>> bool(0.92 < replicate(jax.random.key(0), run, truth=0.0).coverage < 0.98)
    True
    """
    key, runs = check_key(key), check_count("runs", runs, least=2, most=_MOST_RUNS)
    check_callable("estimator", estimator)
    check_mesh(mesh)
    if batch_size is None:
        platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
        batch_size = 1 if platform == "cpu" else _ACCELERATOR_BATCH
    estimates = map_keys(key, estimator, check_args(args), runs, check_count("batch_size", batch_size), mesh)
    return Study(estimates, **_measure(estimates, _check_truth(truth, estimates.value)))


def _check_truth(truth: Any, values: Any) -> Any:
    if truth is None:
        return None
    like_one_run = lambda leaf, part: jnp.broadcast_to(jnp.asarray(part, leaf.dtype), leaf.shape[1:])
    try:
        arrays = jax.tree.map(like_one_run, values, truth)
    except (TypeError, ValueError) as error:
        shapes = jax.tree.map(lambda leaf: leaf.shape[1:], values)
        raise ValueError(f"truth must be numbers shaped like the estimate's value, {shapes}.") from error
    if not is_traced(arrays) and not np.isfinite(numbers_of(arrays)).all():
        raise ValueError(f"truth must be finite, got {truth}.")
    return arrays


@jax.jit
def _measure(estimates: Estimate, truth: Any) -> dict[str, Any]:
    each, values, runs = jax.tree.map, estimates.value, estimates.status.size
    share = lambda condition: jnp.mean(condition, axis=0, dtype=float)
    mean = each(_mean, values)
    figures = {
        "flagged": share(~estimates.ok),
        "mean": mean,
        "true_error": each(lambda x, centre: _rms(x - centre) * (runs / (runs - 1)) ** 0.5, values, mean),
        "stated_error": each(_rms, estimates.stderr),
    }
    if truth is None:
        return figures
    errors = each(jnp.subtract, values, truth)
    covers = each(lambda low, high, x: (low <= x) & (x <= high), estimates.low, estimates.high, truth)
    is_ok = lambda like: jnp.expand_dims(estimates.ok, range(1, like.ndim))
    return figures | {
        "bias": each(_mean, errors),
        "rmse": each(_rms, errors),
        "coverage": each(share, covers),
        "ok_and_wrong": each(lambda covered: share(is_ok(covered) & ~covered), covers),
    }


def _mean(x: Array) -> Array:
    """Summed as departures from one run, since runs may agree to nearly every digit."""
    return x[0] + jnp.mean(x - x[:1], axis=0)


def _rms(x: Array) -> Array:
    """Scaled first, since the square of a rare event's error is zero in float32."""
    scale = jax.lax.stop_gradient(jnp.max(jnp.abs(x), axis=0))
    return scale * safe_sqrt(jnp.mean(safe_divide(x, scale) ** 2, axis=0))
