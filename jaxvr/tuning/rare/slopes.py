"""Gradients for a score that has none, from how it changed over each chain's moves.

One chain makes too few moves to fix a gradient in many dimensions. But the chains' gradients usually share a
few directions, which all the moves fix together. Each chain then needs only its slopes along those.
"""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace, repeat
from jaxvr._support.linalg import each_matrix, einsum, matmul, safe_divide, unit

_PASSES = 8
_LEAST_CONTRAST = 3.0
_RIDGE = 0.05
_LARGEST_RISE = 3.0  # times the chain's average


class Moves(NamedTuple):
    """Proposed moves, accepted or not, scaled to unit variance in each coordinate."""

    steps: Array  # (moves, coordinates, chains)
    rises: Array  # (moves, chains), of the score

    def with_move(self, number: Array, step: Array, rise: Array) -> "Moves":
        """The oldest move makes way."""
        xp, place = namespace(self), number % len(self.rises)
        size = xp.sqrt(xp.mean(step**2, axis=0))
        step, rise = step * safe_divide(1, size), xp.clip(xp.nan_to_num(safe_divide(rise, size)), -1e30, 1e30)
        if xp is not np:
            return Moves(self.steps.at[place].set(step), self.rises.at[place].set(rise))
        self.steps[place], self.rises[place] = step, rise  # a copy would cost more than the move
        return self


def fitted_gradients(moves: Moves, weights: Array, rank: int) -> Array:
    """A column for each chain, of arbitrary length. `weights` say how far each chain counts."""
    xp, (count, dim, _) = namespace(moves), moves.steps.shape
    rises = safe_divide(moves.rises, xp.mean(xp.abs(moves.rises), axis=0, keepdims=True))
    rises = xp.clip(rises, -_LARGEST_RISE, _LARGEST_RISE)
    steps, rises = (x - x.mean(axis=0, keepdims=True) for x in (moves.steps, rises))

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis = carry[0]
        along = matmul(basis.T, steps).transpose(2, 0, 1)
        gram = matmul(along.mT, along) + _RIDGE * xp.eye(rank)[None]
        slopes = einsum("crs,cs->cr", each_matrix(xp.linalg.inv, gram), einsum("cmr,mc->cr", along, rises))
        within, residuals = matmul(basis, slopes.T), rises - einsum("cmr,cr->mc", along, slopes)
        whole = within + einsum("mdc,mc->dc", steps, residuals) / count
        pulled = matmul(whole, weights[:, None] * matmul(whole.T, basis))
        # The last direction measures the noise. If none stands out of it, no gradient is known.
        energies = matmul(weights, slopes**2)
        shared = xp.where(energies > _LEAST_CONTRAST * energies.min(), 1, 0)
        return each_matrix(xp.linalg.qr, pulled + 1e-3 * basis)[0], matmul(basis, (slopes * shared[None]).T)

    rough = unit(einsum("mdc,mc->dc", steps, rises))
    start = each_matrix(xp.linalg.qr, rough[:, np.arange(-rank, 0)] + 1e-3 * xp.eye(dim, rank))[0]
    return repeat(_PASSES, improve, (start, rough))[1]
