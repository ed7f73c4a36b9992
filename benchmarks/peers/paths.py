"""Ways to turn rows of standard normals into rows of Brownian motion at equally spaced dates."""

from collections.abc import Callable

import numpy as np

from benchmarks.peers.terms import MATURITY

Rows = Callable[[np.ndarray], np.ndarray]
LARGEST_DENSE_BRIDGE = 256  # up to here, one matrix product is faster than filling in level by level


def principal_factor(covariance: np.ndarray) -> np.ndarray:
    """The matrix A for which `z @ A` has this covariance, with the largest component first."""
    values, vectors = np.linalg.eigh(covariance)
    return np.ascontiguousarray((vectors * np.sqrt(values)).T[::-1])


def grid(dates: int) -> np.ndarray:
    return MATURITY * np.arange(1, dates + 1) / dates


def principal_path(dates: int, vol: float = 1.0) -> Rows:
    times = vol**2 * grid(dates)
    factor = principal_factor(np.minimum.outer(times, times))
    return lambda z: z @ factor


def bridge_path(dates: int, vol: float = 1.0) -> Rows:
    by_levels = _bridge(vol**2 * grid(dates))
    if dates > LARGEST_DENSE_BRIDGE:
        return by_levels
    factor = by_levels(np.eye(dates))
    return lambda z: z @ factor


def _bridge(times: np.ndarray) -> Rows:
    t = np.append(0, times)[:, None]
    levels, known = [], np.array([0, len(times)])
    while (is_open := np.diff(known) > 1).any():
        left, right = known[:-1][is_open], known[1:][is_open]
        middle = (left + right) // 2
        share = (t[middle] - t[left]) / (t[right] - t[left])
        deviation = np.sqrt(share * (t[right] - t[middle]))
        levels.append((len(known) - 1, left, middle, right, share, deviation))
        known = np.union1d(known, middle)

    def build(z: np.ndarray) -> np.ndarray:
        z = z.T
        w = np.empty((len(t), z.shape[1]))
        w[0], w[-1] = 0, np.sqrt(t[-1]) * z[0]
        for used, left, middle, right, share, deviation in levels:
            w[middle] = (1 - share) * w[left] + share * w[right] + deviation * z[used : used + len(middle)]
        return w[1:].T

    return build
