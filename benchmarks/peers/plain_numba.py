"""Plain Monte Carlo on the Asian call, as a Numba loop on two threads, each with its own `default_rng`."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from benchmarks.peers.plain_numpy import discounted_mean
from benchmarks.peers.terms import SPOT, Asian

THREADS = 2


def asian(terms: Asian, n: int, seed: int, dtype: type = np.float64) -> tuple[float, float]:
    """The value and its standard error."""
    share, (drift, deviation) = n // THREADS, np.array(terms.log_step, dtype)

    def work(rng: np.random.Generator) -> tuple[float, float]:
        return _sums(rng, share, terms.dates, terms.strike, drift, deviation, dtype)

    with ThreadPoolExecutor(THREADS) as pool:
        sums = np.sum(list(pool.map(work, np.random.default_rng(seed).spawn(THREADS))), axis=0)
    return discounted_mean(sums, share * THREADS)


@numba.njit(nogil=True, fastmath=True)
def _sums(
    rng: np.random.Generator, n: int, dates: int, strike: float, drift: float, deviation: float, dtype: type
) -> tuple[float, float]:
    """Measured fastest: the path in one loop and its exponentials in another, from float64 normals."""
    first = second = 0.0
    path = np.empty(dates, dtype)
    for _ in range(n):
        log_growth = total = dtype(0)
        for date in range(dates):
            log_growth += drift + deviation * dtype(rng.standard_normal())
            path[date] = log_growth
        for date in range(dates):
            total += np.exp(path[date])
        payoff = max(SPOT / dates * total - strike, 0.0)
        first += payoff
        second += payoff * payoff
    return first, second
