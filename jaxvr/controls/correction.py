"""The correction that controls make to a mean, and the error that is left."""

from typing import Any

import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace, stop_gradient
from jaxvr._support.checks import check_choice
from jaxvr._support.linalg import diagonal, matmul, safe_divide, safe_sqrt
from jaxvr._support.pytree import pytree, static
from jaxvr.controls.entropy import solve_entropy
from jaxvr.controls.whitening import pseudo_inverse
from jaxvr.moments.means import Means
from jaxvr.moments.reductions import row_sums
from jaxvr.moments.tally import Tally
from jaxvr.results import ControlFit, Status, flag
from jaxvr.results.intervals import t_quantile

_MISMATCH_LEVEL = 1 - 1e-6


def check_method(method: Any, coefficients: Any) -> None:
    check_choice("method", method, ("regression", "entropy", "ratio", "product"))
    if coefficients is not None and method != "regression":
        raise ValueError(f'coefficients apply to method="regression", not to {method!r}.')


@pytree
class ControlCorrection:
    """The controls' known means and any given coefficients, flattened."""

    mean: Array  # (controls,)
    coefficients: Array | None  # (outputs, controls)
    method: str = static()

    def apply(self, means: Means, tally: Tally, baseline: Array) -> Means:
        """The outputs' means, corrected by the controls'. All are measured from `baseline`."""
        assert means.batch_errors is not None and means.batch_shares is not None
        xp, own, controls = namespace(means), slice(tally.design.outputs), tally.design.control_columns
        y_scale, x_scale = tally.scale[own], tally.scale[controls]
        xx, yx, yy = means.covariance[controls], means.covariance[own], means.variance[own]
        x_errors, y_errors = means.batch_errors[:, controls], means.batch_errors[:, own]
        epsilon = float(np.finfo(float_dtype()).eps)

        x_stderr = safe_sqrt(diagonal(xx))
        varies = x_stderr * xp.sqrt(means.totals.indices[0]) > 4 * epsilon
        miss = (tally.centre[controls] - (self.mean - baseline[controls])) + means.offset[controls]
        gap = xp.where(varies, miss, 0) / x_scale
        inverse, rank = pseudo_inverse(xx, varies)
        is_fitted = self.coefficients is None and self.method in ("regression", "entropy")
        value, gain, status = means.value[own], xp.ones_like(yy), flag(Status.OK, False)

        if self.coefficients is not None:
            beta = self.coefficients * (x_scale[None] / y_scale[:, None])
            value = value - matmul(self.coefficients, miss)
        elif is_fitted:
            beta = matmul(yx, inverse)
            if self.method == "entropy":
                change, status = _entropy_change(x_errors, y_errors, means.batch_shares, gap)
                value = value + y_scale * change
            else:
                value = value - y_scale * matmul(beta, gap)
        else:  # the delta method: to first order, the same correction with these coefficients
            power = 1 if self.method == "product" else -1
            whole = baseline + means.value
            gain *= xp.prod((whole[controls] / self.mean) ** power)
            value = value * gain + baseline[own] * (gain - 1)
            beta = -power * xp.outer(whole[own] * gain / y_scale, x_scale / whole[controls])

        explained = xp.sum(beta * (2 * gain[:, None] * yx - matmul(beta, xx)), axis=1)
        # The difference of two large variances is no better known than their rounding errors.
        noise = 2 * epsilon * (yy + matmul(xp.abs(beta), x_stderr) ** 2)
        residual = xp.maximum(gain**2 * yy - explained, noise)
        residuals = gain[None] * y_errors - matmul(x_errors, beta.T)
        influences = residuals
        if is_fitted:
            influences = residuals * _jackknife_factors(x_errors, inverse, gap, means)[:, None]
        plain_square, square, cube = row_sums(residuals.T**2, influences.T**2, influences.T**3)
        variance = residual
        dof = means.units - 1
        if is_fitted:
            variance = residual * safe_divide(square, plain_square, 1)
            dof = dof - rank
            status |= flag(Status.FEW_HITS, dof < xp.maximum(rank, 1))

        z_scores = safe_divide(
            miss, xp.hypot(x_stderr * x_scale, means.rounding[controls] + epsilon * xp.abs(self.mean))
        )
        z_scores = stop_gradient(z_scores)
        is_mismatched = xp.any(xp.abs(z_scores) > t_quantile(_MISMATCH_LEVEL, means.units - 1))
        status |= flag(Status.CONTROL_MISMATCH, is_mismatched)
        coefficients = xp.where(beta == 0, 0, beta * (y_scale[:, None] / x_scale[None]))
        fit = ControlFit(coefficients, 1 - safe_divide(residual, yy, 1), rank.astype(np.int32), z_scores)
        rounding = stop_gradient(means.rounding[own] + matmul(xp.abs(coefficients), means.rounding[controls]))
        return means._replace(
            value=value,
            variance=variance,
            skewness=stop_gradient(safe_divide(cube, square * safe_sqrt(square))),
            batch_errors=influences,
            dof=dof,
            rounding=rounding,
            flags=status,
            fit=fit,
        )


def _jackknife_factors(x_errors: Array, inverse: Array, gap: Array, means: Means) -> Array:
    """How much more each batch moves the estimate than its residual shows, since it moves β too."""
    assert means.batch_shares is not None
    xp, bessel = namespace(means), safe_divide(means.units, means.units - 1)
    units_in_batch = means.batch_shares * means.units
    pull = bessel * matmul(x_errors, inverse)
    weight = 1 - safe_divide(matmul(pull, gap), units_in_batch)
    leverage = safe_divide(xp.sum(pull * x_errors, axis=1), xp.maximum(units_in_batch, 1))
    return weight / (1 - xp.minimum(leverage, 0.9))


def _entropy_change(x_errors: Array, y_errors: Array, shares: Array, gap: Array) -> tuple[Array, Array]:
    """What reweighting the batches does to each output's mean, and the solver's status."""
    per_share = safe_divide(1, shares[:, None])
    x = x_errors * per_share
    y = y_errors * per_share
    solution = solve_entropy(x + gap[None], shares)
    return matmul(solution.weights - shares, y), solution.status
