"""OpenTURNS' subset sampling, cross-entropy method and NAIS, each held to a budget of calls.

Each takes a number of draws for every level, and as many levels as it needs. So short trials, which are not
charged, choose the best quantile and count its levels, and the budget is divided among those.
"""

import math
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import openturns as ot
from scipy.special import log_ndtr, ndtr, ndtri

from benchmarks.rare_problems import RareProblem
from jaxvr import dist

_BLOCK = 20
_MOST_LEVELS = 30
_TRIALS, _MOST_TRIAL_DRAWS = 5, 1000  # for each quantile


class Method(NamedTuple):
    build: Callable[[Any, float], Any]
    quantiles: tuple[float, ...]  # the default, those of the documentation's examples, and the usual 0.1


METHODS = {
    "subset sampling": Method(lambda event, share: ot.SubsetSampling(event, 2.0, share), (0.1,)),
    "cross-entropy": Method(ot.StandardSpaceCrossEntropyImportanceSampling, (0.1, 0.25, 0.3)),
    "NAIS": Method(ot.NAIS, (0.1, 0.25)),
}


class Run(NamedTuple):
    value: float
    low: float
    high: float
    calls: int
    seconds: float


def study(problem: RareProblem, method: Method, calls: int, runs: int) -> list[Run]:
    ot.Log.Show(ot.Log.NONE)
    draws = min(calls // 4, _MOST_TRIAL_DRAWS)
    trials = {
        quantile: [_solve(problem, method, quantile, draws, runs + seed) for seed in range(_TRIALS)]
        for quantile in method.quantiles
    }
    cost = lambda run: (run.value - problem.truth) ** 2 * run.calls
    best = min(trials, key=lambda quantile: statistics.fmean(map(cost, trials[quantile])))
    draws = round(draws * calls / statistics.median(run.calls for run in trials[best]))
    return [_solve(problem, method, best, draws, seed) for seed in range(runs)]


def _solve(problem: RareProblem, method: Method, quantile: float, draws: int, seed: int) -> Run:
    """A run that breaks down, or never reaches the event, gives zero."""
    (dim, to_inputs), calls = _from_normals(problem.inputs), 0

    def scores(points: ot.Sample) -> np.ndarray:
        nonlocal calls
        calls += len(points)
        if calls > _MOST_LEVELS * draws:
            raise RuntimeError("The levels do not reach the event.")
        return problem.score(to_inputs(np.asarray(points)).T, np)[:, None]

    score = ot.CompositeRandomVector(
        ot.PythonFunction(dim, 1, func_sample=scores), ot.RandomVector(ot.Normal(dim))
    )
    algorithm = method.build(ot.ThresholdEvent(score, ot.Greater(), 0.0), quantile)
    algorithm.setBlockSize(_BLOCK)
    algorithm.setMaximumOuterSampling(math.ceil(draws / _BLOCK))
    algorithm.setMaximumCoefficientOfVariation(0.0)  # the default may stop a level at 10%
    ot.RandomGenerator.SetSeed(seed)
    start = time.perf_counter()
    try:
        algorithm.run()
    except (RuntimeError, TypeError):  # OpenTURNS raises its own errors as either
        return Run(0.0, 0.0, 0.0, calls, time.perf_counter() - start)
    seconds, result = time.perf_counter() - start, algorithm.getResult()
    value, reach = result.getProbabilityEstimate(), ndtri(0.975) * result.getStandardDeviation()
    return Run(value, value - reach, value + reach, calls, seconds)


def _from_normals(inputs: Any) -> tuple[int, Callable[[np.ndarray], np.ndarray]]:
    """The dimension, and the inputs for rows of standard normals. NAIS refuses bounded inputs."""
    if isinstance(inputs, int):
        return inputs, lambda z: z
    if isinstance(inputs, dist.GaussianCopula):
        return inputs.shape[0], _through_copula(inputs)
    if isinstance(inputs, dist.Normal):
        loc, scale = np.asarray(inputs.loc), np.asarray(inputs.scale)
        return len(loc), lambda z: loc + scale * z
    rate = float(inputs.rate)
    return inputs.shape[0], lambda z: -log_ndtr(-z) / rate


def _through_copula(copula: dist.GaussianCopula) -> Callable[[np.ndarray], np.ndarray]:
    def value(marginal: Any, z: np.ndarray) -> np.ndarray:
        if isinstance(marginal, dist.Uniform):
            return marginal.low + (marginal.high - marginal.low) * ndtr(z)
        if isinstance(marginal, dist.LogNormal):
            return np.exp(marginal.mu + marginal.sigma * z)
        return marginal.loc + marginal.scale * z

    factor = np.linalg.cholesky(copula.correlation)
    return lambda z: np.transpose(list(map(value, copula.marginals, factor @ z.T)))
