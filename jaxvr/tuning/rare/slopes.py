"""Gradients for a score that has none, from how it changed over each chain's moves.

One chain makes too few moves to fix a gradient in many dimensions. But the chains' gradients usually share a
few directions, which all the moves fix together. Each chain then needs only its slopes along those.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.linalg import einsum, matmul, safe_divide, unit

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
        size, place = jnp.sqrt(jnp.mean(step**2, axis=0)), number % len(self.rises)
        rise = jnp.clip(jnp.nan_to_num(safe_divide(rise, size)), -1e30, 1e30)
        return Moves(self.steps.at[place].set(safe_divide(step, size[None])), self.rises.at[place].set(rise))


def fitted_gradients(moves: Moves, weights: Array, rank: int) -> Array:
    """A column for each chain, of arbitrary length. `weights` say how far each chain counts."""
    count, dim, _ = moves.steps.shape
    rises = safe_divide(moves.rises, jnp.mean(jnp.abs(moves.rises), axis=0, keepdims=True))
    rises = jnp.clip(rises, -_LARGEST_RISE, _LARGEST_RISE)
    steps, rises = (x - x.mean(axis=0, keepdims=True) for x in (moves.steps, rises))

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis = carry[0]
        along = einsum("mdc,dr->cmr", steps, basis)
        gram = einsum("cmr,cms->crs", along, along) + _RIDGE * jnp.eye(rank)[None]
        slopes = jnp.linalg.solve(gram, einsum("cmr,mc->cr", along, rises)[:, :, None])[:, :, 0]
        within, residuals = matmul(basis, slopes.T), rises - einsum("cmr,cr->mc", along, slopes)
        whole = within + jnp.sum(steps * residuals[:, None], axis=0) / count
        pulled = matmul(whole, weights[:, None] * matmul(whole.T, basis))
        # The last direction measures the noise. If none stands out of it, no gradient is known.
        energies = matmul(weights, slopes**2)
        shared = jnp.where(energies > _LEAST_CONTRAST * energies.min(), 1, 0)
        return jnp.linalg.qr(pulled + 1e-3 * basis)[0], matmul(basis, (slopes * shared[None]).T)

    rough = unit(jnp.sum(steps * rises[:, None], axis=0))
    start = jnp.linalg.qr(rough[:, np.arange(-rank, 0)] + 1e-3 * jnp.eye(dim, rank))[0]
    return lax.fori_loop(0, _PASSES, improve, (start, rough))[1]
