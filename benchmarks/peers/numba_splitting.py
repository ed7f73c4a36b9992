"""Fixed-effort splitting (Garvels, 2000) as Numba loops, given good levels, on two threads.

Each stage sends the same number of paths, dealt evenly to the states at which the last stage's paths reached
its level. The estimate is the product of the shares that reach the next. With one level it is plain
Monte Carlo.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

THREADS = 2
WELL_LEVELS = (-0.6, -0.45, -0.3, -0.15, 0.05, 1.0)  # about a third of the paths get from each to the next
_threads = ThreadPoolExecutor(THREADS)


def split(loop: Callable, levels: np.ndarray, effort: int, seed: int) -> tuple[float, int]:
    """The estimate from `effort` paths a stage, and the steps taken."""
    generators = np.random.default_rng(seed).spawn(THREADS)
    values, steps = zip(
        *_threads.map(lambda rng: loop(rng, levels, effort // THREADS), generators), strict=True
    )
    return float(np.mean(values)), sum(steps)


@numba.njit(nogil=True, fastmath=True)
def tandem(rng: np.random.Generator, levels: np.ndarray, effort: int) -> tuple[float, int]:
    """The moves are written without branches, which a random event would mispredict."""
    old, new = np.empty((effort, 2), np.int64), np.empty((effort, 2), np.int64)
    old[0] = 1, 0
    count, value, steps = 1, 1.0, 0
    for level in levels:
        reached, parent = 0, rng.integers(0, count)
        for _ in range(effort):
            parent = parent + 1 if parent + 1 < count else 0
            first, second = old[parent]
            while 0 < first + second < level:
                u = rng.random()
                moves = (u >= 0.1) & (u < 0.55) & (first > 0)
                first, second = first + (u < 0.1) - moves, second + moves - ((u >= 0.55) & (second > 0))
                steps += 1
            new[reached] = first, second
            reached += first + second > 0
        if reached == 0:
            return 0.0, steps
        old, new, count, value = new, old, reached, value * reached / effort
    return value, steps


@numba.njit(nogil=True, fastmath=True)
def double_well(rng: np.random.Generator, levels: np.ndarray, effort: int) -> tuple[float, int]:
    old, new = np.empty((effort, 2)), np.empty((effort, 2))
    old[0] = -1.0, 0.0
    count, value, steps = 1, 1.0, 0
    for level in levels:
        reached, parent = 0, rng.integers(0, count)
        for _ in range(effort):
            parent = parent + 1 if parent + 1 < count else 0
            x, age = old[parent, 0], int(old[parent, 1])
            while x < level and age < 1000:
                x += 0.01 * (x - x * x * x) + 0.0008**0.5 * rng.standard_normal()
                age += 1
            steps += age - int(old[parent, 1])
            new[reached] = x, float(age)
            reached += x >= level
        if reached == 0:
            return 0.0, steps
        old, new, count, value = new, old, reached, value * reached / effort
    return value, steps
