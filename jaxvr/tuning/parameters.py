"""Tuning the parameters of any proposal, by the descent that tunes a shift."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr._support.arrays import select
from jaxvr._support.checks import check_count, describe
from jaxvr._support.descent import check_optimizer, descend
from jaxvr._support.pytree import pytree, replace
from jaxvr._support.threefry import for_purpose
from jaxvr.engine.problem import Problem
from jaxvr.proposals import Shift, Substitute
from jaxvr.results import ADVICE, Count, Result, Status, flag
from jaxvr.tuning.families import shift_family, substitute_family
from jaxvr.tuning.pilot import each_point, finite_or_zero, pilot_normals
from jaxvr.tuning.shift import LEAST_DRAWS, MOST_DRAWS, STEPS_PER_STAGE, brief
from jaxvr.tuning.stage import log_sizes_of, variance_ratios

_STAGES = 6


@pytree
class ProposalFit(Result):
    """A proposal with tuned parameters."""

    proposal: Any
    variance_ratio: Any
    """Against plain Monte Carlo, measured on a last stage of fresh draws."""
    history: Any
    """The variance ratio at each stage, along a first axis."""
    status: Array
    _calls: Count

    @property
    def n(self) -> Array:
        """The model calls made."""
        return self._calls.value()

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"ProposalFit({self.proposal!r})"
        ratio = brief(self.variance_ratio)
        return f"ProposalFit({self.proposal!r}, variance_ratio={ratio}){self._status_note()}"

    def _advice(self, status: Status) -> str:
        if status == Status.NO_HITS:
            return "The model was zero on every draw of the proposal. Start from one that reaches the event."
        if status == Status.MISSED_REGION:
            return (
                "The model is not zero at the edge of the proposal's support, so part of the answer lies "
                "outside it. Start from a wider support."
            )
        return ADVICE[status]


def optimize_proposal(
    key: Array,
    f: Callable[..., Any],
    inputs: Any,
    n: int | float = 10_000,
    *,
    proposal: Shift | Substitute,
    args: tuple[Any, ...] = (),
    optimizer: Any = None,
) -> ProposalFit:
    """Tune a `Substitute`'s distributions, or a `Shift` with its scale, to minimise the variance.

    `proposal` is the starting point, and some of its `n` draws a stage must hit. The descent is that of
    `optimize_is_shift`, but local: it does not look for other regions. An end of a substitute's support
    is kept just outside the hits, and **the model is assumed to be zero beyond it**. A shift's scale is
    kept above 0.75, where the variance is sure to stay finite.

    >>> import jax, jaxvr
    >>> start = jaxvr.Substitute(jaxvr.dist.Exponential(1.0, loc=2.0))
    >>> fit = jaxvr.optimize_proposal(jax.random.key(0), lambda z: z[0] > 3.75, 1, proposal=start)
    >>> round(float(fit.proposal.dists.loc), 2), round(float(fit.proposal.dists.rate))
    (3.75, 4)
    """
    draws = check_count("n", n, LEAST_DRAWS, MOST_DRAWS)
    check_optimizer(optimizer)
    if not isinstance(proposal, Shift | Substitute):
        raise TypeError(f"proposal must be a jaxvr.Shift or a jaxvr.Substitute, not {describe(proposal)}.")
    return _fit(Problem.of(key, f, inputs, args), proposal, draws, optimizer)._warn()


@functools.partial(jax.jit, static_argnames=("draws", "optimizer"))
def _fit(problem: Problem, start: Any, draws: int, optimizer: Any) -> ProposalFit:
    problem, start = lax.stop_gradient((problem, start))
    space, outputs, words = problem.space, problem.model.outputs, for_purpose(problem.words, "proposal")
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), start._bind(space))
    if isinstance(start, Shift) and start.scale is None:
        start = replace(start, scale=jnp.ones_like(start.delta))
    family_of = shift_family if isinstance(start, Shift) else substitute_family

    def stage(proposal: Any, number: Array) -> tuple[Any, Any]:
        z = pilot_normals(words, number, space.dim, draws)
        x, log_weights = proposal._draw(z, space)
        raw = jnp.where(log_weights[None] > -jnp.inf, each_point(problem.values, x), 0)
        values = finite_or_zero(raw)
        log_sizes, _ = log_sizes_of(values, log_weights, jnp.zeros_like(values[:, 0]))
        is_hit = log_sizes > -jnp.inf
        # Only hits count. Standing one in for each miss keeps NaN out of the gradient.
        hits = jnp.where(is_hit, jnp.arange(draws), jnp.argmax(is_hit))
        family = family_of(proposal, space, z, x, is_hit, hits)
        log_terms = 2 * log_sizes + log_weights
        log_terms -= jax.nn.logsumexp(log_terms + jnp.where(is_hit, log_weights, 0))
        objective = lambda params: jax.nn.logsumexp(log_terms + family.log_weights(family.build(params)))
        descent = descend(objective, family.params, optimizer, STEPS_PER_STAGE, 1e-4)
        status = (
            flag(Status.NO_HITS, ~jnp.any(is_hit))
            | flag(Status.FEW_HITS, jnp.any(is_hit) & (is_hit.sum() < 20))
            | flag(Status.MISSED_REGION, family.cuts_hits)
            | flag(Status.NON_FINITE, ~jnp.all(jnp.isfinite(raw)))
        )
        moves = jnp.isfinite(descent.value) & (number < _STAGES)  # the last stage only measures
        report = (variance_ratios(values, log_weights), status)
        return select(moves, family.build(descent.params), proposal), report

    tuned, (ratios, statuses) = lax.scan(stage, start, jnp.arange(_STAGES + 1, dtype=jnp.int32))
    status = statuses[-1] | flag(Status.BAD_PARAMETER, ~(space.is_valid() & start._is_valid()))
    if isinstance(tuned, Shift):
        tuned = replace(tuned, delta=space.unflatten(tuned.delta), scale=space.unflatten(tuned.scale))
    history = jax.vmap(outputs.unflatten)(ratios)
    return ProposalFit(tuned, outputs.unflatten(ratios[-1]), history, status, Count.of((_STAGES + 1) * draws))
