"""Payoffs that jump, with the first normal integrated out by hand. Each price rises with that normal."""

from functools import cache

import numpy as np
from scipy.special import ndtr

from benchmarks.peers.integrands import Integrand, autocallable_parts
from benchmarks.peers.paths import bridge_path, grid, principal_path
from benchmarks.peers.terms import DISCOUNT, RATE, SPOT, VOL, Autocallable, Barrier, DigitalAsian, Terms


@cache
def integrated(terms: Terms) -> Integrand | None:
    match terms:
        case DigitalAsian():
            return _digital_asian(terms)
        case Barrier():
            return _barrier(terms)
        case Autocallable():
            return _autocallable(terms)
    return None


def _digital_asian(terms: DigitalAsian) -> Integrand:
    """Newton's method finds where the log of the mean, which is nearly linear, meets the strike's."""
    factor = principal_path(terms.dates, VOL)(np.eye(terms.dates))
    slopes, drift = abs(factor[0]), (RATE - VOL**2 / 2) * grid(terms.dates)
    sums = np.column_stack([np.ones(terms.dates), slopes]) * SPOT / terms.dates / terms.strike

    def evaluate(z: np.ndarray) -> np.ndarray:
        feet, root = z @ factor[1:] + drift, np.zeros(len(z))
        for _ in range(3):
            mean, slope = (np.exp(feet + root[:, None] * slopes) @ sums).T
            root -= np.log(mean) * mean / slope
        return DISCOUNT * ndtr(-root)[None]

    return Integrand(terms.dates - 1, evaluate)


def _barrier(terms: Barrier) -> Integrand:
    """Given the bridge, the call is alive and in the money on one interval of the last price."""
    factor = bridge_path(terms.dates, VOL)(np.eye(terms.dates))
    slopes, drift = factor[0], (RATE - VOL**2 / 2) * grid(terms.dates)
    rest, level = factor[1:] / slopes, (np.log(terms.barrier / SPOT) - drift) / slopes
    money, last = (np.log(terms.strike / SPOT) - drift[-1]) / slopes[-1], slopes[-1]
    forward = SPOT * np.exp(drift[-1] + last**2 / 2)
    above = lambda place: forward * ndtr(last - place) - terms.strike * ndtr(-place)

    def evaluate(z: np.ndarray) -> np.ndarray:
        touches = level - z @ rest
        if terms.barrier < SPOT:
            return DISCOUNT * above(np.maximum(touches.max(axis=1), money))[None]
        return DISCOUNT * (above(money) - above(np.maximum(touches.min(axis=1), money)))[None]

    return Integrand(terms.dates - 1, evaluate)


def _autocallable(terms: Autocallable) -> Integrand:
    """The first component moves all the assets alike, so the same one is worst all along the line."""
    factor, drift, payments = autocallable_parts(terms)
    slopes, rest = abs(factor[:, 0, :1]), np.ascontiguousarray(factor[..., 1:])
    last, discount = slopes[-1], np.exp(-terms.rate * terms.period * terms.dates)

    def evaluate(z: np.ndarray) -> np.ndarray:
        worst = (rest @ z.T).min(axis=1) + drift
        lasts_below = np.minimum.accumulate(-worst / slopes)
        lasting = ndtr(lasts_below)
        loses_below = np.minimum((np.log(terms.protection) - worst[-1]) / last, lasts_below[-1])
        losses = ndtr(loses_below) - np.exp(worst[-1] + last**2 / 2) * ndtr(loses_below - last)
        return (discount * (lasting[-1] - losses) - payments @ np.diff(lasting, axis=0, prepend=1))[None]

    return Integrand(terms.dates * terms.assets - 1, evaluate)
