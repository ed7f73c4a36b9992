"""All that an estimate is computed from, and so all that `merge` and `transform` need."""

from typing import Protocol

import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace, stop_gradient
from jaxvr._support.linalg import safe_divide, safe_sqrt
from jaxvr._support.pytree import pytree, replace, static
from jaxvr.moments.means import Means
from jaxvr.moments.outputs import Outputs
from jaxvr.moments.tails import Tail
from jaxvr.moments.tally import Tally
from jaxvr.results import Count, Flags
from jaxvr.results.errors import Errors

SEQUENTIAL_DOF = 0.6  # the share that counts, since a stopping rule favours a luckily low error
_UNSEEN_JUMPS = 1.5  # see `Record.jump_variance`
_TWO_VALUED = 0.9999  # of the most variance that a range allows; the rest is room for rounding


class Correction(Protocol):
    """What control variates do to the means."""

    @property
    def mean(self) -> Array: ...

    def apply(self, means: Means, tally: Tally, baseline: Array) -> Means: ...


@pytree
class Record:
    tally: Tally  # of the weights times the values less the baseline
    tail: Tail
    calls: Count
    baseline: Array  # for each column
    correction: Correction | None
    status: Flags  # flags raised before the draws were summed
    keys: Array | None  # (runs, 2), to notice a run merged with itself. None for stored samples
    is_weighted: Array  # False too for weights that are all 1
    rounding: Array  # for each output, a bias that the way of drawing may leave
    outputs: Outputs = static()
    level: float = static()
    is_sequential: bool = static(default=False)  # the run stopped when its interval was narrow enough

    @property
    def own(self) -> slice:
        """The outputs' columns."""
        return slice(self.tally.design.outputs)

    def means(self, with_batches: bool = False) -> Means:
        """Of the outputs, after any controls. Batches take time, so they are left out unless needed."""
        design = self.tally.design
        with_batches = with_batches or design.replicated or design.weighting == "self" or design.controls > 0
        tally = self.tally if with_batches else replace(self.tally, batches=None)
        means = Means.of(tally, self.baseline, self.outputs.epsilon, self.is_weighted)
        if self.correction is None:
            means = means.of_first(self.outputs.size)
        else:
            means = self.correction.apply(means, self.tally, self.baseline)
        means = means._replace(rounding=namespace(means.rounding).maximum(means.rounding, self.rounding))
        return means._replace(dof=means.dof * SEQUENTIAL_DOF) if self.is_sequential else means

    def plain_variance(self, means: Means) -> Array:
        """That of one draw of plain Monte Carlo, over the tally's scale."""
        xp, design, totals, own = namespace(means.value), self.tally.design, means.totals, self.own
        plain, scale = totals.plain_square[own] / stop_gradient(totals.mass[0]), self.tally.scale[own]
        if design.weighting != "ratio":
            return plain
        plain = xp.maximum(plain - means.value * (means.value / scale), 0)
        if design.calls_per_index > 1:
            return plain
        return xp.where(self.is_weighted, plain, totals.square[own] * scale / totals.indices[0])

    def is_two_valued(self, means: Means) -> Array:
        """Only such an output has as much variance as its range allows (Bhatia and Davis)."""
        lowest, highest = self.tally.range()
        above, below = (
            (end - self.tally.centre - stop_gradient(means.offset))[self.own] for end in (highest, lowest)
        )
        most = above * (-below / self.tally.scale[self.own])
        return (above > below) & (self.plain_variance(means) >= _TWO_VALUED * most) & ~self.is_weighted

    def jump_variance(self, means: Means, is_two_valued: Array) -> Array:
        """The least variance that a jump in the model leaves, over the square of the tally's scale.

        Evenly spread points put the same number of draws beyond a jump in each unit, give or take one. If
        no unit has the odd one, they all agree, and are all slightly wrong. So some odd ones are assumed.
        """
        xp, design, totals, own = namespace(means.value), self.tally.design, means.totals, self.own
        if design.is_plain and self.correction is None:
            return xp.zeros_like(means.variance)
        lowest, highest = self.tally.range()
        calls = stop_gradient(totals.indices[0]) * design.calls_per_index
        jump = xp.where(is_two_valued, (highest - lowest)[own], 0)
        if not design.is_plain and design.weighting != "self":  # or a jump from zero to the least other value
            minus_least, heaviest = stop_gradient(self.tally.extremes)[2:, own]
            jump = xp.where(
                (totals.hits[own] > 0) & (totals.hits[own] < calls), -minus_least * heaviest, jump
            )
        bessel = safe_divide(means.units, means.units - 1)
        return _UNSEEN_JUMPS * (jump / self.tally.scale[own] / calls) ** 2 * bessel

    def unknown(self, means: Means) -> Array:
        """Return a zero for each output, whose derivative is NaN where that of its error is not known."""
        unknown = means.totals.unknown
        return unknown[self.own] + unknown[self.tally.design.outputs :].sum()

    def errors(self) -> Errors | None:
        """How the outputs' errors move together. None for one output, whose interval says it all."""
        if self.outputs.size == 1:
            return None
        means, scale = self.means(with_batches=True), self.tally.scale[self.own]
        assert means.batch_shares is not None and means.batch_errors is not None
        xp, batches = namespace(means.value), 1 / (means.batch_shares**2).sum()
        jumps = safe_sqrt(self.jump_variance(means, self.is_two_valued(means))) * scale
        errors = means.batch_errors * scale * xp.sqrt(safe_divide(batches, batches - 1)) + self.unknown(means)
        return Errors(errors, xp.minimum(batches - 1, means.dof), xp.maximum(jumps, means.rounding / 2))

    def weight_rounding(self) -> Array:
        """The relative error of self-normalised weights, which grows with the size of their logarithms."""
        return abs(self.tally.log_offset) * np.finfo(float_dtype()).eps

    def precision_advice(self) -> str | None:
        """The cause of `PRECISION_LIMIT`, unless it is the tolerance."""
        if self.tally.design.weighting == "self" and self.weight_rounding() > 1e-4:
            return (
                f"log_density is about {float(self.tally.log_offset):.3g}, so rounding has "
                "taken the weights' digits. Leave out its constant term, or enable float64."
            )
        if self.tally.totals.perturbation.any():
            return (
                "The answer depends on digits that some input's draws have lost: they underflow, round to "
                "an end of their support, or lie too close together. Enable float64, or draw the quantity "
                "that the model needs, such as log x, 1 − x, or x less its mean."
            )
        return None
