"""Peaked integrands on the unit cube, at equal calls, against vegas (Lepage, 2021)."""

import warnings

import jax
import numpy as np
import vegas

import jaxvr
from benchmarks import harness
from benchmarks.tuner_problems import PEAKS, Integral

CALLS, TRAINING_ROUNDS, ROUNDS = 2**16, 8, 4


def by_vegas(problem: Integral, seed: int) -> float:
    """It trains on a third of the calls, and those are discarded, as its manual advises."""
    cube = [[0, 1]] * problem.inputs.shape[0]
    integrator = vegas.Integrator(cube, ran_array_generator=np.random.default_rng(seed).random)
    integrand = vegas.rbatchintegrand(lambda x: problem.f(x, np))
    integrator(integrand, nitn=TRAINING_ROUNDS, neval=CALLS // 3 // TRAINING_ROUNDS)
    return integrator(integrand, nitn=ROUNDS, neval=2 * CALLS // 3 // ROUNDS).mean


def by_jaxvr(problem: Integral, seed: int) -> float:
    return float(jaxvr.auto_estimate(jax.random.key(seed), problem.f, problem.inputs, CALLS))


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=20)
    options = parser.parse_args()
    harness.use_device(options.device)
    warnings.simplefilter("ignore", jaxvr.StatusWarning)
    rows = []
    for name, problem in PEAKS.items():
        errors, times = [], []
        for method in (by_jaxvr, by_vegas):
            runs = [harness.timed(lambda: method(problem, seed)) for seed in range(options.keys)]  # noqa: B023
            seconds, values = np.transpose(runs)
            errors.append(np.sqrt(np.mean((values / problem.truth - 1) ** 2)))
            times.append((seconds[0], np.median(seconds[1:])))
        ratios = (f"{ours / theirs:.0f}" for ours, theirs in zip(*times, strict=True))
        rows.append([name, *(f"{error:.1e}" for error in errors), *ratios])
    header = ["integrand", "jaxvr's error", "vegas's error", "first call ÷ vegas's", "warm ÷ vegas's"]
    harness.print_table(f"Relative error at {CALLS:,} calls, over {options.keys} keys", header, rows)


if __name__ == "__main__":
    main()
