"""The coverage table of `multilevel`, in float32. It exits with an error if any cell fails."""

import math
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxvr
from benchmarks import harness
from benchmarks.coverage.cells import Cell
from benchmarks.coverage.problems import Problem
from benchmarks.level_problems import PROBLEMS, SLOW_PROBLEMS, Stepped

OUT_OF_REACH = "square-root bond"  # its bias is above its tolerance at the finest step allowed
LIST = "a list of two models"


def _rough(z):
    return jnp.exp(z.sum() / 4)


def _exact(z):
    return _rough(z) + 0.1 * (z[0] > z[1] + 1)


_EXACT_MEAN = math.exp(1 / 8) + 0.05 * math.erfc(0.5)
CELLS = PROBLEMS | SLOW_PROBLEMS | {LIST: Stepped([_rough, _exact], 4, _EXACT_MEAN, 2e-4)}


def cell_of(name: str, keys: int) -> Cell:
    model, inputs, truth, atol = CELLS[name]
    options: dict[str, Any] = {"costs": [1, 100]} if name == LIST else {}
    model = model if name == LIST else jax.jit(model)
    with warnings.catch_warnings(action="ignore", category=jaxvr.StatusWarning):
        results = (
            jaxvr.multilevel(key, model, inputs, atol=atol, **options)
            for key in jax.random.split(jax.random.key(0), keys)
        )
        low, high, status = np.array([(r.low, r.high, r.status) for r in results], float).T
    problem = Problem(name, truth, name != OUT_OF_REACH, 0.0)
    return Cell.of("multilevel", problem, "tolerance", low, high, status == 0)


def failures(cell: Cell) -> list[str]:
    """An interval that includes a bound on a bias covers more than its level, so that is no failure."""
    return [fault for fault in cell.faults() if fault != "too wide" or cell.problem.name == LIST]


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=250)
    parser.add_argument("--only", nargs="+", choices=CELLS, default=list(CELLS))
    options = parser.parse_args()
    harness.use_device(options.device, x64=False)
    failed = []

    def row(name: str) -> list[str]:
        cell = cell_of(name, options.keys)
        failed.extend(failures(cell))
        shares = (f"{share:.1%}" for share in (cell.wrong, cell.flagged, cell.covered))
        return [name, f"{CELLS[name].atol:g}", *shares, ", ".join(cell.faults())]

    harness.print_table(
        f"95% intervals of multilevel, {options.keys:,} keys a cell",
        ["problem", "atol", "ok and wrong", "flagged", "covered", "faults"],
        map(row, options.only),
    )
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
