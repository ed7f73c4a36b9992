"""Trying a plan on a few short scrambles, and what those foretell of a run with it."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, by_rows, float_dtype, namespace
from jaxvr._support.linalg import einsum, matmul, safe_divide
from jaxvr._support.threefry import for_purpose
from jaxvr.controls.whitening import pseudo_inverse
from jaxvr.samplers import Block
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION
from jaxvr.samplers.orthogonal import Rotation
from jaxvr.samplers.sobol import coarse_sobol_normals
from jaxvr.tuning.budget import SCRAMBLES, Budget
from jaxvr.tuning.check import Evidence
from jaxvr.tuning.look import Draws
from jaxvr.tuning.pilot import Pilot

_QUARTERS = 4  # of a scramble. Each is evenly spread by itself, and so is each half


class Trial(NamedTuple):
    """How a plan fared on each output. Variances are for one draw, in the square of `sizes`."""

    sizes: Array  # the mean magnitude of what is summed
    means: Array  # of the outputs, less the baseline with its offsets
    variances: Array  # between scrambles
    forecast: Array  # the same, as it may be at the run's length
    independent: Array  # the same, had the draws been independent
    unseen: Array  # what the values far beyond the trial's own would add
    offsets: Array  # what to add to the baseline, for the controls too

    @staticmethod
    def blank(like: Array, outputs: int, controls: int) -> "Trial":
        """Return a placeholder, in the array library of `like`."""
        xp = namespace(like)
        ones = xp.ones(outputs)
        return Trial(ones, ones, ones, ones, ones, unseen=0 * ones, offsets=xp.zeros(outputs + controls))

    def risks(self) -> Array:
        """Return the variance to expect of a run, with what the trial did not see."""
        return self.forecast + self.unseen


def plain_draws(pilot: Pilot, budget: Budget, rotation: Rotation | None = None) -> Draws:
    """Evaluate the model at a trial's Sobol points, scramble after scramble."""
    if pilot.dim > MAX_SOBOL_DIMENSION:
        z = pilot.normals(0, budget.trial_calls, purpose="trial")
    else:
        streams = np.arange(SCRAMBLES)[:, None, None]
        block = Block(for_purpose(pilot.key_data, "trial"), streams, 0, budget.trial, pilot.dim)
        z = coarse_sobol_normals(block).astype(float)
    z = z if rotation is None else rotation.apply(z)
    return Draws(z, pilot.values(z), pilot.xp.full(budget.trial_calls, -np.log(budget.trial_calls).item()))


def judged(terms: Array, weights: Array | None, outputs: int, evidence: Evidence, calls: int) -> Trial:
    """Judge a trial's `terms`, which have a row for each output and control.

    If their `weights` are given, the baseline may move.
    """
    xp = namespace(terms)
    length = terms.shape[1] // SCRAMBLES
    control = None if weights is None else _centred(weights[None])
    rows = by_rows(lambda block: _Rows.of(terms[block], control, evidence.rows(block), calls), terms)
    errors = rows.errors
    offsets = 0 * rows.sizes
    if control is not None:  # weights have mean 1, and so are a control, used if it gains beyond doubt
        controlled = errors - rows.slopes[:, None] * _by_quarter(control)
        gains = _of_scrambles(controlled) < _of_scrambles(errors) / 4
        errors = xp.where(gains[:, None], controlled, errors)
        offsets = rows.slopes * gains
    if len(terms) > outputs:
        errors = _after_controls(errors, _centred(terms) * safe_divide(1, rows.sizes)[:, None], outputs)

    # Scrambles can agree by counting the same number of hits, and cannot agree beyond rounding.
    floor = (rows.jumps[:outputs] / length) ** 2 / 6 + np.finfo(float_dtype()).eps.item() ** 2
    variances = length * xp.maximum(_of_scrambles(errors), floor)
    # Eight scrambles give a noisy variance. Their quarters give a steadier one, for a shorter length.
    of_quarters = length / _QUARTERS * xp.maximum(_squares(errors), floor)
    steadier = xp.sqrt(variances) * xp.sqrt(of_quarters)
    # Sobol points go on gaining over independent ones, about as fast as they have so far.
    gain = xp.minimum(safe_divide(steadier, rows.squares[:outputs], 1), 1)
    return Trial(
        sizes=rows.sizes[:outputs],
        means=(rows.means - offsets * rows.sizes)[:outputs],
        variances=variances,
        forecast=steadier * xp.sqrt(gain),
        independent=rows.squares[:outputs],
        unseen=rows.unseen[:outputs],
        offsets=offsets * rows.sizes,
    )


