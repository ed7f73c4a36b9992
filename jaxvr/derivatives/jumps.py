"""Finding the jumps that make a pathwise derivative wrong.

A jump matters only if it moves when the arguments do. Then draws cross it at a rate that no draw's own
derivative shows.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr._support.linalg import matmul, safe_divide
from jaxvr._support.pytree import replace
from jaxvr._support.threefry import for_purpose
from jaxvr.engine.model import Model
from jaxvr.engine.problem import Problem
from jaxvr.proposals import Proposal
from jaxvr.tuning.pilot import each_point, finite_or_zero, pilot_normals

_SEGMENTS = 256
_HALVINGS = 18  # as many as float32 resolves
_WIDEST = 2.5  # deviations of the widest segments, which look for jumps in the tails


def has_moving_jump(problem: Problem, proposal: Proposal | None, nudged: list[list[Any]]) -> Array:
    """Whether the model jumps somewhere that it does not at one of the `nudged` lists of arguments.

    It bisects random segments between draws, keeping the half that departs more from the slope nearby.
    """
    problem, proposal, nudged = lax.stop_gradient((problem, proposal, nudged))
    space, extra = problem.space, 0 if proposal is None else proposal._extra
    words, dim = for_purpose(problem.words, "jumps"), space.dim + extra
    noise = pilot_normals(words, 0, dim + problem.model.outputs.size, 2 * _SEGMENTS)
    widths = jnp.linspace(1, _WIDEST, _SEGMENTS, dtype=noise.dtype)[None]
    start, end, mixing = noise[:dim, :_SEGMENTS] * widths, noise[:dim, _SEGMENTS:] * widths, noise[dim:, 0]
    # A segment stays within one component of a mixture.
    start, end = (ends.at[:extra].set(noise[:extra, :_SEGMENTS]) for ends in (start, end))
    proposal = None if proposal is None else proposal._bind(space)

    def values(model: Model, places: Array) -> Array:
        """At rows of places along the segments. The axes are (outputs, rows, segments)."""
        z = (start[:, None] + places[None] * (end - start)[:, None]).reshape(dim, -1)
        x = each_point(space.from_normal, z) if proposal is None else proposal._draw(z, space)[0]
        return each_point(model, x).reshape(-1, *places.shape)

    def halve(_: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, length, factors, expected, rises = carry
        at = values(problem.model, low[None] + length * jnp.array([[0], [0.5], [1]], low.dtype))
        # A random sum, with each output at the same scale, jumps wherever any of them does.
        scales = jnp.mean(jnp.abs(finite_or_zero(at[:, 2] - at[:, 0])), axis=1)
        factors = jnp.where(length == 1, safe_divide(mixing, scales), factors)
        left, right = matmul(factors, jnp.diff(at, axis=1).swapaxes(0, 1))
        goes_right = jnp.abs(right - expected) > jnp.abs(left - expected)
        rises = jnp.vstack([rises[1:], jnp.where(goes_right, right, left)])
        return (
            low + goes_right * length / 2,
            length / 2,
            factors,
            jnp.where(goes_right, left, right) / 2,
            rises,
        )

    zeros = jnp.zeros(_SEGMENTS, noise.dtype)
    carry = (zeros, jnp.ones((), noise.dtype), mixing, zeros, jnp.zeros((5, _SEGMENTS), noise.dtype))
    low, length, factors, _, rises = lax.fori_loop(0, _HALVINGS, halve, carry)
    rise, earlier = jnp.abs(rises[-1]), jnp.abs(rises[0])
    # A steep slope's rise shrinks with the segment, and a jump's does not.
    is_sudden = rise > 0.7 * earlier

    def moves_at(arguments: list[Any]) -> Array:
        # A wider bracket, since rounding alone can move a jump out of the last one.
        at = values(replace(problem.model, arguments=arguments), jnp.stack([low - length, low + 2 * length]))
        rounding = 64 * problem.model.outputs.epsilon * matmul(jnp.abs(factors), jnp.abs(at[:, 0]))
        is_jump = is_sudden & (rise > 1e-3 * jnp.max(jnp.abs(mixing)) + rounding)
        return jnp.any(is_jump & (jnp.abs(matmul(factors, at[:, 1] - at[:, 0])) < 0.3 * rise))

    return jnp.any(lax.map(moves_at, jax.tree.map(lambda *leaves: jnp.stack(leaves), *nudged)))
