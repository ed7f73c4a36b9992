"""First passages: the time to a relative error of 10%, against splitting and plain Monte Carlo in Numba.

Each method runs with about the calls that 10% takes, so jaxvr's pilot counts in full, and its time is then
scaled by the square of its error over the keys. Numba is given its levels, and runs on two threads.
jaxvr runs on one, so processor time is shown too. Compiling is left out.
"""

import time
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np

import jaxvr
from benchmarks import harness
from benchmarks.passage_problems import PROBLEMS
from benchmarks.peers import numba_splitting as peer

GOAL = 0.1
# The peer's loop, its levels and its paths a stage; then jaxvr's calls.
CASES = {
    "tandem queue, 10": (peer.tandem, np.arange(2, 11), 2_400, 250_000),
    "tandem queue, 25": (peer.tandem, np.arange(2, 26), 14_000, 4_000_000),
    "double well": (peer.double_well, np.array(peer.WELL_LEVELS), 1_400, 4_000_000),
}
_PLAIN_PATHS = 20_000


def measured(run: Callable[[int], tuple[float, int]], keys: int) -> tuple[np.ndarray, np.ndarray]:
    """The values; and the calls, seconds and processor seconds of a run."""
    run(keys)
    before = time.process_time()
    seconds, results = harness.timed(lambda: [run(seed) for seed in range(keys)])
    values, calls = np.array(results, float).T
    return values, np.array([calls.sum(), seconds, time.process_time() - before]) / keys


def rows(name: str, keys: int) -> Iterator[list[str]]:
    passage, (loop, levels, effort, n) = PROBLEMS[name](), CASES[name]
    jitted = jax.jit(lambda seed: passage.run(jax.random.key(seed), n))

    def under_jit(seed: int) -> tuple[float, int]:
        result = jitted(seed)
        return float(result.value), int(result.n)

    def row(method: str, costs: np.ndarray, error: float) -> list[str]:
        calls, seconds, processor = costs * (error / GOAL) ** 2
        return [name, method, f"{calls:.1e}", f"{seconds:.2g}", f"{processor:.2g}"]

    error_of = lambda values: np.sqrt(np.mean((values / passage.truth - 1) ** 2))
    values, costs = measured(under_jit, keys)
    yield row("`first_passage` under `jit`", costs, error_of(values))
    values, costs = measured(lambda seed: peer.split(loop, levels, effort, seed), keys)
    yield row("Numba splitting", costs, error_of(values))
    _, costs = measured(lambda seed: peer.split(loop, levels[-1:], _PLAIN_PATHS, seed), 2)
    yield row("Numba, plain (from its variance)", costs, np.sqrt((1 / passage.truth - 1) / _PLAIN_PATHS))


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=100, help="100 give each time to about 14%%")
    options = parser.parse_args()
    harness.use_device(options.device, x64=False)
    with warnings.catch_warnings(action="ignore", category=jaxvr.StatusWarning):
        harness.print_table(
            f"Time to a relative error of {GOAL:.0%}, over {options.keys} keys",
            ["problem", "method", "steps", "seconds", "processor seconds"],
            (row for name in CASES for row in rows(name, options.keys)),
        )


if __name__ == "__main__":
    main()
