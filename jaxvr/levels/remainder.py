"""What the levels that were not run would add, judged from how the others fall.

The mean change at step h is taken to be a sum of powers of h. A term of rate p halves p times a level, so
the levels to come add 1 / (2ᵖ − 1) times its last value. A slow term can hide behind a faster one, or cancel
it, so a bound uses the slowest rate that the levels have not ruled out.

Rows are the differences between levels, and columns are outputs.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace, select
from jaxvr._support.linalg import safe_divide

_ORDERS = (0.5, 1.0, 2.0)  # that the usual schemes have
_BELOW_AN_ORDER = 0.25  # a measured rate may be, and still count as that order
_WELL_MEASURED = 0.3  # the error of a rate
_DRIFT = 0.1  # of the rate between the last two levels from its limit; it grows with each level before
_SLOWEST = 0.2  # a diffusion that is floored at zero has about this rate
_USUAL = 0.5 - _DRIFT  # a scheme that is surely this fast is taken to have one of the usual orders
_SAFETY = 1.25
_SURE = 3.0  # standard errors, for a difference of means: one stray mean enters three levels' tests


class Remainder(NamedTuple):
    """What lies beyond the last level."""

    extra: Array  # times the last level's mean is added for it
    bias: Array  # what may be left
    sure_bias: Array  # the part of that which noise cannot explain
    noises: Array  # (2, outputs): how the bias grows with the errors of the last two levels


class Trend(NamedTuple):
    left_out: Remainder
    extrapolated: Remainder
    can_extrapolate: Array
    is_rising: Array  # the means are seen not to fall, so neither bias is a bound
    rate: Array  # of the means, or NaN


def trend_of(means: Array, errors: Array, squares: Array, rounding: Array) -> Trend:
    """`squares` are the levels' variances, or any second moments that fall as they do."""
    xp, noises = namespace(means), namespace(means).maximum(errors, rounding)
    rate, doubt = _rate(means, noises)
    seen = xp.where(doubt < _WELL_MEASURED, rate - doubt, np.nan)
    # Means that have just grown, or changed sign, say nothing yet of the rate at which they will fall.
    has_turned = (xp.abs(means[-1]) > 2 * noises[-1]) & (
        xp.sign(means[-1]) * (means[-1] - 2**-_SLOWEST * means[-2]) > 0
    )
    # A scheme that is seen to be of first order may still hide a term of order ½, as from a far barrier.
    # A faster fall is no comfort, since it also comes just before a change of sign.
    slowest = xp.where(seen < 1 + _BELOW_AN_ORDER, xp.minimum(seen - _DRIFT, 0.5), 0)
    # Below ½ the differences are rare jumps. Their variance is too noisy to prove a rate.
    # A rate just below ½ is allowed only beside means that fall steadily.
    guaranteed = xp.minimum(_guaranteed_rate(squares), _guaranteed_rate(squares + means**2))
    is_smooth = guaranteed > xp.where(seen < 1.5, _USUAL, 0.5)
    slowest = xp.maximum(slowest, xp.where(is_smooth, guaranteed, 0))
    slowest = xp.where(has_turned, _SLOWEST, xp.clip(slowest, _SLOWEST, 1))

    # A faster term makes the rate look higher than its limit, so take the order below.
    highest = xp.where(slowest < 1 - _BELOW_AN_ORDER, xp.minimum(rate, 1), rate)
    order = xp.asarray(_ORDERS)[(highest > np.array(_ORDERS[1:])[:, None] - _BELOW_AN_ORDER).sum(axis=0)]
    # Over a few levels, a rate that is sinking through ½ looks like one that settles there. So that order
    # needs a rate that is not seen to sink, and to be trusted further, variances that vouch for it.
    ratios, blurs = safe_divide(means[-2:], means[-3:-1]), safe_divide(noises[-2:], xp.abs(means[-3:-1]))
    is_sinking = (order < 1) & (ratios[1] - ratios[0] > _SURE * xp.hypot(blurs[1], 2 * blurs[0]))
    extrapolated = select(
        slowest < _USUAL,
        _by_the_means(means, errors, slowest, _to_come(order)),
        _by_richardson(means, errors, xp.clip(rate + _DRIFT, _SLOWEST, slowest), order),
    )
    expected = (xp.abs(means[-3:-1]) * 2 ** (-_SLOWEST * np.array([[2], [1]]))).max(axis=0)
    return Trend(
        _by_the_means(means, errors, xp.maximum(xp.fmin(slowest, seen), _SLOWEST), 0 * rate),
        extrapolated,
        (doubt < _WELL_MEASURED) & (rate > order - _BELOW_AN_ORDER) & ~has_turned & ~is_sinking,
        xp.abs(means[-1]) - expected > _SURE * xp.hypot(noises[-1], noises[-2]),
        xp.where(doubt < 1, rate, np.nan),
    )


def _to_come(rate: Array) -> Array:
    return 1 / (2**rate - 1)


