"""The means of a tally's columns, and their covariance over its independent units."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, assign, finite_or_zero, namespace, stop_gradient
from jaxvr._support.linalg import matmul, safe_divide, safe_sqrt
from jaxvr.moments.reductions import row_sums
from jaxvr.moments.tally import Tally, Totals
from jaxvr.results import ControlFit, Flags
from jaxvr.results.intervals import skewness_of

_NORMAL_ACCURACY = 2e-12  # of the sampler's normals in float64


class Means(NamedTuple):
    """Variances and errors are those of the means, in units of the tally's scale.

    Controls correct the fields from `value` on, and keep only the outputs' columns in them.
    """

    offset: Array  # each sample mean less the tally's centre, kept apart so that small differences survive
    units: Array  # how many are independent
    totals: Totals  # about the sample means
    covariance: Array  # (columns, controls)
    batch_shares: Array | None  # (batches,): each batch's share of the mass
    value: Array  # less the baseline
    variance: Array
    skewness: Array
    batch_errors: Array | None  # (batches, columns): what each batch adds to the errors
    rounding: Array  # the bias that rounding may leave, which no number of draws removes
    dof: Array
    flags: Flags = np.int32(0)
    fit: ControlFit | None = None

    @staticmethod
    def of(tally: Tally, baseline: Array, epsilon: float, is_weighted: Array) -> "Means":
        xp, design, scale, before = namespace(tally.sums), tally.design, tally.scale, tally.totals
        offset = safe_divide(before.deviation, before.mass, np.nan)
        each = 1 / before.mass[0]
        # The weights' own column is not a weighted mean.
        moved = assign(offset, -1, 0) if design.weighting == "self" else offset
        totals, products, batches = tally.about(moved)
        errors = shares = None
        if batches is not None:
            deviations, masses = batches[:, :-1], batches[:, -1:]
            deviation, whole = row_sums(deviations.T, xp.broadcast_to(masses, deviations.shape).T)
            shares = safe_divide(masses[:, 0], whole[0])
            errors = (deviations - shares[:, None] * deviation) * finite_or_zero(each) / scale

        units = totals.indices[0]
        square = totals.square * each * each
        products = products.T * each * each
        if design.replicated:
            assert errors is not None and shares is not None
            units, square = xp.asarray(design.streams, each.dtype), xp.sum(errors**2, axis=0)
            products = matmul(errors.T, errors[:, design.control_columns]) if design.controls else products
            if design.weighting != "self":  # merged runs differ in length, and short streams count for less
                units = xp.round(safe_divide(1, xp.sum(stop_gradient(shares) ** 2), units))
        if errors is not None and (design.replicated or design.weighting == "self"):
            skewness = skewness_of(errors)
        else:
            skewness = stop_gradient(safe_divide(totals.cube, totals.square * safe_sqrt(totals.square)))

        # The part in the spread allows for cancellation inside the model, and for the normals' own error.
        value, spread = tally.centre + offset, scale * safe_sqrt(totals.square / totals.mass)
        if design.weighting == "ratio":  # a weight is the exponential of a large, rounded number
            spread = spread + xp.where(is_weighted, abs(value), 0)
        rounding = 2 * epsilon * xp.abs(baseline + value) + max(16 * epsilon, _NORMAL_ACCURACY) * spread
        bessel = safe_divide(units, units - 1)
        return Means(
            offset=offset,
            units=units,
            totals=totals,
            covariance=products * bessel,
            batch_shares=shares,
            value=value,
            variance=xp.maximum(square * bessel, 0),
            skewness=xp.minimum(xp.maximum(skewness, -1), 1),  # only rounding can take it further
            batch_errors=errors,
            rounding=stop_gradient(rounding),
            dof=units - 1,
        )

    def of_first(self, count: int) -> "Means":
        """With no controls: for the outputs alone."""
        return self._replace(
            value=self.value[:count],
            variance=self.variance[:count],
            skewness=self.skewness[:count],
            batch_errors=None if self.batch_errors is None else self.batch_errors[:, :count],
            rounding=self.rounding[:count],
        )
