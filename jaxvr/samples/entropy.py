"""Maximum-entropy weights for stored samples."""

from typing import Any

import numpy as np

from jaxvr._support.arrays import Array, library_settings, namespace, to_device, to_host
from jaxvr._support.data import as_per_column
from jaxvr._support.pytree import is_traced, pytree
from jaxvr.controls.entropy import solve_entropy
from jaxvr.descent import check_optimizer
from jaxvr.results import ADVICE, Result, Status
from jaxvr.samples.tables import by_columns, read_rows


@pytree
class EntropyFit(Result):
    """Weights w ∝ base·exp(multipliers·x) that give the samples their stated means."""

    weights: Array
    """One for each sample. They sum to 1."""
    multipliers: Array
    residual: Array
    """For each column, its weighted mean less its stated mean."""
    ess: Array
    """The effective sample size, 1 / Σ w²."""
    status: Array

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"EntropyFit(weights={self.weights!r})"
        ess = np.array2string(np.asarray(self.ess), precision=1, threshold=8)
        largest = np.max(np.abs(self.residual))
        figures = f"ess={ess} of {self.weights.shape[-1]:,}, largest residual={largest:.2g}"
        return f"EntropyFit({figures}){self._status_note()}"

    def _advice(self, status: Status) -> str:
        if status == Status.NOT_CONVERGED:
            cause = "The weights did not converge. The means may lie at the very edge of the samples' range."
        else:
            cause = ADVICE[status]
        return f"{cause} The largest residual is {np.max(np.abs(self.residual)):.3g}."


def max_entropy_weights(x: Any, mean: Any, *, weights: Any = None, optimizer: Any = None) -> EntropyFit:
    """The most even positive weights under which the columns of `x` have the means `mean`.

    The multipliers minimise the dual log Σ exp(λ·(x − mean)), by `jax.grad` and `optimizer`: any optax
    optimiser, or by default damped Newton steps. Given base `weights`, the result is nearest to those in
    relative entropy. Columns may differ in scale or repeat each other. Derivatives are implicit.

    For the mean of another quantity with its error, use `control_variates(y, x, mean, method="entropy")`.

    >>> max_entropy_weights([0.0, 1.0], 0.75).weights.round(4)
    Array([0.25, 0.75], dtype=float32)
    """
    check_optimizer(optimizer)
    rows, weights = read_rows({"x": x}, weights, least=2)
    given = (rows, as_per_column("mean", by_columns("mean", mean, x), rows), weights)
    with library_settings():
        fit = _fit(*(given if is_traced(given) else to_host(given)), optimizer)
    return to_device(fit)._warn()


def _fit(x: Array, mean: Array, base: Array | None, optimizer: Any) -> EntropyFit:
    centred = x.reshape(len(x), -1) - mean  # on the host where it can be, before any rounding
    xp = namespace(centred, base)
    base = xp.ones(len(x)) if base is None else xp.asarray(base)
    weights, multipliers, residual, status = solve_entropy(xp.asarray(centred), base / base.sum(), optimizer)
    return EntropyFit(weights, multipliers, residual, 1 / xp.sum(weights**2), status)