def _rate(terms: Array, errors: Array) -> tuple[Array, Array]:
    """The halvings from one level to the next, over the last few since any change of sign; and its error."""
    xp, terms, errors = namespace(terms), terms[-5:], errors[-5:]
    signs, places = xp.sign(terms) * (xp.abs(terms) > 2 * errors), np.arange(len(terms))[:, None]
    latest = xp.sign((signs * 2**places).sum(axis=0))  # of the last term that is clear of its noise
    agrees = (signs * latest > 0) & (places > xp.where(signs * latest < 0, places, -1).max(axis=0))
    counts = agrees[1:] & agrees[:-1]
    rates = xp.log2(xp.where(counts, safe_divide(terms[:-1], terms[1:]), 1))
    noises = (safe_divide(errors, terms) / math.log(2)) ** 2
    drifts = _DRIFT * 1.5 ** np.arange(len(rates))[::-1, None]
    weights = xp.where(counts, 1 / (noises[1:] + noises[:-1] + drifts**2), 0)
    total = weights.sum(axis=0)
    return safe_divide((weights * rates).sum(axis=0), total), safe_divide(1, xp.sqrt(total), np.inf)


def _guaranteed_rate(squares: Array) -> Array:
    """A mean is at most the root of its second moment, so in the end it falls at least half as fast."""
    xp = namespace(squares)
    over = lambda span: xp.log2(safe_divide(squares[-1 - span], squares[-1], 1)) / (2 * span)
    return xp.minimum(over(min(len(squares) - 1, 4)), over(2) + _DRIFT)


def _by_the_means(means: Array, errors: Array, slowest: Array, extra: Array) -> Remainder:
    """The whole of the last mean may belong to the slowest term."""
    xp, factor = namespace(means), _SAFETY * _to_come(slowest) - extra
    likely = _last_size(means, errors, slowest, xp.where(slowest < _USUAL, 2**slowest, 2))
    sure = _sure_size(means, 2 * errors, 2)
    uncancelled = _uncancelled(means, 2 * errors, 2)
    bias, sure_bias = (factor * xp.maximum(size, uncancelled) for size in (likely, sure))
    return Remainder(extra, bias, sure_bias, xp.stack([factor / 2, factor]))


def _by_richardson(means: Array, errors: Array, slowest: Array, order: Array) -> Remainder:
    """What is left shows in how the extrapolated sums change from one level to the next."""
    xp, ratio = namespace(means), 2**order
    changes = (ratio * means[1:] - means[:-1]) / (ratio - 1)
    noises = xp.hypot(ratio * errors[1:], errors[:-1]) / (ratio - 1)
    hidden = _SAFETY * _to_come(slowest) * _uncancelled(changes, _SURE * noises, ratio**2)
    # Where the term removed is the slowest possible, the changes go on falling as they are seen to.
    rate, doubt = _rate(changes, noises)
    slowest = xp.where(order < slowest + _DRIFT, xp.clip(rate - doubt, slowest, 1), slowest)
    factor = _SAFETY * _to_come(slowest)
    usual = _to_come(xp.maximum(xp.minimum(order, 1), slowest)) / _to_come(slowest)
    likely = _last_size(changes, noises, slowest, 2 * ratio, usual)
    sure = _sure_size(changes, _SURE * noises, 2 * ratio)
    bias, sure_bias = (xp.maximum(factor * size, hidden) for size in (likely, sure))
    return Remainder(_to_come(order), bias, sure_bias, xp.stack([factor, factor * ratio]) / (ratio - 1))


def _last_size(
    terms: Array, errors: Array, slowest: Array, fall: Array | float, share_of_noise: Array | float = 1
) -> Array:
    """How large the last term may be.

    It may be small by chance, so it counts as at least the one before over `fall`, and as what the earlier
    ones predict, as far as its error allows. Its first standard error counts only by `share_of_noise`.
    """
    xp = namespace(terms)
    rate = xp.where(slowest < _USUAL, slowest, xp.maximum(slowest, _rate(terms, errors)[0]))
    sizes, errors = xp.abs(terms[-3:]), errors[-3:]
    ages = np.arange(len(sizes))[::-1, None]
    predicted = (xp.where(sizes > 2 * errors, sizes, 0) * 2 ** (-rate * ages)).max(axis=0)
    likely = xp.stack(
        [
            sizes[-1] * share_of_noise,
            sizes[-1] - errors[-1],
            sizes[-2] / fall,
            xp.minimum(predicted, sizes[-1] + 2 * errors[-1]),
        ]
    )
    return likely.max(axis=0)


def _uncancelled(terms: Array, noises: Array, fall: Array | float) -> Array:
    """The last term, less its noise, without a part that falls by `fall` a level and may be cancelling it."""
    xp = namespace(terms)
    return (xp.abs(fall * terms[-1] - terms[-2]) - xp.hypot(fall * noises[-1], noises[-2])) / (fall - 1)


def _sure_size(terms: Array, noises: Array, fall: Array | float) -> Array:
    xp = namespace(terms)
    sure = xp.maximum(xp.abs(terms) - noises, 0)
    return xp.maximum(sure[-1], sure[-2] / fall)
