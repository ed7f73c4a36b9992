"""The correction that controls make to a mean, and the error that is left."""

from typing import Any

import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace, stop_gradient
from jaxvr._support.checks import check_choice
from jaxvr._support.linalg import matmul, safe_divide, safe_sqrt
from jaxvr._support.pytree import pytree, static
from jaxvr.controls.entropy import solve_entropy
from jaxvr.controls.whitening import pseudo_inverse
from jaxvr.moments.summary import Means
from jaxvr.moments.tally import Design
from jaxvr.moments.units import Units
from jaxvr.results import ControlFit, Status, flag
from jaxvr.results.intervals import skewness_of, t_quantile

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

    def apply(self, units: Units, design: Design, rounding: Array) -> Means:
        assert units.covariance is not None and units.batch_errors is not None
        xp, own, controls = namespace(units), slice(0, design.outputs), design.control_columns
        y_scale, x_scale = units.scale[own], units.scale[controls]
        xx, yx, yy = units.covariance[controls], units.covariance[own], units.variance[own]
        x_errors, y_errors = units.batch_errors[:, controls], units.batch_errors[:, own]
        epsilon = float(np.finfo(float_dtype()).eps)

        x_stderr = safe_sqrt(xp.diag(xx))
        varies = x_stderr * xp.sqrt(units.totals.indices[0]) > 4 * epsilon
        miss = (units.centre[controls] - self.mean) + units.offset[controls]
        gap = xp.where(varies, miss, 0) / x_scale
        inverse, rank = pseudo_inverse(xx, varies)
        is_fitted = self.coefficients is None and self.method in ("regression", "entropy")
        value, gain, status = units.mean[own], xp.ones_like(yy), np.int32(Status.OK)

        if self.coefficients is not None:
            beta = self.coefficients * (x_scale[None] / y_scale[:, None])
            value = value - matmul(self.coefficients, miss)
        elif is_fitted:
            beta = matmul(yx, inverse)
            if self.method == "entropy":
                change, status = _entropy_change(x_errors, y_errors, units.batch_shares, gap)
                value = value + y_scale * change
            else:
                value = value - y_scale * matmul(beta, gap)
        else:  # the delta method: to first order, the same correction with these coefficients
            power = 1 if self.method == "product" else -1
            gain *= xp.prod((units.mean[controls] / self.mean) ** power)
            value = value * gain
            beta = -power * xp.outer(value / y_scale, x_scale / units.mean[controls])

        explained = xp.sum(beta * (2 * gain[:, None] * yx - matmul(beta, xx)), axis=1)
        # The difference of two large variances is no better known than their rounding errors.
        noise = 2 * epsilon * (yy + matmul(xp.abs(beta), x_stderr) ** 2)
        residual = xp.maximum(gain**2 * yy - explained, noise)
        influences = gain[None] * y_errors - matmul(x_errors, beta.T)
        variance, dof = residual, units.number - 1
        if is_fitted:
            dof = dof - rank
            jackknifed = influences * _jackknife_factors(x_errors, inverse, gap, units)[:, None]
            inflation = safe_divide(xp.sum(jackknifed**2, axis=0), xp.sum(influences**2, axis=0), 1)
            variance, influences = residual * inflation, jackknifed
            status |= flag(Status.FEW_HITS, dof < xp.maximum(rank, 1))

        z_scores = safe_divide(
            miss, xp.hypot(x_stderr * x_scale, rounding[controls] + epsilon * xp.abs(self.mean))
        )
        z_scores = stop_gradient(z_scores)
        is_mismatched = xp.any(xp.abs(z_scores) > t_quantile(_MISMATCH_LEVEL, units.number - 1))
        status |= flag(Status.CONTROL_MISMATCH, is_mismatched)
        coefficients = xp.where(beta == 0, 0, beta * (y_scale[:, None] / x_scale[None]))
        fit = ControlFit(coefficients, 1 - safe_divide(residual, yy, 1), rank.astype(np.int32), z_scores)
        rounding = stop_gradient(rounding[own] + matmul(xp.abs(coefficients), rounding[controls]))
        return Means(value, variance, skewness_of(influences), influences, dof, rounding, status, fit)


def _jackknife_factors(x_errors: Array, inverse: Array, gap: Array, units: Units) -> Array:
    """How much more each batch moves the estimate than its residual shows, since it moves β too."""
    xp, bessel = namespace(units), safe_divide(units.number, units.number - 1)
    units_in_batch = units.batch_shares * units.number
    pull = bessel * matmul(x_errors, inverse)
    weight = 1 - safe_divide(matmul(pull, gap), units_in_batch)
    leverage = safe_divide(xp.sum(pull * x_errors, axis=1), xp.maximum(units_in_batch, 1))
    return weight / (1 - xp.minimum(leverage, 0.9))


def _entropy_change(x_errors: Array, y_errors: Array, shares: Array, gap: Array) -> tuple[Array, Array]:
    """What reweighting the batches does to each output's mean, and the solver's status."""
    x, y = safe_divide(x_errors, shares[:, None]), safe_divide(y_errors, shares[:, None])
    solution = solve_entropy(x + gap[None], shares)
    return matmul(solution.weights - shares, y), solution.status
