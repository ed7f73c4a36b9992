"""The draws of the last few rounds of adaptation, and weights on them that a fit can use."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxvr._support.arrays import Array, assign, namespace
from jaxvr._support.linalg import normalized
from jaxvr.tuning.budget import MEMORY
from jaxvr.tuning.chains import Chains
from jaxvr.tuning.targets import Target

T = TypeVar("T")

OF_THE_MAP = -2
_PATIENCE = 4  # rounds
_DEGENERATE, _DEGENERATE_SHARE = 20, 1 / 20  # effective draws in a round; or their share, if that is less


class Memory(NamedTuple):
    """The last two axes of each table are over rounds and their draws. The oldest round makes way."""

    points: Array
    scores: Array
    log_weights: Array  # log p/q, for the round's own q; −∞ where there is no draw
    labels: Array  # the region whose normal made each, `OF_THE_MAP`, or −1
    sizes: Array  # each round's effective draws
    rounds: Array  # so far

    @staticmethod
    def of(chains: Chains, labels: Array, target: Target, draws: int) -> "Memory":
        """Until the first round the chains stand in for it, as draws from the target itself."""
        xp, count = namespace(chains), min(len(labels), draws)

        def table(row: Array, empty: float) -> Array:
            padding = xp.full((*row.shape[:-1], MEMORY * draws - count), empty, row.dtype)
            return xp.concatenate([row[..., :count], padding], axis=-1).reshape(*row.shape[:-1], MEMORY, -1)

        log_factors = target.log_factors(chains.scores)
        log_weights = xp.where(labels < 0, -np.inf, xp.where(log_factors > -np.inf, -log_factors, 0))
        tables = map(table, (chains.points, chains.scores, log_weights, labels), (0, -np.inf, -np.inf, -1))
        return Memory._make([*tables, xp.zeros(MEMORY), xp.zeros((), np.int32)])

    def with_round(
        self, points: Array, scores: Array, log_weights: Array, labels: Array, size: Array
    ) -> "Memory":
        slot = self.rounds % MEMORY
        rows = zip(self[:4], (points, scores, log_weights, labels), strict=True)
        tables = [assign(table, (..., slot, slice(None)), row) for table, row in rows]
        return Memory._make([*tables, assign(self.sizes, slot, size), self.rounds + 1])

    def is_sound(self) -> Array:
        """For each round, whether its weights were not degenerate. A search that stalls settles for less."""
        least = min(_DEGENERATE, _DEGENERATE_SHARE * self.scores.shape[1])
        return self.sizes > least * namespace(self).clip(_PATIENCE / (self.rounds + 1), 1 / 3, 1)

    def is_last(self) -> Array:
        """For each round."""
        return np.arange(MEMORY) == namespace(self).maximum(self.rounds - 1, 0) % MEMORY

    def pooled(self) -> tuple[Array, Array, Array, Array]:
        """The four tables with their rounds side by side, and each weight the probability that it stands for.

        A round counts in proportion to its effective draws, and a degenerate one only until the next.
        """
        xp = namespace(self)
        trust = xp.where(self.is_last(), xp.maximum(self.sizes, 1), self.sizes * self.is_sound())
        trust = trust / trust.sum() / self.scores.shape[1]
        used = np.flatnonzero(trust) if xp is np else slice(None)  # the others would only take time
        tables = (self.points, self.scores, self.log_weights + xp.log(trust)[:, None], self.labels)
        points, scores, log_weights, labels = (
            table[..., used, :].reshape(*table.shape[:-2], -1) for table in tables
        )
        return points, scores, log_weights, labels


def eased(
    tables: T, scores: Array, log_factors: Array, log_weights: Array, is_own: Array, clipped: float = 1 / 2
) -> tuple[T, Array]:
    """Weights on some of the draws, eased until enough of them count; and `tables` with columns to match.

    With too few hits, the best scores count as hits. Then the largest weights are clipped (Koblents and
    Míguez, 2015). Raising them to a power instead would favour the far, unlikely hits, and drift outward.
    """
    xp, total = namespace(scores), is_own.sum()
    elite = xp.minimum(total // 4, 14 + 2 * xp.sqrt(total)).astype(np.int32)
    largest = lambda values, place: xp.sort(values)[-1 - place]
    own_scores, is_hit = xp.where(is_own, scores, -np.inf), is_own & (log_factors > -np.inf)
    level = largest(own_scores, elite)
    # On a plateau, the few points that have stepped off it lead the way.
    is_elite = xp.where(
        (own_scores > level).sum() > elite // 8, own_scores > level, is_own & (scores >= level)
    )
    logs = xp.where(
        is_hit.sum() > elite // 2, xp.where(is_hit, log_factors, -np.inf), xp.log(1.0 * (is_elite | is_hit))
    )
    logs = logs + log_weights
    counts = logs > -np.inf
    cap = largest(logs, (clipped * xp.minimum(elite, counts.sum() * 2 / 3)).astype(np.int32))
    weights = normalized(scaled(xp.minimum(logs, cap)))
    if xp is np and counts.any():
        return jax.tree.map(lambda table: table[..., counts], tables), weights[counts]
    return tables, weights


def scaled(log_weights: Array) -> Array:
    """Weights of which the largest is 1, or all are 0."""
    xp = namespace(log_weights)
    return xp.exp(log_weights - xp.max(log_weights, initial=-1e30))
