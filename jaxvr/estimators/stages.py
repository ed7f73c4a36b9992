"""What `optimize_is_shift` and `optimize_proposal` share: stages of draws, each followed by a descent.

Each stage holds its draws fixed, so the second moment under any other proposal is a smooth function of that
proposal's parameters, even for an indicator.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvr._support.arrays import Array, assign, finite_or_zero, logsumexp, namespace, repeat, select
from jaxvr._support.linalg import safe_divide
from jaxvr.results import Status, flag

LEAST_DRAWS = 100
MOST_DRAWS = 2**24  # a stage is held in memory
STEPS_PER_STAGE = 200
_LEAST_HITS = 20


class Stage(NamedTuple):
    """What a stage's draws show of the proposal that made them."""

    log_terms: Array  # f² p/q for each draw, scaled so that the second moment is 1
    ratios: Array  # each output's plain variance over its variance
    status: Array

    @staticmethod
    def of(raw: Array, log_weights: Array) -> "Stage":
        """Several outputs are each divided by their mean size, so that all get the same relative accuracy."""
        xp = namespace(raw, log_weights)
        raw = xp.where(log_weights > -np.inf, raw, 0)
        values = finite_or_zero(raw)
        logs = xp.log(abs(values))
        relative = xp.where(values != 0, logs - logsumexp(logs + log_weights, axis=1)[:, None], -np.inf)
        log_terms, hits = logsumexp(2 * relative, axis=0) + log_weights, (values != 0).any(axis=0).sum()
        log_terms = log_terms - xp.where(hits > 0, logsumexp(log_terms + log_weights), 0)

        y = xp.where(values != 0, values * xp.exp(log_weights), 0)
        scale = xp.max(abs(y), axis=1)
        y = safe_divide(y, scale[:, None])
        plain = xp.mean(y * values, axis=1) - scale * xp.mean(y, axis=1) ** 2
        status = flag(Status.NO_HITS, hits == 0) | flag(Status.FEW_HITS, (hits > 0) & (hits < _LEAST_HITS))
        status |= flag(Status.NON_FINITE, ~xp.isfinite(raw).all())
        return Stage(log_terms, safe_divide(plain, xp.var(y, axis=1) * scale, 1), status)


def in_stages(
    improved: Callable[[Array, Any], tuple[Any, Array, Array]], start: Any, outputs: int, stages: int, xp: Any
) -> tuple[Any, Array, Array]:
    """`improved(number, parameters)` draws a stage, and gives better parameters, its ratios and its flags.

    Returned are the parameters and ratios of each stage, and the flags of the last, which only measures.
    """

    def advance(number: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        parameters, tables, _ = state
        better, ratios, status = improved(number, parameters)
        tables = jax.tree.map(lambda table, row: assign(table, number, row), tables, (parameters, ratios))
        return select(status & np.int32(Status.NO_HITS) == 0, better, parameters), tables, status

    tables = jax.tree.map(lambda leaf: xp.zeros((stages, *leaf.shape)), (start, np.zeros(outputs)))
    _, (history, ratios), status = repeat(stages, advance, (start, tables, xp.zeros((), np.int32)))
    return history, ratios, status


def brief(tree: Any) -> str:
    show = lambda leaf: np.array2string(np.asarray(leaf), precision=4, threshold=8, separator=", ")
    return repr(jax.tree.map(show, tree)).replace("'", "")
