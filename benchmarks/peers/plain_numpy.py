"""Plain Monte Carlo on the Asian call, in NumPy on one core."""

import numpy as np

from benchmarks.peers.terms import DISCOUNT, SPOT, Asian

CHUNK = 8192


def asian(terms: Asian, n: int, seed: int, dtype: type = np.float64) -> tuple[float, float]:
    """The value and its standard error. Stepping a chunk in place keeps it in cache, unlike `np.cumsum`."""
    rng, (drift, deviation) = np.random.default_rng(seed), terms.log_step
    sums = np.zeros(2)
    for start in range(0, n, CHUNK):
        scratch, log_growth, total = np.zeros((3, min(CHUNK, n - start)), dtype)
        for _ in range(terms.dates):
            rng.standard_normal(dtype=dtype, out=scratch)
            scratch *= deviation
            scratch += drift
            log_growth += scratch
            total += np.exp(log_growth, out=scratch)
        payoff = np.maximum(SPOT / terms.dates * total - terms.strike, 0)
        sums += payoff.sum(), payoff @ payoff
    return discounted_mean(sums, n)


def discounted_mean(sums: np.ndarray, n: int) -> tuple[float, float]:
    """The value and its standard error, from the sums of the payoffs and of their squares."""
    mean, square = sums / n
    return DISCOUNT * mean, DISCOUNT * np.sqrt((square - mean**2) / (n - 1))
