"""Finding the jumps that make a pathwise derivative wrong.

A jump matters only if it moves when the arguments do. Then draws cross it at a rate that no draw's own
derivative shows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, finite_or_zero, repeat, rounded, to_host
from jaxvr._support.linalg import matmul, safe_divide
from jaxvr._support.pytree import replace
from jaxvr.engine.problem import Problem
from jaxvr.tuning.pilot import Pilot

SEGMENTS = 256
_NUDGE = 0.01
_HALVINGS = 18  # as many as float32 resolves
_WIDEST = 2.5  # deviations of the widest segments, which look for jumps in the tails
_DRAWS_ON_THE_WAY, _HALVINGS_ON_THE_WAY = 8192, 6


def has_moving_jump(_: None, pilot: Pilot, others: list[Problem]) -> Array:
    """Whether the model jumps somewhere that it does not in one of the `others`, whose parameters differ.

    It bisects random segments between draws, keeping the half that departs more from the slope nearby.
    """
    xp, problem, dim = pilot.xp, pilot.problem, pilot.dim
    noise = pilot.normals(0, 2 * SEGMENTS, dim + pilot.outputs)
    start, end, mixing = noise[:dim, :SEGMENTS], noise[:dim, SEGMENTS:], noise[dim:, 0]
    # A segment stays within one component of a mixture, and keeps a simulator's seeds.
    rows, widths = np.arange(problem.space.dim - dim, problem.space.dim), xp.linspace(1, _WIDEST, SEGMENTS)
    is_input = ((rows >= 0) & ~np.isin(rows, problem.space.seeds))[:, None]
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

    def moves_at(other: Problem) -> Array:
        # A wider bracket, since rounding alone can move a jump out of the last one.
        at = values(_of(pilot, other), xp.stack([low - length, low + 2 * length]))
        rounding = 64 * problem.model.outputs.epsilon * matmul(xp.abs(factors), xp.abs(at[:, 0]))
        is_jump = is_sudden & (rise > 1e-3 * xp.max(xp.abs(mixing)) + rounding)
        return xp.any(is_jump & (xp.abs(matmul(factors, at[:, 1] - at[:, 0])) < 0.3 * rise))

    unseen = [_jumps_on_the_way(pilot, other, factors) for other in others if problem.space.seeds]
    return xp.any(xp.stack([*map(moves_at, others), *unseen]))


def _jumps_on_the_way(pilot: Pilot, other: Problem, factors: Array) -> Array:
    """No segment crosses a jump in a draw that a simulator kept to itself. So bisect the arguments."""
    xp, own = pilot.xp, pilot.problem

    def values(share: Array, points: Array) -> Array:
        is_float = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        between = lambda a, b: (a + share * (b - a)).astype(np.result_type(b)) if is_float(a) else a
        moved = jax.tree.map(between, to_host(own) if xp is np else own, other)
        return finite_or_zero(_of(pilot, moved).values(points))

    points, half = pilot.normals(1, _DRAWS_ON_THE_WAY), xp.asarray(0.5)
    low, middle, high = (values(share * half, points) for share in range(3))
    factors = xp.where(factors.any(), factors, safe_divide(1, xp.std(low, axis=1)))
    bends = matmul(factors, low - 2 * middle + high)
    point = points[:, xp.argmax(xp.abs(bends))][:, None]

    def halve(_: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        start, length, _ = carry
        left, right = xp.diff(
            xp.hstack([matmul(factors, values(start + k * length / 2, point)) for k in range(3)])
        )
        return start + (abs(right) > abs(left)) * length / 2, length / 2, abs(right - left)

    rise = repeat(_HALVINGS_ON_THE_WAY, halve, (0 * half, 2 * half, 0 * half))[2]
    rounding = 64 * pilot.problem.model.outputs.epsilon * xp.max(matmul(xp.abs(factors), xp.abs(low)))
    return rise > 0.5 * xp.max(xp.abs(bends)) + rounding


def _of(pilot: Pilot, problem: Problem) -> Pilot:
    return replace(pilot, problem=rounded(problem))


def nudged(arg: Any, seed: int, grows: bool) -> Any:
    """Each number moved by its own small share, so that no two moves cancel.

    Shrinking keeps a number in its range, but hardly moves a small one. With `grows`, those step away from 0.
    """
    generator = np.random.default_rng(seed)

    def nudge(leaf: Any) -> Any:
        share = generator.uniform(0.1 * _NUDGE, _NUDGE, np.shape(leaf))
        share = share.astype(leaf.dtype) if np.ndim(leaf) else float(share)
        is_small = (abs(leaf) < 0.5) if grows else (leaf == 0)
        return leaf - share * leaf + share * is_small - 2 * share * (is_small & (leaf < 0))

    return jax.tree.map(nudge, arg)
