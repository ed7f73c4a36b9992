"""The means of a tally, with their covariance over independent units."""

from typing import NamedTuple

from jaxvr._support.arrays import Array, assign, namespace, stop_gradient
from jaxvr._support.linalg import matmul, safe_divide, safe_sqrt
from jaxvr.moments.tally import Tally, Totals
from jaxvr.results.intervals import skewness_of


class Units(NamedTuple):
    """Errors and covariances are those of the means, in units of each column's `scale`."""

    centre: Array
    offset: Array  # each mean is centre + offset, kept apart so that small differences survive
    scale: Array
    number: Array  # of independent units
    variance: Array  # (columns,)
    skewness: Array
    covariance: Array | None  # (columns, controls)
    batch_errors: Array | None  # (batches, columns): what each independent batch adds to the means' errors
    batch_shares: Array | None  # (batches,): its share of the mass
    totals: Totals  # about the means

    @staticmethod
    def of(tally: Tally) -> "Units":
        xp, design, scale, before = namespace(tally), tally.design, tally.anchor.scale, tally.totals
        offset = safe_divide(before.deviation, before.mass, xp.nan)
        # The weights' own column is not a weighted mean.
        moved = tally.moved(assign(offset, -1, 0) if design.weighting == "self" else offset)
        totals, (_, cross, batches), mass = moved.totals, moved.sums, before.mass[0]
        errors = shares = None
        if batches is not None:
            shares = safe_divide(batches[:, -1], batches[:, -1].sum())
            errors = safe_divide(batches[:, :-1], mass) / scale
            errors = errors - shares[:, None] * errors.sum(axis=0)

        if design.replicated:
            assert errors is not None and shares is not None
            count = xp.asarray(design.streams, mass.dtype)
            if design.weighting != "self":  # merged runs differ in length, and short streams count for less
                count = xp.round(safe_divide(1, xp.sum(stop_gradient(shares) ** 2), count))
            square = xp.sum(errors**2, axis=0)
            cross = None if cross is None else matmul(errors.T, errors[:, design.control_columns])
        else:
            count, square = totals.indices[0], totals.square / mass / mass
            cross = None if cross is None else cross / mass / mass
        if design.replicated or design.weighting == "self":
            skewness = skewness_of(errors)
        else:
            skewness = stop_gradient(safe_divide(totals.cube, totals.square * safe_sqrt(totals.square)))
        bessel = safe_divide(count, count - 1)
        variance, covariance = xp.maximum(square * bessel, 0), None if cross is None else cross * bessel
        skewness = xp.clip(skewness, -1, 1)  # rounding alone can take it further
        centre = tally.anchor.centre
        return Units(centre, offset, scale, count, variance, skewness, covariance, errors, shares, totals)

    @property
    def mean(self) -> Array:
        return self.centre + self.offset
