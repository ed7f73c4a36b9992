"""The result of every estimator."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxvr._support.arrays import Array, rounded, to_device
from jaxvr._support.pytree import is_traced, pytree, replace, static
from jaxvr.results.count import Count
from jaxvr.results.printing import MOST_IN_A_LINE, format_intervals, format_outputs
from jaxvr.results.status import ADVICE, Result, Status
from jaxvr.results.transform import transformed

# Flags that a better sampler or proposal might have avoided.
_OF_POOR_DRAWS = (
    Status.NO_HITS
    | Status.FEW_HITS
    | Status.HEAVY_TAIL
    | Status.DEGENERATE_WEIGHTS
    | Status.MISSED_REGION
    | Status.NOT_CONVERGED
    | Status.TOLERANCE_NOT_MET
)


@pytree
class ControlFit:
    """How the controls were used. Fields are shaped like the model's output unless stated."""

    coefficients: Any
    """What multiplies each control. Each leaf has one more axis, last, over the flattened controls."""
    r_squared: Any
    """The share of the variance between units that the controls removed."""
    rank: Array
    """The number of controls that are neither constant nor combinations of the others."""
    z_scores: Array
    """For each control, the distance of its sample mean from its stated mean, in standard errors."""


@pytree
class Diagnostics:
    """The evidence behind a status. A field is `None` where it does not apply."""

    non_finite: Array | None = None
    """The number of draws or samples with a NaN or infinite value."""
    hits: Any = None
    """The number of non-zero values of each output; for a risk measure, the samples in the tail."""
    dof: Any = None
    """The degrees of freedom of each output's interval."""
    ess: Any = None
    """The effective sample size (Σ|wf|)² / Σ(wf)² of each output, or that of self-normalised weights."""
    tail_index: Any = None
    """The Pareto index of each output's largest weighted values. Past 0.5 the variance is infinite."""
    controls: ControlFit | None = None
    replicates: Any = None
    """A bootstrap's statistic on each resample, along the first axis."""
    draws_taken_over: Array | None = None
    """How many of the numbers that a simulator draws from its `Key()` became coordinates."""
    draws_left_out: tuple[str, ...] | None = static(default=None)
    """In words, the simulator's draws that stay pseudo-random, so that no sampler or proposal guides them."""


@pytree
class Plan:
    """The sampler and proposal that a tuner chose. Pass it as `estimate(..., plan=plan)`."""

    sampler: Any
    proposal: Any
    baseline: Array | None = None
    """A number b for each flattened output and then each control. The run averages b + w·(f − b), which is
    unbiased for any b, and spares a constant part of f the noise of the weights w."""
    pieces: Any = dataclasses.field(default=None, kw_only=True)
    """Where the model's jumps are integrated out: `pieces.count` of them on a line through each draw, for
    `pieces.calls` calls. None where that was not tried, as when the model compares no numbers."""


@pytree
class Estimate(Result):
    """An expectation with its error bar.

    `value`, `stderr`, `low`, `high`, `variance_ratio` and `output_status` are shaped like the model's
    output. `status` is one code for the whole estimate. Under `vmap` each gains a first axis.
    """

    value: Any
    stderr: Any
    low: Any
    high: Any
    variance_ratio: Any
    """The variance of plain Monte Carlo with as many calls, over the variance of this estimate."""
    status: Array
    diagnostics: Diagnostics
    _calls: Count
    level: float = static(default=0.95)
    plan: Plan | None = None
    """What `auto_estimate` or `probability` chose."""
    _record: Any = dataclasses.field(default=None)  # what `merge` and `transform` need
    output_status: Any = None
    """Each output's own flags. `status` is their union."""

    @property
    def n(self) -> Array:
        """The model calls made, or the samples used."""
        return self._calls.value()

    def transform(self, fn: Callable[[Any], Any]) -> "Estimate":
        """`fn(value)`, with an interval that allows for how the outputs' errors move together.

        Use it for a ratio, a variance, a correlation or the difference of two designs. `fn` is written in
        JAX, and returns a number, an array or a pytree. The interval is by the delta method, and the value
        has a bias of order 1/n. It is flagged `NOT_LINEAR` where `fn` bends too much within the error, and
        keeps the flags of every output that it uses.

        >>> import jax, jaxvr
        >>> moments = jaxvr.estimate(jax.random.key(0), lambda z: (3 + z[0], (3 + z[0]) ** 2), 1, 100_000)
        >>> variance = moments.transform(lambda m: m[1] - m[0] ** 2)
        >>> bool(abs(variance.value - 1) < 4 * variance.stderr)
        True
        """
        fields = transformed(self, fn)
        diagnostics = Diagnostics(non_finite=self.diagnostics.non_finite, dof=fields.pop("dof"))
        return Estimate(**fields, diagnostics=diagnostics, level=self.level, _calls=self._calls)._warn()

    def __float__(self) -> float:
        leaves = jax.tree.leaves(self.value)
        if sum(map(np.size, leaves)) != 1:
            shapes = jax.tree.map(np.shape, self.value)
            raise TypeError(f"Only an estimate of one number is a float, and this value has shape {shapes}.")
        return float(leaves[0].reshape(()) if is_traced(leaves) else np.asarray(leaves[0]).item())

    def _with_flags(self, change: Callable[[Array], Array]) -> Self:
        """With the status, and that of each output, changed alike."""
        return replace(
            self, status=change(self.status), output_status=jax.tree.map(change, self.output_status)
        )

    def _on_device(self, placement: Any = None) -> Self:
        """From NumPy. What only the library reads stays there, since each array takes time to move."""
        private = {"_calls": self._calls, "_record": rounded(self._record)}
        return replace(to_device(replace(self, _calls=None, _record=None), placement), **private)

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"Estimate(value={self.value!r}, stderr={self.stderr!r})"
        if np.ndim(self.status) == 0 and sum(map(np.size, jax.tree.leaves(self.value))) > MOST_IN_A_LINE:
            return format_outputs(self.value, self.low, self.high, self.output_status, self.level)
        intervals = format_intervals(self.value, self.low, self.high)
        return f"{intervals} ({100 * self.level:g}%){self._status_note()}"

    def _explain(self) -> str:
        message = super()._explain()
        if not (np.asarray(self.status) & _OF_POOR_DRAWS).any() or not self.diagnostics.draws_left_out:
            return message
        return (
            f"{message}\nThe cause may be that jaxvr cannot guide some of the simulator's draws: "
            f"{'; '.join(self.diagnostics.draws_left_out)}. Give those that matter as inputs."
        )

    def _advice(self, status: Status) -> str:
        if status == Status.NON_FINITE and self.diagnostics.non_finite:
            return f"{ADVICE[status]} It happened {int(self.diagnostics.non_finite):,} times in {self.n:,}."
        if status == Status.PRECISION_LIMIT and hasattr(self._record, "precision_advice"):
            return self._record.precision_advice() or ADVICE[status]
        if status == Status.NO_HITS and isinstance(self.high, jax.Array) and self.high.ndim == 0:
            bound = float(self.high) if self._is_printable() else np.inf
            known = (
                f"its probability is only known to be below {bound:.2g}"
                if bound < 1
                else "its size is unknown"
            )
            return (
                f"No draw of {self.n:,} hit the event, so {known}. "
                "Try jaxvr.probability, or pass proposal=optimize_is_shift(...).proposal."
            )
        return ADVICE[status]
