"""Finding the jumps that make a pathwise derivative wrong.

A jump matters only if it moves when the arguments do. Then draws cross it at a rate that no draw's own
derivative shows.
"""

from typing import Any

import numpy as np

from jaxvr._support.arrays import Array, finite_or_zero, repeat, rounded
from jaxvr._support.linalg import matmul, safe_divide
from jaxvr._support.pytree import replace
from jaxvr.tuning.pilot import Pilot

SEGMENTS = 256
_HALVINGS = 18  # as many as float32 resolves
_WIDEST = 2.5  # deviations of the widest segments, which look for jumps in the tails


def has_moving_jump(_: None, pilot: Pilot, nudged: list[tuple[Any, ...]]) -> Array:
    """Whether the model jumps somewhere that it does not with one of the `nudged` tuples of arguments.

    It bisects random segments between draws, keeping the half that departs more from the slope nearby.
    """
    xp, problem, dim = pilot.xp, pilot.problem, pilot.dim
    noise = pilot.normals(0, 2 * SEGMENTS, dim + pilot.outputs)
    start, end, mixing = noise[:dim, :SEGMENTS], noise[:dim, SEGMENTS:], noise[dim:, 0]
    # A segment stays within one component of a mixture.
    is_input, widths = np.arange(dim)[:, None] >= dim - problem.space.dim, xp.linspace(1, _WIDEST, SEGMENTS)
    start, end = (xp.where(is_input, ends * widths, start) for ends in (start, end))

    def values(pilot: Pilot, places: Array) -> Array:
        """At rows of places along the segments. The axes are (outputs, rows, segments)."""
        z = (start[:, None] + places * (end - start)[:, None]).reshape(dim, -1)
        return pilot.values(z).reshape(-1, *places.shape)

    def halve(_: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, length, factors, expected, rises = carry
        at = values(pilot, low[None] + length * xp.array([[0], [0.5], [1]], low.dtype))
        # A random sum, with each output at the same scale, jumps wherever any of them does.
        scales = xp.mean(xp.abs(finite_or_zero(at[:, 2] - at[:, 0])), axis=1)
        factors = xp.where(length == 1, safe_divide(mixing, scales), factors)
        left, right = matmul(factors, xp.diff(at, axis=1).swapaxes(0, 1))
        goes_right = xp.abs(right - expected) > xp.abs(left - expected)
        rises = xp.vstack([rises[1:], xp.where(goes_right, right, left)])
        return (
            low + goes_right * length / 2,
            length / 2,
            factors,
            xp.where(goes_right, left, right) / 2,
            rises,
        )

    zeros = xp.zeros(SEGMENTS, noise.dtype)
    carry = (zeros, xp.ones((), noise.dtype), mixing, zeros, xp.zeros((5, SEGMENTS), noise.dtype))
    low, length, factors, _, rises = repeat(_HALVINGS, halve, carry)
    rise, earlier = xp.abs(rises[-1]), xp.abs(rises[0])
    # A steep slope's rise shrinks with the segment, and a jump's does not.
    is_sudden = rise > 0.7 * earlier

    def moves_at(args: tuple[Any, ...]) -> Array:
        # A wider bracket, since rounding alone can move a jump out of the last one.
        moved = replace(problem, model=replace(problem.model, args=rounded(args)))
        at = values(replace(pilot, problem=moved), xp.stack([low - length, low + 2 * length]))
        rounding = 64 * problem.model.outputs.epsilon * matmul(xp.abs(factors), xp.abs(at[:, 0]))
        is_jump = is_sudden & (rise > 1e-3 * xp.max(xp.abs(mixing)) + rounding)
        return xp.any(is_jump & (xp.abs(matmul(factors, at[:, 1] - at[:, 0])) < 0.3 * rise))

    return xp.any(xp.stack([moves_at(args) for args in nudged]))
