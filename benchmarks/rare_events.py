"""`probability` at its default settings, beside OpenTURNS at the same number of calls."""

import statistics
import warnings
from typing import NamedTuple

import jax
import numpy as np

import jaxvr
from benchmarks import harness
from benchmarks.rare_problems import OTHER_SHAPES, STANDARD, RareProblem

CALLS, KEYS, PEER_RUNS, QUICK_KEYS = 50_000, 200, 50, 5
PEER_SECONDS = {"subset sampling": 1.5, "cross-entropy": 5.0, "NAIS": 6.0}  # for each problem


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


def ours(problem: RareProblem, keys: int) -> tuple[Record, float]:
    """Also the seconds of the first run, which compiles."""

    def row(seed: int) -> tuple[float, ...]:
        key = jax.random.key(seed)
        seconds, result = harness.timed(lambda: jaxvr.probability(key, problem.score, problem.inputs))
        return result.value, result.low, result.high, result.n, seconds, result.ok

    with warnings.catch_warnings(action="ignore", category=jaxvr.StatusWarning):
        rows = [row(seed) for seed in range(keys)]
    return Record.of(problem.truth, rows), rows[0][4]


def peers(problem: RareProblem, own: Record, runs: int, patience: float) -> dict[str, Record]:
    from benchmarks.peers.openturns_rare import METHODS, study

    def record(name: str, patience: float) -> Record:
        done = study(problem, METHODS[name], CALLS, runs, patience * PEER_SECONDS[name])
        return Record.of(problem.truth, [(*run, True) for run in done])

    records = {name: record(name, patience) for name in METHODS}
    # The RMSE of a few runs is too noisy to settle a close contest.
    best = min(records, key=lambda name: records[name].rmse)
    if records[best].rmse < 1.5 * own.rmse and records[best].runs < runs:
        records[best] = record(best, 4 * patience)
    return records


def alone(problems: dict[str, RareProblem], keys: int, precision: str) -> dict[str, Record]:
    records = {}

    def rows():
        for name, problem in problems.items():
            records[name], first = ours(problem, keys)
            yield name, f"{problem.truth:.3e}", *records[name].cells(), f"{first:.1f}"

    header = ["problem", "truth", *COLUMNS, "first run (s)"]
    harness.print_table(f"jaxvr.probability, {precision}", header, rows())
    return records


def against_peers(records: dict[str, Record], runs: int, patience: float) -> None:
    theirs = {name: peers(STANDARD[name], own, runs, patience) for name, own in records.items()}
    harness.print_table(
        "OpenTURNS (a run that would be too slow gets fewer calls; see --patience)",
        ["problem", "method", *COLUMNS],
        ((name, method, *record.cells()) for name in theirs for method, record in theirs[name].items()),
    )
    rows, ratios = [], []
    for name, own in records.items():
        method, best = min(theirs[name].items(), key=lambda item: item[1].rmse)
        ratios.append(best.rmse / own.rmse)
        rows.append((name, f"{own.rmse:.2%}", method, f"{best.rmse:.2%}", f"{ratios[-1]:.1f}×"))
    harness.print_table(
        "Relative RMSE against the best peer (targets: 2% at most; above 1× on each, and 3× at the median)",
        ["problem", "jaxvr", "best peer", "its RMSE", "ratio"],
        [*rows, ("median", "", "", "", f"{statistics.median(ratios):.1f}×")],
    )


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="one problem, few keys, to check that it runs")
    parser.add_argument("--shapes", action="store_true", help="the other shapes instead, with no peers")
    parser.add_argument("--float64", action="store_true", help="run jaxvr in float64, not JAX's default")
    parser.add_argument("--patience", type=float, default=1.0, help="multiplies the peers' time and runs")
    options = parser.parse_args()
    harness.use_device(options.device, x64=options.float64)
    problems, keys, patience = OTHER_SHAPES if options.shapes else STANDARD, KEYS, options.patience
    if options.quick:
        problems, keys, patience = dict(list(problems.items())[:1]), QUICK_KEYS, patience / 10
    records = alone(problems, keys, "float64" if options.float64 else "float32")
    if not options.shapes:
        against_peers(records, min(keys, round(PEER_RUNS * options.patience)), patience)


if __name__ == "__main__":
    main()
