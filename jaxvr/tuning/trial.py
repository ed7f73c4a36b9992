"""Trying candidate plans on a few small scrambles."""

import numpy as np

from jaxvr._support.arrays import Array, assign, finite_or_zero, namespace, repeat
from jaxvr._support.linalg import matmul, safe_divide
from jaxvr.controls.whitening import pseudo_inverse
from jaxvr.proposals.shift import shift_log_weights
from jaxvr.samplers import Block
from jaxvr.samplers.normals import normal_from_tail, tails_from_bits
from jaxvr.samplers.rotations import Rotation
from jaxvr.samplers.sobol import scrambled_sobol_bits
from jaxvr.tuning.pilot import Pilot

SCRAMBLES = 8
_UNSEEN = 10.0  # the relative variance charged for an output with no hits


def relative_variances(pilot: Pilot, rotation: Array, rotates: Array, shifts: Array, size: int) -> Array:
    """For each candidate, the variance between scrambles of `size` points, over the squared magnitude.

    Candidate i has the shift `shifts[i]`, and uses the rotation if `rotates[i]`. All share their scrambles,
    so that luck favours none.
    """
    xp, streams = pilot.xp, np.arange(SCRAMBLES)[:, None, None]
    bits = scrambled_sobol_bits(Block(pilot.key_data, streams, 0, size, pilot.dim))
    tails = tails_from_bits(bits)
    z = normal_from_tail(tails.astype(np.float32)).astype(tails.dtype)  # enough to rank them, and faster
    both = xp.stack([z, Rotation.of(rotation.astype(z.dtype), pilot.dim).apply(z)])

    def try_one(candidate: Array, variances: Array) -> Array:
        shift = shifts[candidate]
        points = both[rotates[candidate].astype(np.int32)] + shift[:, None]
        y = finite_or_zero(pilot.values(points) * xp.exp(shift_log_weights(shift, points)))
        return assign(variances, candidate, _relative_variance(y.reshape(-1, SCRAMBLES, size), pilot.outputs))

    return repeat(len(shifts), try_one, xp.zeros(len(shifts)))


def _relative_variance(y: Array, outputs: int) -> Array:
    """`y` has the axes (outputs then controls, scrambles, points)."""
    xp = namespace(y)
    magnitudes = xp.mean(xp.abs(y), axis=(1, 2))
    units = safe_divide(1, magnitudes)[:, None]
    means = y.mean(axis=2)
    errors = (means - means.mean(axis=1, keepdims=True)) * units
    variances = xp.mean(errors[:outputs] ** 2, axis=1)
    if len(y) > outputs:
        own, controls = xp.split(
            (y.reshape(len(y), -1) - means.mean(axis=1, keepdims=True)) * units, [outputs]
        )
        covariance = matmul(controls, controls.T)
        beta = matmul(matmul(own, controls.T), pseudo_inverse(covariance, xp.diag(covariance) > 0)[0])
        residuals = errors[:outputs] - matmul(beta, errors[outputs:])
        variances = xp.minimum(variances, xp.mean(residuals**2, axis=1))
    return xp.sum(xp.where(magnitudes[:outputs] > 0, variances, _UNSEEN))
