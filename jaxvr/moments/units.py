"""The means of a tally, with their covariance over independent units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvr._support.linalg import matmul, safe_divide
from jaxvr.moments.tally import Tally, Totals


class Units(NamedTuple):
    """Errors and covariances are those of the means, in units of each column's `scale`."""

    centre: Array
    offset: Array  # each mean is centre + offset, kept apart so that small differences survive
    scale: Array
    number: Array  # of independent units
    variance: Array  # (columns,)
    covariance: Array  # (columns, controls)
    batch_errors: Array  # (batches, columns): what each independent batch adds to the means' errors
    batch_shares: Array  # (batches,): its share of the mass
    totals: Totals  # about the means

    @staticmethod
    def of(tally: Tally) -> "Units":
        design, scale = tally.design, tally.anchor.scale
        before = Totals(*(tally.sums.totals + tally.lost[0]))
        offset = safe_divide(before.deviation, before.mass, jnp.nan)
        # The weights' own column is not a weighted mean.
        sums = tally.moved(offset.at[-1].set(0) if design.weighting == "self" else offset)
        totals, mass = Totals(*sums.totals), before.mass[0]
        shares = safe_divide(sums.batches[:, -1], sums.batches[:, -1].sum())
        errors = safe_divide(sums.batches[:, :-1], mass) / scale[None]
        errors -= shares[:, None] * errors.sum(axis=0, keepdims=True)
        if design.replicated:
            count = jnp.asarray(design.streams, mass.dtype)
            if design.weighting != "self":  # merged runs differ in length, and short streams count for less
                count = jnp.round(safe_divide(1, jnp.sum(lax.stop_gradient(shares) ** 2), count))
            square, cross = jnp.sum(errors**2, axis=0), matmul(errors.T, errors[:, design.control_columns])
        else:
            count, square, cross = totals.indices[0], totals.square / mass / mass, sums.cross / mass / mass
        bessel = safe_divide(count, count - 1)
        variance = jnp.maximum(square * bessel, 0)
        return Units(
            tally.anchor.centre, offset, scale, count, variance, cross * bessel, errors, shares, totals
        )

    @property
    def mean(self) -> Array:
        return self.centre + self.offset
