"""What each estimator wants of the tuner: a proposal close to the normal density times a factor h.

A target turns a model's values into scores, which the search climbs, and scores into log h. A point is a hit
where h is positive. Values have a row for each output and then each control, and a column for each point.
"""

from typing import ClassVar, Self

import numpy as np

from jaxvr._support.arrays import Array, by_rows, finite_or_zero, float_dtype, logsumexp, namespace
from jaxvr._support.linalg import matmul, safe_divide
from jaxvr._support.pytree import pytree, replace, static

_ORDERED = 255  # plain draws that are sorted, to find each output's usual value and its bulk
_TRIMMED = 5  # of those, at each end
UNEVEN = 0.3  # the effective share of plain draws, below which few of them make an output's mean
_SPANS_OUT = 2.0
_TAIL_MARGIN = 1.5  # the search is for an event this much likelier than the tail, so it covers the quantile
_HEAVY_ATOM = 10.0  # times the tail's probability
_MOST_EXCESS = 1e5  # in medians. The search would follow a tail with no mean until the loss overflowed
_LEAST_BEYOND = 10  # draws, for a quantile to be believed


class Target:
    is_bounded: ClassVar[bool] = False  # h is at most 1, so a region that is far enough out cannot matter
    is_smooth: ClassVar[bool] = False  # log h is the model's output, whose gradients show the target's shape

    def after_plain(self, values: Array, log_weights: Array) -> Self:
        """Moved on by plain draws. Each weight is the probability that its draw stands for."""
        return self.after_round(values, log_weights)

    def after_look(self, values: Array, log_weights: Array) -> Self:
        return self.after_round(values, log_weights)

    def after_round(self, values: Array, log_weights: Array) -> Self:
        return self

    def scores(self, values: Array) -> Array:
        return namespace(values).where(values[0] == values[0], values[0], -np.inf)

    def log_factors(self, scores: Array) -> Array:
        return scores

    def terms(self, values: Array, log_weights: Array) -> Array:
        """What the estimator will sum, with a row for each quantity."""
        return namespace(values).exp(self.log_factors(self.scores(values)) + log_weights)[None]

    def gradient_factors(self, signs: Array, is_far: Array | bool) -> Array:
        """Return the factors of the outputs in the sum whose gradients are taken. `signs` are random."""
        return namespace(signs).ones_like(signs)


@pytree
class Mean(Target):
    """h is how far f lies outside its bulk, which Sobol points integrate well without help.

    Where few plain draws make the mean, as with a rare payoff or a peak, the bulk is only f's usual value b,
    and h is |f − b|. With several outputs h is the largest of theirs, each in a unit of its own.
    """

    baseline: Array  # b, for the controls too
    low: Array  # the ends of each output's bulk
    high: Array
    spans: Array  # of the plain draws
    units: Array
    is_uneven: Array
    is_centred: bool = static()  # otherwise b and the bulk are 0

    @staticmethod
    def of(outputs: int, is_centred: bool = True) -> "Mean":
        blank = np.zeros(outputs, float_dtype())
        return Mean(blank, blank, blank, blank, blank, blank > 0, is_centred)

    def after_plain(self, values: Array, log_weights: Array) -> Self:
        xp = namespace(values)
        outputs = len(self.low)
        count = min(_ORDERED, values.shape[1] - 1) | 1
        half = count // 4 * 2
        ordered = xp.sort(finite_or_zero(values[:, :count]), axis=1)
        # The middle of the shortest half (Andrews et al., 1972) is a mode, and is exact at a large atom.
        middles = xp.argmin(ordered[:, half:] - ordered[:, :-half], axis=1) + half // 2
        baseline = xp.take_along_axis(ordered, middles[:, None], axis=1)[:, 0] * self.is_centred
        usual = baseline[:outputs]
        trimmed = _TRIMMED * count // _ORDERED
        bulk = ordered[:outputs, trimmed : count - trimmed]
        is_uneven = effective_share(abs(bulk - usual[:, None])) < UNEVEN
        ends = bulk[:, :: bulk.shape[1] - 1].T
        low, high = xp.where(
            is_uneven | (not self.is_centred), usual, ends + _SPANS_OUT * (ends - ends[::-1])
        )
        spans = (ordered[:, -1] - ordered[:, 0])[:outputs]
        spans = xp.where(spans > 0, spans, xp.where(spans.any(), spans.max(), 1))
        return replace(
            self, baseline=baseline, low=low, high=high, spans=spans, units=spans, is_uneven=is_uneven
        )

    def after_look(self, values: Array, log_weights: Array) -> Self:
        if len(self.low) == 1:
            return self
        xp = namespace(values)
        weights = xp.exp(log_weights)
        masses = by_rows(lambda rows: matmul(self._excess(values, rows), weights), values[: len(self.low)])
        return replace(self, units=xp.where((masses > 0) & self.is_uneven, masses, self.units))

    def scores(self, values: Array) -> Array:
        xp = namespace(values)
        if len(self.low) == 1:
            return xp.log(self._excess(values, slice(1))[0])
        largest = lambda rows: xp.max(self._excess(values, rows) / self.units[rows, None], axis=0)[None]
        excess = by_rows(largest, values[: len(self.low)]).max(axis=0)
        return xp.log(xp.minimum(excess, np.finfo(float_dtype()).max))

    def terms(self, values: Array, log_weights: Array) -> Array:
        terms = values - self.baseline[:, None]
        terms *= namespace(values).exp(log_weights)  # in place, for NumPy
        return finite_or_zero(terms)

    def gradient_factors(self, signs: Array, is_far: Array | bool) -> Array:
        """Cover every output with one gradient a point. Among plain draws a rare one gets no extra weight."""
        units = namespace(self, is_far).where(is_far, self.units, self.spans)
        return signs * (units.min() / units)[:, None]

    def _excess(self, values: Array, rows: slice) -> Array:
        """Return how far the values lie outside the bulk. An overflow or a solver's failure counts as 0."""
        xp = namespace(values)
        radii = (self.high[rows, None] - self.low[rows, None]) / 2
        excess = xp.abs(values[rows] - (self.low[rows, None] + radii))
        excess -= radii  # in place, for NumPy
        return finite_or_zero(xp.maximum(excess, 0))


