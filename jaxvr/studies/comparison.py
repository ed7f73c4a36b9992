"""`compare`: several methods on one model, by variance and by time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr._support.checks import check_count, check_key, describe
from jaxvr._support.pytree import is_traced, pytree, static
from jaxvr.results import Estimate, Result
from jaxvr.results.plain import public_fields
from jaxvr.results.printing import plus_minus
from jaxvr.results.tables import format_ratio, format_table, labels_of, numbers_of
from jaxvr.studies.methods import Method

PLAIN = "plain"
_ENOUGH_HITS = 1000  # to know plain Monte Carlo's variance within a few percent
_HEADER = ("output", "method", "value ± stderr", "calls", "ratio", "per pair", "ms", "efficiency", "flags")


@pytree
class Row:
    """One method in a comparison. The ratios are shaped like the model's output."""

    estimate: Estimate
    variance_ratio: Any
    """The variance of plain Monte Carlo over this method's, at equal calls."""
    pair_ratio: Any
    """The variance of one plain draw over that of one antithetic pair's mean; otherwise `None`."""
    seconds: float
    efficiency: Any
    """Variance × time of plain Monte Carlo over this method's: how much sooner it reaches an accuracy."""


@pytree
class Comparison(Result):
    """A row for each method, plain Monte Carlo first. Look one up by name: `comparison["plain"]`."""

    rows: tuple[Row, ...]
    status: Array
    """One code for each row."""
    names: tuple[str, ...] = static()

    def __getitem__(self, name: str) -> Row:
        if name not in self.names:
            raise KeyError(f"No method is named {name!r}. The names are {', '.join(map(repr, self.names))}.")
        return self.rows[self.names.index(name)]

    def __repr__(self) -> str:
        if not self._is_printable() or np.ndim(self.status) != 1:
            return f"Comparison(names={self.names!r})"
        lines = [
            (label, name, *_cells(row, output))
            for output, label in enumerate(labels_of(self.rows[0].estimate.value))
            for name, row in zip(self.names, self.rows, strict=True)
        ]
        return format_table(_HEADER, lines, left=("output", "method", "flags"))

    def _figures(self) -> dict[str, Any]:
        """A column for each figure, with an entry for each method."""
        own = {
            name: [getattr(row, name) for row in self.rows] for name in list(public_fields(self.rows[0]))[1:]
        }
        names = ("value", "stderr", "low", "high", "n")
        return (
            {"method": self.names}
            | {name: [getattr(row.estimate, name) for row in self.rows] for name in names}
            | own
        )

    def _explain(self) -> str:
        causes = {name: self[name].estimate._explain() for name in self.names}
        return "\n".join(f"{name}: {cause}" for name, cause in causes.items() if cause)


