"""The coverage table of `first_passage`, in float32. It exits with an error if any cell fails."""

import itertools
import sys
import warnings

import jax
import numpy as np

import jaxvr
from benchmarks import harness
from benchmarks.coverage.cells import Cell
from benchmarks.coverage.problems import Problem
from benchmarks.passage_problems import HARD_PROBLEMS, PROBLEMS, UNDETECTABLE

CELLS = PROBLEMS | HARD_PROBLEMS | UNDETECTABLE
SETTINGS = {"n": {"n": 4_000_000}, "rtol": {"rtol": 0.25}}


def cell_of(name: str, setting: str, keys: int) -> Cell:
    passage = CELLS[name]()
    with warnings.catch_warnings(action="ignore", category=jaxvr.StatusWarning):
        all_keys = jax.random.split(jax.random.key(list(SETTINGS).index(setting)), keys)
        results = (passage.run(key, **SETTINGS[setting]) for key in all_keys)
        low, high, status = np.array([(r.low, r.high, r.status) for r in results], float).T
    problem = Problem(name, passage.truth, name in PROBLEMS, 0.0)
    return Cell.of("first_passage", problem, setting, low, high, status == 0)


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=CELLS, default=list(CELLS))
    options = parser.parse_args()
    harness.use_device(options.device, x64=False)
    failed = []

    def row(name: str, setting: str) -> list[str]:
        cell = cell_of(name, setting, options.keys)
        failed.extend([] if name in UNDETECTABLE else cell.faults())
        shares = (f"{share:.0%}" for share in (cell.wrong, cell.flagged, cell.covered))
        return [name, f"{cell.problem.truth:.1e}", setting, *shares, ", ".join(cell.faults())]

    # A hard problem would run to the cap on calls, so only the others are given a tolerance.
    cells = [
        (name, setting) for name in options.only for setting in SETTINGS if setting == "n" or name in PROBLEMS
    ]
    harness.print_table(
        f"95% intervals of first_passage, {options.keys:,} keys a cell",
        ["problem", "chance", "run to", "ok and wrong", "flagged", "covered", "faults"],
        itertools.starmap(row, cells),
    )
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
