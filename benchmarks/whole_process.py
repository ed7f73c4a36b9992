"""From starting Python to one answer at the tolerance, imports and compilation included.

Libraries are imported inside functions, so that each fresh process loads only its own.
"""

import argparse
import compileall
import json
import math
import statistics
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

from benchmarks import harness

OURS = "jaxvr.auto_estimate"
NAMES = ("asian-100", "asian-140")
STAGES = ("import", "first call", "second call")


def run_ours(name: str, rtol: float, seed: int, device: str) -> dict[str, float]:
    start = time.perf_counter()
    import jax

    import jaxvr
    from benchmarks.problems import PROBLEMS

    harness.use_device(device)
    problem, imported = PROBLEMS[name], time.perf_counter() - start

    def run(seed: int) -> jaxvr.Estimate:
        key = jax.random.key(seed)
        return jaxvr.auto_estimate(key, problem.f, problem.inputs, args=problem.args, rtol=rtol)

    first, result = harness.timed(partial(run, seed))
    second, _ = harness.timed(partial(run, seed + 1000))
    stages = dict(zip(STAGES, (imported, first, second), strict=True))
    return stages | {"value": float(result.check().value), "reached": True}


def run_peer(solver: str, strike: float, rtol: float, seed: int) -> dict[str, float]:
    from benchmarks.peers import roster, terms

    return roster.solvers(terms.Asian(strike), cap=math.inf)[solver](rtol, seed)._asdict()


def launch(**job: object) -> dict[str, float]:
    seconds, printed = harness.in_fresh_process("benchmarks.whole_process", "--job", json.dumps(job))
    report = json.loads(printed.splitlines()[-1])
    # The second call is made only to be reported apart.
    return report | {"whole": seconds - report.get("second call", 0)}


def compare(name: str, device: str, quick: bool) -> None:
    from benchmarks.peers import roster
    from benchmarks.problems import PROBLEMS

    problem, reports = PROBLEMS[name], defaultdict(list)
    rtol = problem.rtol * (30 if quick else 1)
    for seed in range(1 if quick else 3):
        reports[OURS].append(launch(name=name, rtol=rtol, seed=seed, device=device))
        for solver in roster.solvers(problem.terms, cap=math.inf):
            reports[solver].append(launch(solver=solver, strike=problem.terms.strike, rtol=rtol, seed=seed))

    def median(solver: str, field: str) -> float:
        return statistics.median(report[field] for report in reports[solver])

    def row(solver: str) -> list[str]:
        bound = "" if all(report["reached"] for report in reports[solver]) else "> "
        seconds = median(solver, "whole")
        error = max(abs(report["value"] / problem.truth - 1) for report in reports[solver]) / rtol
        return [
            solver,
            f"{bound}{seconds:.2f}",
            f"{bound}{seconds / median(OURS, 'whole'):.2f}",
            f"{error:.2f}",
        ]

    header = ["solver", "seconds", "time ÷ jaxvr's", "largest error ÷ tolerance"]
    harness.print_table(f"{name}, tolerance {rtol:.0e}: whole process", header, map(row, reports))
    split = [f"{median(OURS, stage):.3f}" for stage in STAGES]
    harness.print_table(f"{name}: jaxvr's seconds by stage", STAGES, [split])


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="loose tolerances, to check that it runs")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if job := options.job:
        print(json.dumps(run_peer(**job) if "solver" in job else run_ours(**job)))
        return
    for folder in ("jaxvr", "benchmarks"):  # as pip did for the peers, even where Python writes no bytecode
        compileall.compile_dir(Path(__file__).parents[1] / folder, quiet=1)
    for name in NAMES:
        compare(name, options.device, options.quick)


if __name__ == "__main__":
    main()