@pytree
class LogMean(Target):
    """h is exp f."""

    offset: Array  # about the log of the mean, which `terms` are divided by
    is_smooth: ClassVar[bool] = True

    def after_round(self, values: Array, log_weights: Array) -> Self:
        offset = logsumexp(self.scores(values) + log_weights)
        xp = namespace(values)
        return replace(self, offset=xp.where(xp.abs(offset) < np.inf, offset, self.offset))

    def terms(self, values: Array, log_weights: Array) -> Array:
        xp = namespace(values)
        return xp.exp(xp.minimum(self.scores(values) - self.offset + log_weights, 20))[None]


@pytree
class Event(Target):
    """h is 1 where the score passes a threshold. A NaN counts as passing, so that the run weighs those."""

    threshold: Array
    is_bounded: ClassVar[bool] = True

    def scores(self, values: Array) -> Array:
        return namespace(values).where(values[0] == values[0], values[0], np.inf)

    def log_factors(self, scores: Array) -> Array:
        return namespace(scores).where(scores > self.threshold, 0.0, -np.inf)


@pytree
class Tail(Target):
    """h is 1 + (L − t)/m beyond a loss t, which rises to just under the quantile. m is the median excess."""

    chance: Array  # of the tail
    threshold: Array
    excess: Array

    def after_round(self, values: Array, log_weights: Array) -> Self:
        xp, losses = namespace(values), self.scores(values)
        order, least = xp.argsort(-losses), min(_LEAST_BEYOND, len(losses) // 4)
        losses, chances = losses[order], xp.cumsum(xp.exp(log_weights[order]))
        wanted = xp.sum(chances <= xp.minimum(_TAIL_MARGIN * self.chance, 0.99))
        loss = losses[xp.clip(wanted, least, len(losses) - 1)]
        # An atom there belongs to the tail, unless it would swamp it.
        is_heavy = chances[xp.sum(losses >= loss) - 1] > _HEAVY_ATOM * self.chance
        is_left_out = is_heavy & ((losses[0] > loss) | (losses[-1] == loss))
        below = loss - 4 * np.finfo(float_dtype()).eps.item() * abs(loss) - 1e-30
        excess = losses[xp.sum(losses > loss) // 2] - loss
        excess = xp.where((excess > 0) & (excess < np.inf), excess, 1)
        return replace(self, threshold=xp.where(is_left_out, loss, below), excess=excess)

    def log_factors(self, scores: Array) -> Array:
        xp = namespace(scores)
        excesses = xp.clip((scores - self.threshold) / self.excess, 0, _MOST_EXCESS)
        return xp.where(scores > self.threshold, xp.log1p(excesses), -np.inf)

    def terms(self, values: Array, log_weights: Array) -> Array:
        """For the quantile, and for the shortfall."""
        xp, logs = namespace(values), self.log_factors(self.scores(values))
        return xp.exp(xp.stack([xp.minimum(logs, 0), logs]) + log_weights)


def effective_share(weights: Array) -> Array:
    """(Σw)² / (n Σw²), along the last axis."""
    scaled = safe_divide(weights, weights.max(axis=-1, keepdims=True))
    return safe_divide(scaled.mean(axis=-1) ** 2, (scaled**2).mean(axis=-1))
