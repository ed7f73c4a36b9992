"""Checking a run against the pilot's weighted draws, for a region or a rare large value that it has not met.

What those draws find beyond the range of a run's own weighted values is what the run has left out.
"""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, by_rows, namespace, stop_gradient
from jaxvr._support.linalg import matmul, normalized, safe_divide, squared_lengths
from jaxvr.engine.stopping import wanted_half_width
from jaxvr.moments.record import Record
from jaxvr.moments.summary import Summary
from jaxvr.results import Status, flag
from jaxvr.tuning.chains import Chains
from jaxvr.tuning.look import Draws
from jaxvr.tuning.memory import scaled
from jaxvr.tuning.targets import Target

_MARGIN = 0.1  # of the range. The edge of a smooth tail lies just beyond any run, and is in its error already
_UNMET_DRAWS = 3.0  # a set with more than so many expected draws would have been met, with 95% chance
_SHARE_OF_TOLERANCE = 0.25  # below which what is unseen only widens the interval
_HEAVIEST_SHARE = 0.1  # of the answer, in a single draw
_MOST_MODERATE_INDEX = 0.7
_DOUBT_OF_A_TAIL = 2.0  # since a run that falls short also has a small largest value
# In a few dimensions the regions found may be thin, and one that is further out may outweigh them.
_DEVIATIONS_OUT, _FURTHER_OUT, _FEW_DIMENSIONS = 2.0, 18.0, 5


class Evidence(NamedTuple):
    """A column for each of the pilot's draws, which stands for a small set of points."""

    parts: Array  # what the set adds to the mean of each output and control
    chances: Array  # that a draw of the run falls in it

    @staticmethod
    def of(parts: Array, log_weights: Array, log_ratios: Array) -> "Evidence":
        """`log_ratios` are the run's log p/q."""
        xp = namespace(parts, log_weights, log_ratios)
        return Evidence(parts, xp.exp(xp.minimum(log_weights - log_ratios, 0)))

    def beyond(self, lowest: Array, highest: Array) -> Array:
        """The size of what each set adds beyond a range of weighted values."""
        xp = namespace(self, lowest)
        middle, reach = ((highest + sign * lowest)[:, None] / 2 for sign in (1, -1))
        return xp.maximum(xp.abs(self.parts - middle * self.chances) - reach * self.chances, 0)

    def rows(self, rows: slice) -> "Evidence":
        return self._replace(parts=self.parts[rows])


def log_heights(target: Target, last: Draws, chains: Chains, log_ratios: Array) -> Array:
    """The log of a proposal's weighted value at each chain, over the mean; or −∞.

    Chains have no weights, so those are left out that lie so far out that their region cannot matter.
    """
    xp, log_factors = namespace(last), target.log_factors(target.scores(last.values))
    logs, at_chains = log_factors + last.log_weights, target.log_factors(chains.scores)
    weights = normalized(scaled(logs))
    energies = squared_lengths(last.points) / 2 - xp.where(weights > 0, log_factors, 0)
    usual = matmul(weights, energies)
    farthest = usual + _DEVIATIONS_OUT * xp.sqrt(matmul(weights, (energies - usual) ** 2))
    farthest += _FURTHER_OUT * min(_FEW_DIMENSIONS / len(last.points), 1)
    counts = weights.any() & (squared_lengths(chains.points) / 2 - at_chains < farthest)
    log_mean = xp.max(logs) - xp.log(weights.max())
    return xp.where(counts, at_chains + log_ratios - log_mean, -np.inf)


def review(
    evidence: Evidence,
    heaviest: Array,
    tolerance: tuple[Array, Array] | None,
    allowance: Array | float,
    summary: Summary,
    record: Record,
) -> Summary:
    """Widen each interval by what the run has not seen, and flag it where that is the larger part.

    `heaviest` is the largest of the run's `log_heights`. `allowance` multiplies what the pilot's draws show,
    for their own error.
    """
    xp, outputs, (lowest, highest) = namespace(summary), len(summary.value), record.tally.range()
    margin, calls = _MARGIN * (highest - lowest), record.tally.totals.indices[0]
    fit = summary.diagnostics.controls
    is_judged = summary.flags & int(Status.NO_HITS | Status.NON_FINITE) == 0
    beyond = lambda rows: evidence.rows(rows).beyond((lowest - margin)[rows], (highest + margin)[rows])
    of_controls = None if fit is None else beyond(slice(outputs, None))

    def unmet(rows: slice) -> tuple[Array, ...]:
        own = beyond(rows)
        if fit is not None and of_controls is not None:
            # A control that leaves its range there takes that much along.
            own = xp.maximum(own - matmul(abs(fit.coefficients[rows]), of_controls), 0)
        # One lucky draw with a large weight must not claim more probability than the run could have missed.
        expected = calls * matmul((own > 0).astype(own.dtype), evidence.chances)
        shares = xp.minimum(safe_divide(_UNMET_DRAWS, expected, 1), 1)
        is_above = evidence.parts[rows] > highest[rows, None] * evidence.chances
        return tuple(shares * xp.sum(own * side, axis=1) for side in (~is_above, is_above))

    below, above = (xp.where(is_judged, side, 0) for side in by_rows(unmet, evidence.parts[:outputs]))

    wanted = _SHARE_OF_TOLERANCE * wanted_half_width(summary, tolerance)
    is_missed = below + above > xp.maximum((summary.high - summary.low) / 2, wanted)
    is_missed |= is_judged & (heaviest > xp.log(_HEAVIEST_SHARE * calls))
    return summary._replace(
        low=summary.low - allowance * below,
        high=summary.high + allowance * above,
        flags=summary.flags | flag(Status.MISSED_REGION, is_missed),
    )


def with_tail_allowed_for(is_mixture: Array, summary: Summary, record: Record) -> Summary:
    """Widen the interval for a moderately heavy tail that comes from the weights, and clear its flag.

    A mixture's defensive normal bounds the weights, and an event's indicator bounds the values, so such a
    tail is a misfit that ends. Up to an index k of 0.7 a run still learns its mean (Vehtari et al., 2024).
    A Pareto tail beyond the largest of n values y holds y/n · k/(1 − k) of it.
    """
    xp = namespace(summary)
    index = summary.diagnostics.tail_index
    is_moderate = (summary.flags & int(Status.HEAVY_TAIL) != 0) & (index < _MOST_MODERATE_INDEX)
    is_moderate &= is_mixture | (record.tally.design.is_event & record.is_weighted)
    factors = _DOUBT_OF_A_TAIL * index / (1 - index) / record.tally.totals.indices[0]
    ends = xp.stack(record.tally.range()) - record.tail.origin
    below, above = stop_gradient(xp.where(is_moderate, factors * abs(ends[:, record.own]), 0))
    return summary._replace(
        low=summary.low - below,
        high=summary.high + above,
        flags=summary.flags & ~flag(Status.HEAVY_TAIL, is_moderate),
    )
