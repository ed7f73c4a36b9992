"""Recomputes, without JAX, the true values that have no published source. Takes about a minute."""

import numpy as np
from scipy.special import ndtr, roots_legendre

from benchmarks.peers import scipy_sobol
from benchmarks.peers.integrands import integrand
from benchmarks.peers.integrated import integrated
from benchmarks.peers.paths import grid
from benchmarks.peers.terms import (
    DISCOUNT,
    MATURITY,
    RATE,
    SPOT,
    VOL,
    Autocallable,
    Barrier,
    HestonAsian,
    Lookback,
    Terms,
)

DRIFT = RATE - VOL**2 / 2


def barrier(terms: Barrier, nodes: int) -> float:
    """Backward recursion on Gauss-Legendre panels in log price, which meet at the payoff's kink."""
    far = SPOT * np.exp(12 * VOL * np.sign(SPOT - terms.barrier))
    edges = np.log(np.sort([terms.barrier, terms.strike, far]) / SPOT)
    roots, weights = roots_legendre(nodes)
    halves = np.diff(edges)[:, None] / 2
    x, weights = (edges[:-1, None] + halves * (roots + 1)).ravel(), (halves * weights).ravel()
    dt = MATURITY / terms.dates
    moves = x - np.append(x, 0)[:, None] - DRIFT * dt  # the last row starts from the spot
    transition = weights * np.exp(-(moves**2) / (2 * VOL**2 * dt)) / np.sqrt(2 * np.pi * VOL**2 * dt)
    value = np.maximum(SPOT * np.exp(x) - terms.strike, 0)
    for _ in range(terms.dates):
        value = transition @ value[: len(x)]
    return DISCOUNT * value[-1]


def lookback(terms: Lookback) -> float:
    """Spitzer's identity: with M the running maximum of a walk X, n·E e^Mₙ = Σₖ E e^(Xₖ⁺) · E e^Mₙ₋ₖ."""
    times = grid(terms.dates)
    d = DRIFT * np.sqrt(times) / VOL
    positive_part = ndtr(-d) + np.exp(RATE * times) * ndtr(d + VOL * np.sqrt(times))
    highest = np.ones(terms.dates + 1)
    for n in range(1, terms.dates + 1):
        highest[n] = positive_part[:n] @ highest[n - 1 :: -1] / n
    return SPOT * (DISCOUNT * highest[-1] - 1)


def by_sobol_points(terms: Terms, calls: int) -> tuple[float, float]:
    """The value and its standard error, on a seed that no benchmark uses."""
    runs = scipy_sobol.doublings(integrated(terms) or integrand(terms), seed=2**31)
    return next((value, stderr) for value, stderr, made in runs if made >= calls)


if __name__ == "__main__":
    print("barrier, on 300 and 600 nodes a panel:", barrier(Barrier(), 300), barrier(Barrier(), 600))
    print("up-and-out:", barrier(Barrier(barrier=130.0), 300), barrier(Barrier(barrier=130.0), 600))
    print("lookback:", lookback(Lookback()))
    print("Asian under Heston, and its standard error:", *by_sobol_points(HestonAsian(), 2**24))
    print("autocallable, and its standard error:", *by_sobol_points(Autocallable(), 2**24))
