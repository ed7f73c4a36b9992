"""`probability` at its default settings, and at 5,000 calls beside OpenTURNS at as many."""

import statistics
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import jaxvr
from benchmarks import harness
from benchmarks.rare_problems import MANY_INPUTS, OTHER_SHAPES, STANDARD, RareProblem, dependent

KEYS, QUICK_KEYS = 100, 5
PEER_CALLS, PEER_RUNS = 5_000, 20  # NAIS takes a time that grows as the square of its calls


class Record(NamedTuple):
    """One method's runs on one problem."""

    runs: int
    calls: float
    rmse: float  # relative
    covered: float
    ok_and_wrong: float
    flagged: float
    seconds: float

    @staticmethod
    def of(truth: float, rows: list[tuple[float, ...]]) -> "Record":
        value, low, high, calls, seconds, ok = np.array(rows, float).T
        covers, rmse = (low <= truth) & (truth <= high), np.sqrt(np.mean((value / truth - 1) ** 2))
        shares = covers.mean(), np.mean(ok * ~covers), 1 - ok.mean()
        return Record(len(rows), calls.mean(), rmse, *shares, np.median(seconds))

    def cells(self) -> list[str]:
        shares = (f"{share:.1%}" for share in (self.covered, self.ok_and_wrong, self.flagged))
        return [f"{self.runs}", f"{self.calls:,.0f}", f"{self.rmse:.2%}", *shares, f"{self.seconds:.3f}"]


COLUMNS = ["runs", "calls", "relative RMSE", "coverage", "ok and wrong", "flagged", "seconds a run"]


def ours(
    problem: RareProblem, keys: int, calls: int | None = None, model: Any = None
) -> tuple[Record, float]:
    """Also the seconds of the first run, which compiles."""

    score = model or jax.jit(problem.score)

    def row(seed: int) -> tuple[float, ...]:
        key = jax.random.key(seed)
        seconds, result = harness.timed(lambda: jaxvr.probability(key, score, problem.inputs, calls))
        return result.value, result.low, result.high, result.n, seconds, result.ok

    with warnings.catch_warnings(action="ignore", category=jaxvr.StatusWarning):
        rows = [row(seed) for seed in range(keys)]
    return Record.of(problem.truth, rows), rows[0][4]


def best_peer(problem: RareProblem, calls: int, runs: int) -> tuple[str, Record]:
    from benchmarks.peers.openturns_rare import METHODS, study

    studies = {name: study(problem, method, calls, runs) for name, method in METHODS.items()}
    records = {
        name: Record.of(problem.truth, [(*run, True) for run in done]) for name, done in studies.items()
    }
    return min(records.items(), key=lambda entry: entry[1].rmse)


def alone(problems: dict[str, RareProblem], keys: int, precision: str) -> dict[str, Record]:
    records = {}

    def rows():
        for name, problem in problems.items():
            records[name], first = ours(problem, keys)
            yield name, f"{problem.truth:.3e}", *records[name].cells(), f"{first:.1f}"

    header = ["problem", "truth", *COLUMNS, "first run (s)"]
    harness.print_table(f"jaxvr.probability, {precision}", header, rows())
    return records


def against_peers(
    title: str, problems: dict[str, RareProblem], calls: int, runs: int, is_external: bool
) -> None:
    ratios = []

    def rows():
        for name, problem in problems.items():
            in_numpy = lambda x, score=problem.score: score(
                np.transpose(x) if isinstance(x, np.ndarray) else x, np
            )
            own = ours(
                problem, runs, calls, jaxvr.External(in_numpy, vectorized=True) if is_external else None
            )[0]
            method, best = best_peer(problem, calls, runs)
            ratios.append(best.rmse / own.rmse)
            yield name, *own.cells(), method, f"{best.calls:,.0f}", f"{best.rmse:.2%}", f"{ratios[-1]:.1f}×"

    harness.print_table(
        title, ["problem", *COLUMNS, "OpenTURNS' best", "its calls", "its RMSE", "ratio"], rows()
    )
    print(f"\nThe median ratio is {statistics.median(ratios):.1f}×.")


def orthants() -> None:
    """SciPy's own routine, which is made for them."""

    def row(name: str, cov: np.ndarray) -> list[str]:
        run = lambda seed: stats.multivariate_normal(cov=cov, seed=seed, maxpts=50_000).cdf(
            np.zeros(len(cov))
        )
        seconds, values = zip(*(harness.timed(partial(run, seed)) for seed in range(5)), strict=True)
        rmse = np.sqrt(np.mean((np.array(values) / MANY_INPUTS[name].truth - 1) ** 2))
        return [name, f"{rmse:.2%}", f"{np.median(seconds):.3f}"]

    rows = [row("orthant of 25", np.eye(25)), row("orthant of 100, correlated", (np.eye(100) + 1) / 2)]
    harness.print_table(
        "scipy.stats.multivariate_normal.cdf, 50,000 points, 5 runs",
        ["problem", "relative RMSE", "seconds"],
        rows,
    )


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="one problem, few keys, to check that it runs")
    parser.add_argument("--shapes", action="store_true", help="the other shapes instead, with no peers")
    parser.add_argument("--many", action="store_true", help="portfolios, orthants and systems instead")
    parser.add_argument("--keys", type=int, default=KEYS)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--float64", action="store_true", help="run jaxvr in float64, not JAX's default")
    options = parser.parse_args()
    harness.use_device(options.device, x64=options.float64)
    systems = {name: OTHER_SHAPES[name] for name in ("defaults", "parallel of 5")}
    problems = (
        OTHER_SHAPES if options.shapes else MANY_INPUTS | systems if options.many else STANDARD | dependent()
    )
    keys, runs = (QUICK_KEYS, QUICK_KEYS) if options.quick else (options.keys, PEER_RUNS)
    problems = dict(list(problems.items())[: 1 if options.quick else None])
    alone(problems, keys, "float64" if options.float64 else "float32")
    if options.no_peers:
        return
    if options.many:
        orthants()
        few = {name: problem for name, problem in problems.items() if problem.inputs in (5, 12, 25)}
        against_peers(f"At {PEER_CALLS * 4:,} calls", few, PEER_CALLS * 4, runs, False)
    elif not options.shapes:
        named = {name: problem for name, problem in problems.items() if name in STANDARD}
        against_peers(f"At {PEER_CALLS:,} calls", named, PEER_CALLS, runs, False)


if __name__ == "__main__":
    main()
