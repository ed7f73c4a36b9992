"""Ranking a plan against plain Sobol points, on all of a model's outputs at once.

The typical output chooses. A rotation never changes the draws' law, so at worst it costs an output what Sobol
points had gained. Only a proposal can do worse than independent draws, and so any output may veto one.
"""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace
from jaxvr._support.linalg import safe_divide
from jaxvr.tuning.trials import Trial

_MOST_GROWTH = 2.0  # of the median variance and of the largest


class Goal(NamedTuple):
    """What the user wants of a run."""

    calls: int
    tolerance: tuple[Array, Array] | None  # relative, absolute
    baseline: Array  # of the outputs

    def half_widths(self, trial: Trial) -> Array:
        """Return about the half-width that the tolerance allows each output."""
        assert self.tolerance is not None
        relative, absolute = self.tolerance
        xp = namespace(trial)
        return xp.maximum(relative * (xp.abs(self.baseline) + trial.sizes), absolute)

    def shortfalls(self, trial: Trial) -> Array:
        """Return each output's variance for one draw, over the square of its allowed half-width."""
        return trial.risks() * safe_divide(trial.sizes, self.half_widths(trial)) ** 2


def relative_variance(trial: Trial, plain: Trial, goal: Goal, is_weighted: Array) -> Array:
    """Return a plan's variance over that of `plain` Sobol points, or ∞ if it must not be used."""
    xp = namespace(trial, plain)
    is_seen = plain.sizes > 0
    is_lost = is_seen & (trial.sizes == 0)
    # Variances are now in the square of the plain sizes. Points that never see an output miss all of it.
    ours = trial.risks() * safe_divide(trial.sizes, plain.sizes, 1) ** 2
    theirs = xp.where(is_seen, plain.risks(), float(goal.calls))
    if len(ours) == 1:
        return xp.where(is_lost, np.inf, xp.where(trial.sizes > 0, ours / theirs, 1))[0]
    if goal.tolerance is not None:  # the output that is furthest from it decides
        missed = xp.where(is_seen, 0, goal.calls * safe_divide(trial.sizes, goal.half_widths(trial)) ** 2)
        ratio = safe_divide(goal.shortfalls(trial).max(), (goal.shortfalls(plain) + missed).max(), 1)
        return xp.where(is_weighted & is_lost.any(), np.inf, ratio)

    counts = trial.sizes > 0
    sizes = xp.where(is_seen, plain.sizes, trial.sizes)
    scales = safe_divide(sizes, sizes.max()) ** 2
    ratio, our_median, their_median = _medians(
        xp.stack([ours / theirs, ours * scales, theirs * scales]), counts
    )
    is_worse = our_median > _MOST_GROWTH * their_median
    is_worse |= xp.max(ours * scales) > _MOST_GROWTH * xp.max(theirs * scales)
    at_least = (trial.variances + trial.unseen) * safe_divide(trial.sizes, plain.sizes) ** 2
    is_harmed = is_lost | (at_least > plain.independent + plain.unseen)
    return xp.where(is_worse | (is_weighted & is_harmed.any()), np.inf, xp.where(counts.any(), ratio, 1))


def _medians(table: Array, counts: Array) -> Array:
    """Return each row's median over the columns that count. Two middle ones give their geometric mean."""
    xp = namespace(table)
    roots = xp.sqrt(xp.sort(xp.where(counts, table, np.inf), axis=1))
    return roots[:, (counts.sum() - 1) // 2] * roots[:, counts.sum() // 2]
