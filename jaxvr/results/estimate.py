"""The result of every estimator."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvr._support.pytree import pytree, static
from jaxvr.results.count import Count
from jaxvr.results.printing import format_intervals
from jaxvr.results.status import ADVICE, Result, Status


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


@pytree
class Plan:
    """The sampler and proposal that a tuner chose. Pass it as `estimate(..., plan=plan)`."""

    sampler: Any
    proposal: Any


@pytree
class Estimate(Result):
    """An expectation with its error bar.

    `value`, `stderr`, `low`, `high` and `variance_ratio` are shaped like the model's output. `status` is
    one code for the whole estimate. Under `vmap` each gains a first axis.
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
    _record: Any = dataclasses.field(default=None)  # the sums that `merge` needs
    output_status: Any = None
    """Each output's own flags. `status` is their union."""

    @property
    def n(self) -> Array:
        """The model calls made, or the samples used."""
        return self._calls.value()

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"Estimate(value={self.value!r}, stderr={self.stderr!r})"
        intervals = format_intervals(self.value, self.low, self.high)
        return f"{intervals} ({100 * self.level:g}%){self._status_note()}"

    def _advice(self, status: Status) -> str:
        if status == Status.NON_FINITE and self.diagnostics.non_finite:
            return f"{ADVICE[status]} It happened {int(self.diagnostics.non_finite):,} times in {self.n:,}."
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
