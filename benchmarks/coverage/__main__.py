"""The main coverage table. It exits with an error if any cell fails."""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks import harness
from benchmarks.coverage.cells import Cell, method_cells
from benchmarks.coverage.methods import METHODS

PRECISIONS = ("float32", "float64")


def _row(name: str, own: list[Cell]) -> list[object]:
    ordinary = [cell for cell in own if cell.problem.is_ordinary]
    ordinary = ordinary or own
    covered = [cell.covered for cell in ordinary]
    return [
        name,
        len(own),
        f"{max(cell.wrong for cell in own):.1%}",
        f"{max(cell.flagged for cell in ordinary):.1%}",
        f"{min(covered):.1%} to {max(covered):.1%}",
        sum(bool(cell.faults()) for cell in own),
    ]


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=250)
    parser.add_argument("--only", nargs="+", default=[""], help="methods whose names start with these")
    parser.add_argument("--precision", nargs="+", default=PRECISIONS, choices=PRECISIONS)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    chosen = [index for index, method in enumerate(METHODS) if method.name.startswith(tuple(options.only))]
    # A process for each job, since JAX can keep a NumPy constant in the precision that first used it.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.processes, context, max_tasks_per_child=1) as pool:
        jobs = [
            pool.submit(method_cells, index, precision, options.keys, options.device)
            for index in chosen
            for precision in options.precision[: 1 if METHODS[index].is_direct else None]
        ]
        table = [cell for job in jobs for cell in job.result()]
    names = [METHODS[index].name for index in chosen]
    harness.print_table(
        f"95% intervals, {options.keys:,} keys a cell",
        [
            "method",
            "cells",
            "most ok and wrong",
            "most flagged (ordinary)",
            "coverage (ordinary)",
            "cells failed",
        ],
        [_row(name, [cell for cell in table if cell.method == name]) for name in names],
    )
    return int(any(cell.faults() for cell in table))


if __name__ == "__main__":
    sys.exit(main())
