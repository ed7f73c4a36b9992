"""Trying candidate plans on a few small scrambles."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr._support.linalg import matmul, safe_divide
from jaxvr._support.threefry import for_purpose
from jaxvr.controls.whitening import pseudo_inverse
from jaxvr.engine.problem import Problem
from jaxvr.proposals.shift import shift_log_weights
from jaxvr.samplers import Block, Sobol
from jaxvr.samplers.rotations import Rotation
from jaxvr.tuning.pilot import each_point, finite_or_zero

SCRAMBLES = 8
_UNSEEN = 10.0  # the relative variance charged for an output with no hits


def relative_variances(problem: Problem, rotation: Array, rotates: Array, shifts: Array, size: int) -> Array:
    """For each candidate, the variance between scrambles of `size` points, over the squared magnitude.

    Candidate i has the shift `shifts[i]`, and uses the rotation if `rotates[i]`. All share their scrambles,
    so that luck favours none.
    """
    words, dim = for_purpose(problem.words, "trial"), problem.space.dim
    turn = Rotation.of(rotation, dim)

    def one_scramble(step: Array) -> Array:
        candidate, stream = step // SCRAMBLES, step % SCRAMBLES
        z = Sobol()._normals(Block(words, stream, 0, size, dim))
        z, shift = jnp.where(rotates[candidate], turn.apply(z), z), shifts[candidate]
        z += shift[:, None]
        values = each_point(problem.values_at_normal, z)
        return finite_or_zero(values * jnp.exp(shift_log_weights(shift, z))[None])

    y = lax.map(one_scramble, jnp.arange(len(shifts) * SCRAMBLES, dtype=jnp.int32))
    y = y.reshape(len(shifts), SCRAMBLES, -1, size).swapaxes(1, 2)
    return jax.vmap(lambda own: _relative_variance(own, problem.model.outputs.size))(y)


def _relative_variance(y: Array, outputs: int) -> Array:
    """`y` has the axes (outputs then controls, scrambles, points)."""
    magnitudes = jnp.mean(jnp.abs(y), axis=(1, 2), keepdims=True)
    y = safe_divide(y, magnitudes)
    y -= y.mean(axis=(1, 2), keepdims=True)
    errors = y.mean(axis=2)
    variances = jnp.mean(errors[:outputs] ** 2, axis=1)
    if len(y) > outputs:
        own, controls = jnp.split(y.reshape(len(y), -1), [outputs])
        covariance = matmul(controls, controls.T)
        beta = matmul(matmul(own, controls.T), pseudo_inverse(covariance, jnp.diag(covariance) > 0)[0])
        residuals = errors[:outputs] - matmul(beta, errors[outputs:])
        variances = jnp.minimum(variances, jnp.mean(residuals**2, axis=1))
    return jnp.sum(jnp.where(magnitudes[:outputs, 0, 0] > 0, variances, _UNSEEN))
