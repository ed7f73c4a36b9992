"""Whether rows that are taken to be independent look like the steps of a Markov chain."""

import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, branch, namespace, stop_gradient
from jaxvr._support.linalg import safe_divide
from jaxvr.results import Status, flag
from jaxvr.samples.blocks import numpy_or_jit
from jaxvr.samples.spread import deviations, magnitude

# Fewer rows than the first are never flagged. More than the second would show only harmless correlations.
_LEAST_ROWS, _MOST_ROWS = 32, 4096
_MOST_SEARCHED_ROWS = 2**16  # for interleaved chains: enough to see a correlation of 0.03
_LEAST_FADE = 5e-3  # of a correlation. Halton points nearly repeat, and fade by less
# Thresholds in standard errors. Independent rows exceed them once in 300,000 and once in 4,000 times.
_ALIKE_Z, _WANDERS_Z = 4.5, 3.5
# The mean squared difference at lag 2 over that at lag 1: 1 + ρ for an AR(1). At ρ = 0.2, 95% covers 89%.
_LEAST_RATIO = 1.2
# A random walk turns at half of its moves, and independent rows at two thirds.
_LEAST_TURNS = 0.3
# Noise can hide that rows are sorted, so the turns are also counted on about this many, evenly spaced.
_COARSE_ROWS, _LEAST_STRIDE = 64, 8


def checked_rows(rows: Array) -> Array:
    """The stretch in the middle, which is all that `serial_flags` reads."""
    start = max(len(rows) - _MOST_ROWS, 0) // 2
    return rows[start : start + _MOST_ROWS]


def serial_flags(rows: Array) -> Array:
    """For each column, `SERIAL_CORRELATION` or OK."""
    return _flags(stop_gradient(checked_rows(rows.reshape(len(rows), -1))))


def deinterleaved(centred: Array, chains: int | None = None) -> Array:
    """Each column with its chains end to end, if its rows hold one step of every chain in turn.

    With k chains, a row is then more like the kth next than like any nearer one. A repeated pattern is too,
    so unless k is `chains`, the likeness must also fade from lag k to lag 2k.
    """
    xp, rows = namespace(centred), centred[: max(_MOST_SEARCHED_ROWS, 16 * (chains or 0))]
    most = len(rows) // 8
    if len(rows) < _LEAST_ROWS:
        return centred
    means = lagged_products(rows)[: 2 * most + 1] / (len(rows) - np.arange(2 * most + 1))[:, None]
    correlations = safe_divide(means, means[0])
    at = lambda lag: xp.take_along_axis(correlations, lag[None], axis=0)[0]
    lags, noise = np.arange(1, most + 1)[:, None], _ALIKE_Z / len(rows) ** 0.5
    period = 1 + xp.argmax(correlations[1 : most + 1], axis=0)
    nearer = xp.where(lags < period, abs(correlations[1 : most + 1]), 0).max(axis=0)
    fades = (at(period) > 2 * nearer) & (1 - at(2 * period) > _LEAST_RATIO * (1 - at(period)) + _LEAST_FADE)
    is_interleaved = (period > 1) & (at(period) > nearer + noise) & ((period == (chains or 0)) | fades)

    def reordered() -> Array:
        chain = np.arange(len(centred))[:, None] % xp.where(is_interleaved, period, 1)
        return xp.take_along_axis(centred, xp.argsort(chain, axis=0, stable=True), axis=0)

    return branch(is_interleaved.any(), reordered, lambda: centred)


def lagged_products(centred: Array) -> Array:
    """Σₜ x[t] · x[t + k] along the first axis, for each lag k."""
    xp, size = namespace(centred), 2 ** (2 * len(centred) - 1).bit_length()
    spectrum = xp.fft.rfft(centred, size, axis=0)
    return xp.fft.irfft(spectrum.real**2 + spectrum.imag**2, size, axis=0)[: len(centred)]


@numpy_or_jit(1)
def _flags(rows: Array) -> Array:
    """Neighbours are alike in sorted or patterned data too, so that is only the first of the tests."""
    xp = namespace(rows)
    never = xp.zeros(rows.shape[1], bool)
    if len(rows) < _LEAST_ROWS:
        return flag(Status.SERIAL_CORRELATION, never)
    centred = deviations(rows)
    centred = deinterleaved(centred / magnitude(centred))
    # Measured against the products' own size, two large values that happen to be neighbours prove nothing.
    products = centred[1:] * centred[:-1]
    alike = products.sum(axis=0) > _ALIKE_Z * xp.sqrt((products**2).sum(axis=0))

    def is_chain() -> Array:
        coarse = centred[:: max(_LEAST_STRIDE, len(rows) // _COARSE_ROWS)]
        return alike & _wanders(centred) & _never_returns(centred) & _turns(centred) & _turns(coarse)

    return flag(Status.SERIAL_CORRELATION, branch(alike.any(), is_chain, lambda: never))


def _wanders(rows: Array) -> Array:
    """Whether a row is mostly nearer to the next than to the fourth next. Within sorted groups it is not."""
    xp = namespace(rows)
    signs = xp.sign(xp.abs(rows[4:] - rows[:-4]) - xp.abs(rows[1:-3] - rows[:-4]))
    return signs.sum(axis=0) > _WANDERS_Z * xp.sqrt(xp.abs(signs).sum(axis=0))


def _never_returns(centred: Array) -> Array:
    """Whether rows differ more at every other lag than at lag 1. A pattern does not, at its period."""
    xp, n = namespace(centred), len(centred)
    lags, squares = np.arange(1, n // 2 + 1), xp.cumsum(centred**2, axis=0)
    sums = squares[n - 1 - lags] + squares[-1] - squares[lags - 1] - 2 * lagged_products(centred)[lags]
    variogram = sums / (n - lags)[:, None]
    return variogram[1:].min(axis=0) > _LEAST_RATIO * variogram[0]


def _turns(rows: Array) -> Array:
    """Whether the rows often change direction, ties apart. A smooth function of sorted data does not."""
    xp = namespace(rows)
    moves = xp.sign(rows[1:] - rows[:-1])
    places = xp.where(moves != 0, np.arange(len(moves))[:, None], 0)
    latest = np.maximum.accumulate(places) if xp is np else lax.cummax(places)
    turns = xp.take_along_axis(moves, latest, axis=0)[:-1] * moves[1:] < 0
    return turns.sum(axis=0) > _LEAST_TURNS * xp.abs(moves).sum(axis=0)
