"""`multilevel` in float64: its coverage, its time beside QMCPy's at equal error, and its cost."""

import contextlib
import math
import signal
import statistics
import warnings
from functools import partial

import jax
import numpy as np

import jaxvr
from benchmarks import harness
from benchmarks.level_problems import PROBLEMS, Stepped

GILES_STEPS = 1.355e7  # of his driver, on the Milstein call at an RMSE of 0.005
PEER_RUNS, PEER_SECONDS = 20, 12.0  # a peer that would take longer is run at a looser tolerance
TRIAL_SECONDS, MOST_PEERS = 4.0, 4  # the trial leaves out the methods that are far behind


@contextlib.contextmanager
def time_limit(seconds: float):
    def stop(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def solver(problem: Stepped):
    model = jax.jit(problem.model)
    return lambda atol, seed: jaxvr.multilevel(jax.random.key(seed), model, problem.inputs, atol=atol)


def rms(errors) -> float:
    return statistics.fmean(error**2 for error in errors) ** 0.5


def own_row(problem: Stepped, keys: int) -> tuple[list[str], float, float]:
    """Also the median seconds, and the error made."""
    solve = solver(problem)
    seconds, results = zip(
        *(harness.timed(partial(solve, problem.atol, seed)) for seed in range(keys)), strict=True
    )
    error, warm = rms(float(result) - problem.truth for result in results), statistics.median(seconds)
    covered = statistics.fmean(bool(r.low <= problem.truth <= r.high) for r in results)
    flagged = statistics.fmean(not result.ok for result in results)
    steps = statistics.median(float(result.levels.cost.sum()) for result in results)
    cells = [f"{problem.atol:g}", f"{error:.2g}", f"{covered:.1%}", f"{flagged:.1%}", f"{steps:.2g}"]
    return [*cells, f"{warm:.3f}", f"{seconds[0]:.1f}"], warm, error


def best_peer(name: str, problem: Stepped, error: float) -> tuple[str, float, float]:
    """Its name, its seconds at this error, and the error at which it was run.

    Its time is carried to equal error along 1/error, which flatters it: its true slope is steeper.
    """
    from benchmarks.peers.qmcpy_levels import solvers

    def runs(solve, rmse: float, seeds: range) -> tuple[float, float]:
        seconds, values = zip(*(harness.timed(partial(solve, rmse, seed)) for seed in seeds), strict=True)
        return statistics.median(seconds), rms(value - problem.truth for value in values)

    def trial(solve) -> tuple[float, float]:
        """A loosening at which it gives a finite answer in time, and its seconds there."""
        for loosening in (4, 16, 64):
            with contextlib.suppress(TimeoutError), time_limit(TRIAL_SECONDS):
                seconds, made = runs(solve, loosening * error, range(100, 102))
                if np.isfinite(made):
                    return loosening, seconds
        return np.inf, np.inf

    trials = {method: trial(solve) for method, solve in solvers(name).items()}
    finished = [method for method in trials if np.isfinite(trials[method][1])]
    found = [("none finished in time", np.nan, np.nan)]
    for method in sorted(finished, key=lambda method: math.prod(trials[method]))[:MOST_PEERS]:
        loosest, seconds = trials[method]
        loosening = min(max(loosest * (PEER_RUNS * seconds / PEER_SECONDS) ** 0.5, 1), loosest)
        seconds, made = runs(solvers(name)[method], loosening * error, range(PEER_RUNS))
        found.append((method, seconds * (made / error) ** (1 if made > error else 2), made))
    return min(found, key=lambda entry: np.nan_to_num(entry[1], nan=np.inf))


def slopes(keys: int) -> None:
    """One level needs steps that bring its bias to half the tolerance, and draws for the other half."""
    problem, rows = PROBLEMS["Milstein call"], []
    solve, tolerances = solver(problem), (1e-2, 1e-3, 1e-4)
    for atol in tolerances:
        results = [solve(atol, seed) for seed in range(keys)]
        last = results[0].levels
        steps = 2 * abs(float(last.mean[-1] * last.label[-1])) / atol
        plain = float(
            results[0].variance_ratio * results[0].stderr ** 2 * last.cost.sum() / (1.5 * last.label[-1])
        )
        cost = statistics.median(float(result.levels.cost.sum()) for result in results)
        rows.append((atol, cost, steps * plain * (2 * 1.96 / atol) ** 2, harness.peak_megabytes()))
    fit = lambda column: f"{-np.polyfit(np.log(tolerances), np.log([row[column] for row in rows]), 1)[0]:.2f}"
    harness.print_table(
        f"Steps against tolerance, Milstein call (Giles' driver took {GILES_STEPS:.4g} at an RMSE of 0.005)",
        ["tolerance", "multilevel", "one level, computed", "peak MB so far"],
        [*([f"{number:.3g}" for number in row] for row in rows), ("slope", fit(1), fit(2), "")],
    )


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--slopes", action="store_true", help="only the steps against the tolerance")
    options = parser.parse_args()
    harness.use_device(options.device)
    warnings.simplefilter("ignore", jaxvr.StatusWarning)

    def row(name: str) -> list[str]:
        cells, seconds, error = own_row(PROBLEMS[name], options.keys)
        if options.no_peers:
            return [name, *cells, "", "", ""]
        method, theirs, made = best_peer(name, PROBLEMS[name], error)
        return [name, *cells, method, f"{made:.2g}", f"{theirs / seconds:.1f}×"]

    if options.slopes:
        slopes(min(options.keys, 5))
        return
    header = ["problem", "atol", "RMSE", "covered", "flagged", "steps", "seconds", "first call"]
    header += ["QMCPy's best", "run to an RMSE of", "its time over jaxvr's"]
    harness.print_table(f"multilevel over {options.keys} keys", header, map(row, options.only))
    if len(options.only) == len(PROBLEMS):  # in its own process, whose peak memory no peer has raised
        flags = ("--slopes", "--keys", str(options.keys), "--device", options.device)
        print(harness.in_fresh_process("benchmarks.levels", *flags)[1])


if __name__ == "__main__":
    main()
