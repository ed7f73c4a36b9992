"""Whether tuning pays for itself on models of real size, and what a rotation costs. In float32.

Efficiency is 1 / (variance × warm time), pilot included, for the median output. The reference is the better
of untuned Sobol points and Sobol points with an expert's rotation. The runs take turns.
"""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxvr
from benchmarks import harness
from benchmarks.real_problems import OTHER_FIELDS, REAL_PROBLEMS, RealProblem, long_asian

POWERS = (16, 19)  # of two, in calls
Job = Callable[[jax.Array], jaxvr.Estimate]


class Runs(NamedTuple):
    first: float  # seconds, with compiling
    seconds: float  # the median, after that
    variances: np.ndarray  # the mean for each output


def in_turn(jobs: dict[str, Job], keys: int) -> dict[str, Runs]:
    """Run each job on one key to compile it, and then on so many more."""
    timings = {name: [] for name in jobs}
    for seed in range(keys + 1):
        for name, job in jobs.items():
            timings[name].append(harness.timed(partial(job, jax.random.key(seed))))
    return {
        name: Runs(
            first=runs[0][0],
            seconds=statistics.median(seconds for seconds, _ in runs[1:]),
            variances=np.mean([np.asarray(result.stderr, float).ravel() ** 2 for _, result in runs], axis=0),
        )
        for name, runs in timings.items()
    }


def contest(problem: RealProblem, calls: int, keys: int) -> dict[str, Runs]:
    given = {"f": jax.jit(problem.f), "inputs": problem.inputs, "n": calls}
    jobs = {
        "ours": partial(jaxvr.auto_estimate, **given),
        "plain": partial(jaxvr.estimate, sampler=jaxvr.Sobol(), **given),
        "expert": partial(jaxvr.estimate, sampler=jaxvr.Sobol(problem.rotation()), **given),
    }
    return in_turn(jobs, keys)


def efficiency(ours: Runs, theirs: Runs) -> float:
    """Return our efficiency over theirs."""
    varies = ours.variances > 0
    return np.median(theirs.variances[varies] / ours.variances[varies]) * theirs.seconds / ours.seconds


def efficiencies(problems: dict[str, RealProblem], keys: int) -> Iterator[list[str]]:
    figures = {power: [] for power in POWERS}
    for name, problem in problems.items():
        firsts = []
        for power in POWERS:
            runs = contest(problem, 2**power, keys)
            over_plain = efficiency(runs["ours"], runs["plain"])
            figures[power].append(min(over_plain, efficiency(runs["ours"], runs["expert"])))
            firsts.append(runs["ours"].first)
        shape = " × ".join(map(str, problem.inputs))
        ratios = [f"{ratio:.2g}" for ratio in (*(column[-1] for column in figures.values()), over_plain)]
        times = [f"{seconds:.2g}" for seconds in (runs["ours"].seconds, runs["expert"].seconds, firsts[0])]
        yield [name, shape, str(len(runs["ours"].variances)), *ratios, *times]
    means = [f"{statistics.geometric_mean(column):.2g}" for column in figures.values()]
    yield ["geometric mean", "", "", *means, "", "", "", ""]


def rotations(keys: int) -> Iterator[list[str]]:
    components = jaxvr.principal_components(252)
    matrices = {
        "none": None,
        "brownian_bridge(252)": jaxvr.brownian_bridge(252),
        "principal_components(252)[:, :16]": components[:, :16],
        "principal_components(252)": components,
        "principal_components(504), which is dense": jaxvr.principal_components(504),
    }
    estimate = partial(jaxvr.estimate, f=jax.jit(long_asian), inputs=(252, 2), n=2**19)
    jobs = {name: partial(estimate, sampler=jaxvr.Sobol(matrix)) for name, matrix in matrices.items()}
    runs = in_turn(jobs, keys)
    for name, run in runs.items():
        gain = runs["none"].variances[0] / run.variances[0]
        yield [name, f"{run.seconds:.2g}", f"{run.seconds / runs['none'].seconds:.2g}", f"{gain:.2g}"]


def growth() -> Iterator[list[str]]:
    score = jax.jit(lambda z: z.sum() / len(z) ** 0.5)
    for dim in (500, 5_000, 50_000):
        jaxvr.probability(jax.random.key(0), score, dim, 5000, threshold=4.0)
        start = time.process_time()
        jaxvr.probability(jax.random.key(1), score, dim, 5000, threshold=4.0)
        yield [f"{dim:,}", f"{time.process_time() - start:.2g}"]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=16)
    parser.add_argument("--headline", action="store_true", help="only the first five models")
    options = parser.parse_args()
    harness.use_device(options.device, x64=False)
    warnings.simplefilter("ignore", jaxvr.StatusWarning)
    header = ["model", "inputs", "outputs", "2¹⁶ calls", "2¹⁹ calls", "over plain Sobol points"]
    header += ["seconds", "the expert's", "first call"]
    harness.print_table("Efficiency over the reference's", header, efficiencies(REAL_PROBLEMS, options.keys))
    if options.headline:
        return
    harness.print_table("The same, in other fields", header, efficiencies(OTHER_FIELDS, options.keys))
    header = ["rotation", "seconds", "over those with none", "variance ratio"]
    harness.print_table("Rotations of 252 × 2 inputs", header, rotations(options.keys // 2))
    harness.print_table("probability at 5,000 calls", ["inputs", "CPU seconds"], growth())


if __name__ == "__main__":
    main()
