"""Randomised quasi-Monte Carlo by hand: SciPy's scrambled Sobol points, doubled until a t interval fits."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.special import ndtri, stdtrit
from scipy.stats import qmc

from benchmarks.peers.integrands import Integrand
from benchmarks.peers.outcome import Outcome

SCRAMBLES = 16


def solve(integrand: Integrand, rtol: float, seed: int, cap: float, threads: int = 1) -> Outcome:
    """Run to a 95% relative half-width of `rtol`, or to the first doubling that ends after `cap` seconds."""
    deadline = time.perf_counter() + cap
    for value, stderr, calls in doublings(integrand, seed, threads):
        reached = stdtrit(SCRAMBLES - 1, 0.975) * stderr <= rtol * abs(value)
        if reached or time.perf_counter() > deadline:
            return Outcome(value, calls, bool(reached))
    raise AssertionError("doublings never ends")


def doublings(integrand: Integrand, seed: int, threads: int = 1) -> Iterator[tuple[float, float, int]]:
    """The value, its standard error and the calls so far, each time the points double. None is discarded."""
    # In thousands of dimensions, scrambling the default 30 bits would take as long as the run.
    sobol = partial(qmc.Sobol, integrand.dim, bits=30 if integrand.dim < 1000 else 20)
    engines = [sobol(rng=rng) for rng in np.random.default_rng(seed).spawn(SCRAMBLES)]
    with ThreadPoolExecutor(threads) as pool:

        def extend(chunks: int) -> np.ndarray:
            work = partial(_chunk_means, integrand, chunks)
            return np.array(list(pool.map(work, engines) if threads > 1 else map(work, engines)))

        means = extend(1)
        while True:
            values = controlled(means).mean(axis=1)
            yield values.mean(), values.std(ddof=1) / SCRAMBLES**0.5, means[..., 0].size * integrand.chunk
            means = np.concatenate([means, extend(means.shape[1])], axis=1)


def timed_scramble(integrand: Integrand, seed: int, chunks: int) -> tuple[float, np.ndarray]:
    """The seconds of one scramble without its set-up, and the means of its chunks."""
    engine = qmc.Sobol(integrand.dim, bits=30 if integrand.dim < 1000 else 20, rng=seed)
    start = time.perf_counter()
    means = np.array(_chunk_means(integrand, chunks, engine))
    return time.perf_counter() - start, means


def _chunk_means(integrand: Integrand, chunks: int, engine: qmc.Sobol) -> list[np.ndarray]:
    def mean(u: np.ndarray) -> np.ndarray:
        u += 0.5 / 2**engine.bits  # to the middle of its cell, since 0 would give an infinite normal
        return integrand.evaluate(ndtri(u, out=u)).mean(axis=1)

    return [mean(engine.random(integrand.chunk)) for _ in range(chunks)]


def controlled(means: np.ndarray) -> np.ndarray:
    """Each chunk is a net, so a fit on chunk means aims at Sobol's error and not at plain Monte Carlo's."""
    payoff, controls = means[..., 0], means[..., 1:]
    centred = (means - means.mean(axis=(0, 1))).reshape(payoff.size, -1)
    return payoff - controls @ np.linalg.lstsq(centred[:, 1:], centred[:, 0], rcond=None)[0]
