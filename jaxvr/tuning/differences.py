"""Gradients by finite differences, for a model that has none of its own."""

import numpy as np

from jaxvr._support.arrays import Array, finite_or_zero, top_indices
from jaxvr._support.linalg import safe_divide, unit
from jaxvr.tuning.pilot import Pilot

_STEP = 0.02  # deviations: far above the rounding of float32 or of a solver, and seldom across a kink
_CANDIDATES = 4  # for each gradient, since a payoff is often flat
_FEWEST, _MOST = 2, 64


def affordable_gradients(calls: int, dim: int) -> int:
    count = min(calls // (dim + _CANDIDATES), _MOST)
    return count if count >= _FEWEST and dim > 1 else 0


def calls_of(count: int, dim: int) -> int:
    return count * (dim + _CANDIDATES)


def differenced_gradients(pilot: Pilot, count: int, shift: Array) -> Array:
    """Unit columns, so that a step across a jump counts no more than any other."""
    xp, dim = pilot.xp, pilot.dim
    candidates = shift[:, None] + pilot.normals(0, _CANDIDATES * count, purpose="differences")
    values = finite_or_zero(pilot.values(candidates)[: pilot.outputs])
    chosen = top_indices(values.any(axis=0).astype(float), count)
    steps = _STEP * np.diag(~np.isin(np.arange(dim), pilot.problem.space.seeds))
    moved = pilot.values((candidates[:, chosen, None] + steps[:, None]).reshape(dim, -1))[: pilot.outputs]
    rises = finite_or_zero(moved.reshape(-1, count, dim) - values[:, chosen, None])
    signs = xp.sign(pilot.normals(1, count, pilot.outputs, "differences"))
    factors = signs * safe_divide(1, values.std(axis=1))[:, None]
    return unit((rises * factors[..., None]).sum(axis=0).T)