class _Rows(NamedTuple):
    """What a trial needs of each row of terms by itself. All but the first two are in units of `sizes`."""

    sizes: Array
    means: Array
    unseen: Array
    errors: Array  # of the mean of each quarter of a scramble
    slopes: Array  # on the centred weights
    squares: Array  # the variance of one term
    jumps: Array  # the least magnitude but 0, if 0 occurs

    @staticmethod
    def of(terms: Array, control: Array | None, evidence: Evidence, calls: int) -> "_Rows":
        xp = namespace(terms)
        magnitudes = xp.abs(terms)
        sizes = xp.maximum(magnitudes.mean(axis=1), xp.abs(evidence.parts).sum(axis=1) / 2)
        units = safe_divide(1, sizes)
        lowest = terms.min(axis=1)
        highest = terms.max(axis=1)
        excess = evidence.beyond(2 * lowest - highest, 2 * highest - lowest) * units[:, None]
        unseen = matmul(excess**2, 1 / xp.maximum(evidence.chances, 1e-30))
        # A part that the run is too short to meet is a bias, and costs only its square.
        unseen = xp.minimum(unseen, float(calls) * excess.sum(axis=1) ** 2)

        means = terms.mean(axis=1)
        centred = terms - means[:, None]
        centred *= units[:, None]
        slopes = 0 * sizes
        if control is not None:
            slopes = safe_divide(matmul(centred, control[0]), (control**2).sum())
        least_hit = xp.min(xp.where(magnitudes > 0, magnitudes, np.inf), axis=1)
        jumps = xp.where((magnitudes.min(axis=1) == 0) & (least_hit < np.inf), least_hit * units, 0)
        return _Rows(sizes, means, unseen, _by_quarter(centred), slopes, _squares(centred), jumps)


def _after_controls(errors: Array, centred: Array, outputs: int) -> Array:
    """Return the outputs' errors, less their regression on the controls' where that helps."""
    xp = namespace(errors)
    covariance = matmul(centred[outputs:], centred[outputs:].T)
    inverse = pseudo_inverse(covariance, xp.diag(covariance) > 0)[0]
    slopes = matmul(matmul(centred[:outputs], centred[outputs:].T), inverse)
    residuals = errors[:outputs] - matmul(slopes, errors[outputs:])
    helps = _of_scrambles(residuals) < _of_scrambles(errors[:outputs])
    return xp.where(helps[:, None], residuals, errors[:outputs])


def _by_quarter(rows: Array) -> Array:
    """Return the mean of each quarter of a scramble. NumPy is slow to reduce a short axis itself."""
    quarters = rows.reshape(len(rows), SCRAMBLES * _QUARTERS, -1)
    return einsum("ijk->ij", quarters) / quarters.shape[2]


def _of_scrambles(errors: Array) -> Array:
    """Return the variance of one scramble's mean, from the errors of its quarters."""
    means = einsum("ijk->ij", errors.reshape(len(errors), SCRAMBLES, _QUARTERS)) / _QUARTERS
    return _squares(means) * SCRAMBLES / (SCRAMBLES - 1)


def _squares(rows: Array) -> Array:
    return einsum("ij,ij->i", rows, rows) / rows.shape[1]


def _centred(rows: Array) -> Array:
    return rows - rows.mean(axis=1, keepdims=True)
