"""Pictures of a tail, and of the levels of a multilevel run."""

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxvr._support.checks import describe
from jaxvr.estimators.tail_risk import TailRisk
from jaxvr.levels import Multilevel
from jaxvr.plot.axes import axes_or_new
from jaxvr.plot.results import chosen_output


def tail(risk: TailRisk, *, ax: Axes | None = None) -> Axes:
    """The probability of exceeding each loss, with its band, around each level of a `tail_risk`."""
    if not isinstance(risk, TailRisk) or np.ndim(risk.status):
        raise TypeError(f"risk must be one result of jaxvr.tail_risk, not {describe(risk)}.")
    ax, curve = axes_or_new(ax), risk.exceedance
    rows = (
        np.reshape(part, (-1, risk.losses.shape[-1]))
        for part in (risk.losses, curve.value, curve.low, curve.high)
    )
    for number, (losses, chances, low, high) in enumerate(zip(*rows, strict=True)):
        ax.fill_between(
            losses,
            low,
            high,
            color="C0",
            alpha=0.3,
            lw=0,
            label=f"{100 * curve.level:g}% band" * (not number),
        )
        ax.plot(losses, np.where(chances > 0, chances, np.nan), "o-", color="C0", markersize=3)
    for measure, name, style in (
        (risk.value_at_risk, "value at risk", "--"),
        (risk.expected_shortfall, "shortfall", ":"),
    ):
        for number, value in enumerate(np.ravel(measure.value)):
            ax.axvline(value, color="grey", linestyle=style, label=name * (not number))
    ax.set(xlabel="loss", ylabel="probability of a larger loss", yscale="log")
    ax.legend()
    return ax


def levels(result: Multilevel, *, output: str | int | None = None, ax: Axes | None = None) -> Axes:
    """Each level's mean, variance and draws, whose slopes are the rates. `output` is as for `convergence`."""
    if not isinstance(result, Multilevel) or np.ndim(result.status):
        raise TypeError(f"result must be one result of jaxvr.multilevel, not {describe(result)}.")
    table, place = result.levels, chosen_output(result.value, output)
    column = lambda tree: np.hstack(
        [np.reshape(leaf, (len(table.label), -1)) for leaf in jax.tree.leaves(tree)]
    )[:, place]
    ax, numbers = axes_or_new(ax), np.arange(len(table.label))
    ax.errorbar(
        numbers, abs(column(table.mean)), 2 * column(table.stderr), fmt="o-", label="size of the mean"
    )
    ax.plot(numbers, column(table.variance), "s-", label="variance")
    ax.plot(numbers, table.draws, "^-", label="draws")
    ax.set_xticks(numbers, list(map(str, np.asarray(table.label))))
    ax.set(xlabel="steps, or the model's place in the list", yscale="log")
    ax.legend()
    return ax