def compare(
    key: Array,
    f: Callable[..., Any],
    inputs: Any,
    n: int | float,
    *,
    methods: Mapping[str, Any],
    args: tuple[Any, ...] = (),
    mesh: Any = None,
) -> Comparison:
    """Run named methods on one model with one key, and measure each against plain Monte Carlo.

    A method is any of these:

    - a sampler, a proposal, `Controls` or a plan;
    - a function with the arguments of `estimate`, such as `auto_estimate`;
    - a dict of `estimate`'s arguments. With `f` and `inputs` it swaps in another model of the same mean,
      such as a conditioned one. With `estimator` it goes to that function in place of `estimate`.

    Each method runs at least twice, so that its time leaves out compiling. For the same reason `compare`
    does not run under `jit`.

    Where plain draws seldom hit a rare event, their variance is taken from the most precise method on the
    same model.

    >>> import jax, jaxvr
    >>> methods = {"antithetic": jaxvr.Antithetic()}
    >>> table = compare(jax.random.key(0), lambda z: (z[0] + 2) ** 2, 1, 100_000, methods=methods)
    >>> bool(4 < table["antithetic"].variance_ratio < 5)
    True
    """
    if not isinstance(methods, Mapping):
        raise TypeError(
            f"methods must be a dict such as {{'sobol': jaxvr.Sobol()}}, not {describe(methods)}."
        )
    if PLAIN in methods:
        raise ValueError(f"methods cannot use the name {PLAIN!r}: that row is always there.")
    _check_untraced((key, inputs, args))
    shared = {"key": check_key(key), "f": f, "inputs": inputs, "n": check_count("n", n), "args": args}
    if mesh is not None:
        shared["mesh"] = mesh
    runs = [Method.of(name, method, shared) for name, method in {PLAIN: {}, **methods}.items()]

    timings = [run.timed() for run in runs]
    _check_untraced(timings)
    plain, plain_seconds = timings[0]
    for run, (result, _) in zip(runs, timings, strict=True):
        if _shapes(result) != _shapes(plain):
            raise ValueError(
                f"methods[{run.name!r}] estimates an output of shape {_shapes(result)}, but f returns "
                f"{_shapes(plain)}."
            )
    on_f = [result for run, (result, _) in zip(runs, timings, strict=True) if not run.has_own_model]
    plain_variance = _plain_variance(plain, on_f[1:])

    def row(run: Method, result: Estimate, seconds: float) -> Row:
        ratio = np.ones_like(plain_variance)
        if run.name != PLAIN:
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = plain_variance / _variance_per_call(result)
        speed = (result.n / seconds) / (plain.n / plain_seconds)
        shaped = lambda numbers: _shaped_like(plain.value, numbers)
        per_pair = shaped(2 * ratio) if run.is_paired else None
        return Row(result, shaped(ratio), per_pair, seconds, shaped(ratio * speed))

    rows = tuple(row(run, *timing) for run, timing in zip(runs, timings, strict=True))
    status = jnp.asarray([int(result.status) for result, _ in timings], jnp.int32)
    return Comparison(rows, status, tuple(run.name for run in runs))._warn()


def _check_untraced(tree: Any) -> None:
    if is_traced(tree):
        raise TypeError("compare times its methods, so it cannot run under jit, vmap or grad.")


def _variance_per_call(result: Estimate) -> np.ndarray:
    return numbers_of(result.stderr) ** 2 * float(result.n)  # in float64, where a rare event's square fits


def _plain_variance(plain: Estimate, others: Sequence[Estimate]) -> np.ndarray:
    """The variance of one plain draw. Where those seldom hit, the most precise method knows it better."""
    hits = numbers_of(plain.diagnostics.hits)
    variance = np.where(hits > 0, _variance_per_call(plain), np.nan)
    least_error = np.where(hits > 0, numbers_of(plain.stderr), np.inf)
    for other in others:
        error, ratio = numbers_of(other.stderr), numbers_of(other.variance_ratio)
        is_better = (hits < min(_ENOUGH_HITS, int(plain.n) / 10)) & (error < least_error)
        is_better &= bool(other.ok) & np.isfinite(ratio)
        variance[is_better] = ratio[is_better] * _variance_per_call(other)[is_better]
        least_error[is_better] = error[is_better]
    return variance


def _shapes(result: Estimate) -> Any:
    return jax.tree.map(np.shape, result.value)


def _shaped_like(tree: Any, numbers: np.ndarray) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    parts = np.split(numbers, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(leaf.shape)[()] for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def _cells(row: Row, output: int) -> tuple[str, ...]:
    pick = lambda tree: float(numbers_of(tree)[output])
    return (
        plus_minus(pick(row.estimate.value), pick(row.estimate.stderr)),
        f"{int(row.estimate.n):,}",
        format_ratio(pick(row.variance_ratio)),
        "" if row.pair_ratio is None else format_ratio(pick(row.pair_ratio)),
        f"{1000 * row.seconds:,.1f}",
        format_ratio(pick(row.efficiency)),
        row.estimate._status_note().strip(" []"),
    )
