"""Pictures of results: errors against calls, a comparison, and a tuner's progress."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxvr._support.checks import check_count, describe
from jaxvr.estimators.optimize_is_shift import ShiftFit
from jaxvr.estimators.optimize_proposal import ProposalFit
from jaxvr.plot.axes import axes_or_new
from jaxvr.results import Estimate
from jaxvr.results.tables import format_ratio, labels_of, numbers_of
from jaxvr.studies import Comparison, Study

_MOST_LABELS = 6


def convergence(
    results: Mapping[str, Sequence[Estimate | Study]],
    *,
    output: str | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Error against calls on log axes, with a line for each method. A cross marks a flagged result.

    `results` gives each method's name its results at several `n`. An `Estimate` shows its standard error;
    a `Study` its RMSE, or without a truth its true error. `output` picks one of several outputs, by its
    position or by its name in a printed table.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError(
            f"results must be a dict such as {{'plain': [estimates at several n]}}, not {describe(results)}."
        )
    lines = {name: _error_line(name, runs, output) for name, runs in results.items()}
    if not any(np.isfinite(errors).any() for _, errors, _ in lines.values()):
        raise ValueError("results has no positive, finite error to draw.")
    ax = axes_or_new(ax)
    for name, (calls, errors, _) in lines.items():
        ax.loglog(calls, errors, "o-", markersize=4, label=name)
    calls, errors, is_flagged = np.hstack(list(lines.values()))
    if is_flagged.any():
        ax.plot(calls[is_flagged > 0], errors[is_flagged > 0], "kx", markersize=8, label="flagged")
    ends, height = np.array([calls.min(), calls.max()]), 2 * np.nanmax(errors * calls**0.5)
    ax.plot(ends, height / ends**0.5, ":", color="grey", label="slope −½")
    ax.set(xlabel="model calls", ylabel="error")
    ax.legend()
    return ax


def comparison(table: Comparison, *, output: str | int | None = None, ax: Axes | None = None) -> Axes:
    """Each method's variance ratio and efficiency, as bars that start from plain Monte Carlo's 1.

    `table` comes from `compare`, and `output` is as for `convergence`.
    """
    if not isinstance(table, Comparison):
        raise TypeError(f"table must be the result of jaxvr.compare, not {describe(table)}.")
    series = {
        "variance ratio": [_pick(row.variance_ratio, output) for row in table.rows],
        "efficiency": [_pick(row.efficiency, output) for row in table.rows],
    }
    ax, places = axes_or_new(ax), np.arange(len(table.rows))
    for offset, (label, ratios) in zip((-0.2, 0.2), series.items(), strict=True):
        ends = np.nan_to_num(_on_log_axis(ratios), nan=1)
        ax.barh(places + offset, ends - 1, height=0.4, left=1, label=label)
        for ratio, end, place in zip(ratios, ends, places + offset, strict=True):
            ax.annotate(f" {format_ratio(ratio)}", (max(end, 1), place), va="center", fontsize="small")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="gain over plain Monte Carlo")
    shown = _on_log_axis([1, 2, *np.ravel(list(series.values()))])
    low, high = np.nanmin(shown), np.nanmax(shown)
    ax.set_xlim(low / (high / low) ** 0.05, high * (high / low) ** 0.35)  # room for the figures
    names = [name + ("" if table[name].estimate.ok else " (flagged)") for name in table.names]
    ax.set_yticks(places, names)
    ax.yaxis.set_inverted(True)
    ax.legend(loc="upper right")
    return ax


def descent(fit: ShiftFit | ProposalFit, *, ax: Axes | None = None) -> Axes:
    """A tuner's progress by stage: each coordinate of a shift, or a tuned proposal's variance ratio."""
    if not isinstance(fit, ShiftFit | ProposalFit):
        raise TypeError(
            f"fit must be the result of optimize_is_shift or optimize_proposal, not {describe(fit)}."
        )
    _check_single("fit", fit.status)
    columns = [np.asarray(leaf, float).reshape(len(leaf), -1) for leaf in jax.tree.leaves(fit.history)]
    history, ax = np.hstack(columns), axes_or_new(ax)
    if isinstance(fit, ShiftFit):
        history, labels = np.pad(history[: int(fit.stages)], ((1, 0), (0, 0))), labels_of(fit.shift)
        ax.set(ylabel="shift")
    else:
        history, labels = _on_log_axis(history), labels_of(fit.variance_ratio)
        ax.set(ylabel="variance ratio", yscale="log")
    if 1 < len(labels) <= _MOST_LABELS:
        ax.legend(ax.plot(history, "o-", markersize=4), labels)
    elif len(labels) == 1:
        ax.plot(history, "o-", markersize=4)
    else:
        ax.plot(history, color="C0", alpha=0.4, linewidth=1)
    ax.set(xlabel="stage")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _error_line(name: str, runs: Any, output: str | int | None) -> np.ndarray:
    """Three rows, in order of calls: the calls, the error, and whether the result is flagged."""
    if not isinstance(runs, Sequence) or not runs or not all(isinstance(r, Estimate | Study) for r in runs):
        raise TypeError(f"results[{name!r}] must be a list of estimates or studies, one for each n.")
    points = []
    for run in runs:
        if isinstance(run, Study):
            _check_single(f"Each of results[{name!r}]", run.flagged)
            calls, error = np.mean(run.estimates.n), run.true_error if run.rmse is None else run.rmse
        else:
            _check_single(f"Each of results[{name!r}]", run.status)
            calls, error = run.n, run.stderr
        points.append((float(calls), _on_log_axis(_pick(error, output)), not np.all(run.ok)))
    return np.array(sorted(points), float).T


def _check_single(name: str, scalar: Any) -> None:
    if np.ndim(scalar):
        raise ValueError(f"{name} must be one result, not a batch of shape {np.shape(scalar)}.")


def _pick(tree: Any, output: str | int | None) -> float:
    return float(numbers_of(tree)[chosen_output(tree, output)])


def chosen_output(tree: Any, output: str | int | None) -> int:
    labels = labels_of(tree)
    if output is None and len(labels) == 1:
        output = 0
    if output is None or (isinstance(output, str) and output not in labels):
        shown = ", ".join(map(repr, labels[:_MOST_LABELS])) + ", ..." * (len(labels) > _MOST_LABELS)
        raise ValueError(f"output must be the name or position of one of the model's outputs: {shown}.")
    if isinstance(output, str):
        output = labels.index(output)
    return check_count("output", output, 0, len(labels) - 1)


def _on_log_axis(numbers: Any) -> np.ndarray:
    """NaN, which leaves a gap, for whatever a log axis cannot show."""
    numbers = np.asarray(numbers, float)
    return np.where(np.isfinite(numbers) & (numbers > 0), numbers, np.nan)
