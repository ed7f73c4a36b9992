"""Ranking a plan against plain Sobol points, on all of a model's outputs at once.

The typical output chooses. A rotation never changes the draws' law, so at worst it costs an output what Sobol
points had gained. Only a proposal can do worse than independent draws, and so any output may veto one.
"""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace
from jaxvr._support.linalg import safe_divide
from jaxvr.tuning.trials import Trial

_MOST_GROWTH = 1.5  # of the median variance and of the largest
_DOUBT = 3.0  # of a weighted trial, since unbounded weights converge more slowly than it shows
_LASTING = 8.0  # about how far the rest of a variance falls, from a trial's length to a run's
_MOST_SERVED_ERROR = 0.1  # relative, under independent draws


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


def relative_variance(trial: Trial, plain: Trial, goal: Goal, is_weighted: Array, margin: Array) -> Array:
    """Return a plan's variance over that of `plain` Sobol points, or ∞ if it must not be used.

    `margin` multiplies the plan's forecast, but not its unseen part.
    """
    xp = namespace(trial, plain)
    is_seen = trial.sizes > 0
    is_lost = (plain.sizes > 0) & ~is_seen
    # Plain points that never see an output miss the whole of it.
    plain = plain._replace(
        sizes=xp.where(plain.sizes > 0, plain.sizes, trial.sizes),
        unseen=xp.where(plain.sizes > 0, plain.unseen, float(goal.calls)),
    )
    # Rare large values that a proposal's own weights create will outlast the error that the trial shows.
    created = xp.maximum(trial.unseen - plain.unseen * safe_divide(plain.sizes, trial.sizes) ** 2, 0)
    unseen = trial.unseen + xp.where(is_weighted, _LASTING * created, 0)
    doubted = trial._replace(forecast=margin * trial.forecast, unseen=unseen)
    ratios = doubted.risks() * safe_divide(trial.sizes, plain.sizes) ** 2 / plain.risks()
    if len(ratios) == 1:
        return xp.where(is_lost, np.inf, xp.where(is_seen, ratios, 1))[0]

    is_vetoed = is_weighted & is_lost.any()
    if goal.tolerance is not None:  # the output that is furthest from it decides
        ratio = safe_divide(goal.shortfalls(doubted).max(), goal.shortfalls(plain).max(), 1)
        return xp.where(is_vetoed, np.inf, ratio)
    is_vetoed |= is_weighted & _harms_an_output(trial, plain)
    is_vetoed |= _loses_to_sobol(trial, plain, goal, xp.maximum(margin, xp.where(is_weighted, _DOUBT, 1)))
    return xp.where(is_vetoed, np.inf, xp.where(is_seen.any(), _median(ratios, is_seen), 1))


def _harms_an_output(trial: Trial, plain: Trial) -> Array:
    """Return whether any output does worse than with independent draws."""
    ours = (trial.variances + trial.unseen) * safe_divide(trial.sizes, plain.sizes) ** 2
    return namespace(ours).any(ours > plain.independent + plain.unseen)


def _loses_to_sobol(trial: Trial, plain: Trial, goal: Goal, margin: Array) -> Array:
    """Return whether the median or the largest error grows, among outputs that plain points can serve."""
    xp = namespace(trial, plain)
    is_served = (plain.sizes > 0) & (plain.independent + plain.unseen < _MOST_SERVED_ERROR**2 * goal.calls)
    unit = plain.sizes.max()
    ours = margin * trial.risks() * safe_divide(trial.sizes, unit) ** 2 * is_served
    theirs = _MOST_GROWTH * plain.risks() * safe_divide(plain.sizes, unit) ** 2 * is_served
    return (_median(ours, is_served) > _median(theirs, is_served)) | (xp.max(ours) > xp.max(theirs))


def _median(values: Array, counts: Array) -> Array:
    """Return the median of the values that count. Two middle ones give their geometric mean."""
    xp = namespace(values)
    roots = xp.sqrt(xp.sort(xp.where(counts, values, np.inf)))
    return roots[(counts.sum() - 1) // 2] * roots[counts.sum() // 2]
