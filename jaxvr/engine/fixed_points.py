"""The derivative of a run's errors in its proposal, for a model that jumps.

No mean depends on the proposal, but variances do. With the points held fixed only the weights w move, so no
jump matters: for weighted values y of mean μ, the covariance of two changes by E[(y₁y₂ − μ₁μ₂)·∂log w].
That needs a density for each independent unit, which antithetic pairs and Sobol points lack.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, finite_or_zero
from jaxvr._support.pytree import pytree, replace
from jaxvr.engine.sweep import Sweep
from jaxvr.moments.chunks import Chunk
from jaxvr.moments.tally import Tally, Totals
from jaxvr.proposals import Mixture, Proposal, Shift


@pytree
class _AtFixedPoints(Proposal):
    """The same draws as `moving`, of which only the weights have a derivative."""

    moving: Shift | Mixture

    @property
    def _extra(self) -> int:  # type: ignore[override]
        return self.moving._extra

    def _move(self, z: Array) -> tuple[Array, Array]:
        points, _ = lax.stop_gradient(self.moving)._move(z)
        return points, self.moving._log_weights(points)


def can_fix_points(sweep: Sweep) -> bool:
    """Return whether each unit is one draw, from a density whose support cannot move."""
    return sweep.design.is_plain and isinstance(sweep.proposal, Shift | Mixture)


def at_its_mean(tally: Tally) -> Tally:
    return tally.recentred(tally.totals.deviation / tally.totals.mass)


def tilted_chunk(sweep: Sweep, proposal: Any, means: Array, number: Array) -> Chunk:
    """Return a chunk in which each y has the derivative (y + μ)·∂log w / 2.

    The product of two deviations from the `means` then has the derivative that a covariance needs.
    """
    chunk = replace(lax.stop_gradient(sweep), proposal=_AtFixedPoints(proposal)).chunk(number)
    assert chunk.log_weights is not None
    fixed = lax.stop_gradient(chunk)
    assert fixed.log_weights is not None
    weighted = finite_or_zero(fixed.values * jnp.exp(fixed.log_weights))
    tilts = (weighted + means[:, None]) / 2 * (chunk.log_weights - fixed.log_weights)
    return fixed._replace(boundary=tilts if fixed.boundary is None else fixed.boundary + tilts)


def second_moments_of(sums: Array) -> Array:
    """Keep the rows of a tally's sums that hold squares and products of deviations, and zero the others."""
    rows = np.arange(len(sums))
    is_kept = (rows == Totals._fields.index("square")) | (rows >= len(Totals._fields))
    return jnp.where(is_kept[:, None], sums, 0)
