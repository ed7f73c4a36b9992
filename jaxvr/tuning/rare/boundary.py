"""An event's indicator, and its derivative, which lies wholly on the event's boundary.

dP/dθ = E[δ(score − threshold) · d(score − threshold)/dθ]. A kernel of sixth order stands in for δ. Where the
score has a smooth density, that biases the derivative by less than `BIAS` of itself.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxvr._support.arrays import Array, library_settings, namespace
from jaxvr._support.linalg import safe_divide
from jaxvr._support.pytree import is_traced, replace
from jaxvr.engine.problem import Problem
from jaxvr.proposals import Proposal
from jaxvr.tuning.jumps import SEGMENTS, has_moving_jump, nudged
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.rare.refine import Sample

BIAS = 1e-4
_REACH = 1.3  # medians of the excess, so about the distance over which a rare event's density falls by e
_MOST_TIED = 0.2  # of the scores near the threshold; rounding ties a few

NO_DERIVATIVE = (
    "This probability has no derivative along each draw: the score takes discrete values, or has a jump that "
    "moves with the parameters. For the parameters of inputs, use jaxvr.sensitivities with threshold= and "
    'method="likelihood_ratio".'
)


def bandwidth_of(sample: Sample, threshold: Array) -> Array:
    """The kernel's reach, or 0 if the score has atoms within it."""
    xp, distances = namespace(sample), abs(sample.scores - threshold)
    order = xp.argsort(distances)

    def median(is_own: Array) -> Array:
        logs = xp.where(is_own, sample.log_weights, -np.inf)[order]
        totals = xp.cumsum(xp.exp(logs - xp.max(logs, initial=-1e30)))
        return xp.where(is_own.any(), distances[order][xp.argmax(totals >= totals[-1] / 2)], np.inf)

    reach = _REACH * xp.minimum(median(sample.fails), median(~sample.fails))
    scores = xp.sort(sample.scores)
    is_near = abs(scores[1:] - threshold) <= reach
    is_tied = xp.sum(is_near & (xp.diff(scores) == 0)) > _MOST_TIED * is_near.sum()
    return xp.where(is_tied | ~xp.isfinite(reach), 0, reach)


def indicator(scores: Array, threshold: Array, bandwidth: Array) -> Array:
    """Of the first row: 1 or 0, or NaN where the comparison means nothing."""
    return (_step if namespace(scores) is np else _step_with_slope)(scores[0], threshold, bandwidth)


def _step(score: Array, threshold: Array, bandwidth: Array) -> Array:
    xp = namespace(score)
    return xp.where(score > threshold, 1, xp.where(score <= threshold, 0, np.nan)).astype(score.dtype)


_step_with_slope = jax.custom_jvp(_step)


@_step_with_slope.defjvp
@library_settings()
def _kernel_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    score, threshold, bandwidth = primals
    is_near = abs(score - threshold) < bandwidth
    square = jnp.where(is_near, safe_divide(score - threshold, bandwidth), 1) ** 2
    kernel = safe_divide(35 / 256 * (15 - square * (105 - square * (189 - 99 * square))), bandwidth)
    return _step_with_slope(*primals), jnp.where(is_near, kernel * (tangents[0] - tangents[1]), 0)


@jax.custom_jvp
def checked_for_jumps(value: Array, problem: Problem, proposal: Proposal, bandwidth: Array) -> Array:
    """`value`. Its derivative raises an error where it would be wrong, or under `jit` is NaN."""
    return value


@functools.partial(checked_for_jumps.defjvp, symbolic_zeros=True)
@library_settings()
def _checking_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, problem, proposal, bandwidth = primals
    is_zero = lambda leaf: isinstance(leaf, SymbolicZero)
    leaves, structure = jax.tree.flatten(problem)
    directions = jax.tree.leaves(tangents[1], is_leaf=is_zero)
    moves = [not is_zero(leaf) and leaf.dtype != jax.dtypes.float0 for leaf in directions]
    is_wrong = bandwidth == 0
    if any(moves):
        moved = lambda grows: [nudged(v, n, grows) if moves[n] else v for n, v in enumerate(leaves)]
        pilot = replace(Pilot.of(problem, "jumps", 3 * SEGMENTS), proposal=proposal._bind(problem.space))
        others = [jax.tree.unflatten(structure, moved(grows)) for grows in (False, True)]
        is_wrong |= tune(has_moving_jump, None, pilot, others)
    if not is_traced(is_wrong) and is_wrong:
        raise ValueError(NO_DERIVATIVE)
    change = jnp.zeros_like(value) if is_zero(tangents[0]) else tangents[0]
    # The NaN must reach every parameter, even one in which the score looks flat.
    reached = sum((leaf.sum() for leaf, on in zip(directions, moves, strict=True) if on), change)
    return value, change + (reached * jnp.where(is_wrong, jnp.nan, 0)).astype(value.dtype)
