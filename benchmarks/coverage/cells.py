"""One cell of the table: a method, a problem and a run length, over many keys."""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.stats import binom

import jaxvr
from benchmarks import harness
from benchmarks.coverage.methods import METHODS, Method
from benchmarks.coverage.problems import Problem

MOST_WRONG, MOST_FLAGGED, MOST_COVERED = 0.06, 0.02, 0.98
_CHANCE = 0.02  # that a cell which is just at a limit fails
SETTINGS = ("small n", "large n", "tolerance")


class Cell(NamedTuple):
    """Shares of its keys."""

    method: str
    problem: Problem
    setting: str
    wrong: float  # ok, and yet the interval misses the truth
    flagged: float
    covered: float
    keys: int

    @staticmethod
    def of(
        method: str, problem: Problem, setting: str, low: np.ndarray, high: np.ndarray, ok: np.ndarray
    ) -> "Cell":
        covers = (low <= problem.truth) & (problem.truth <= high)
        return Cell(method, problem, setting, np.mean(ok & ~covers), np.mean(~ok), np.mean(covers), len(ok))

    def faults(self) -> list[str]:
        exceeds = lambda share, limit: round(share * self.keys) > binom.isf(_CHANCE, self.keys, limit)
        checks = {
            "ok and wrong": exceeds(self.wrong, MOST_WRONG),
            "flagged": self.problem.is_ordinary and exceeds(self.flagged, MOST_FLAGGED),
            "too wide": self.problem.is_ordinary and exceeds(self.covered, MOST_COVERED),
        }
        return [name for name, fails in checks.items() if fails]


def intervals(method: Method, n: int, key_count: int) -> Callable[..., list[np.ndarray]]:
    """A function of (seed, problem, tolerance) that gives each key's low, high and ok."""

    def directly(seed: int, which: int, atol: float | None) -> list[np.ndarray]:
        with warnings.catch_warnings(action="ignore", category=jaxvr.StatusWarning):
            results = (
                method.run(key, which, n, atol) for key in jax.random.split(jax.random.key(seed), key_count)
            )
            low, high, status = np.array([(r.low, r.high, r.status) for r in results], float).T
        return [low, high, status == 0]

    if method.is_direct:
        return directly

    @jax.jit
    def run(seed: int, which: int, atol: float | None) -> Any:
        def one(key: jax.Array) -> Any:
            result = method.run(key, which, n, atol)
            return result.low, result.high, result.ok

        return jax.lax.map(one, jax.random.split(jax.random.key(seed), key_count))

    return lambda *args: [np.asarray(part, float if part.dtype != bool else bool) for part in run(*args)]


def cells(method: Method, key_count: int, settings: tuple[str, ...] = SETTINGS) -> Iterator[Cell]:
    """A run to a tolerance asks for the half-width that large n gave, and may use eight times the calls."""
    small, large = method.sizes
    half_widths: dict[int, float] = {}
    for setting, n in zip(SETTINGS, (small, large, 8 * large), strict=True):
        if setting not in settings or (setting == "tolerance" and not method.stops):
            continue
        run = intervals(method, n, key_count)
        for which, problem in method.problems.items():
            seed = 10 * SETTINGS.index(setting) + which
            atol = half_widths[which] if setting == "tolerance" else None
            low, high, ok = run(seed, which, atol)
            half_widths[which] = method.atol or float(min(np.median(high - low) / 2, problem.truth))
            yield Cell.of(method.name, problem, setting, low, high, ok)


def method_cells(index: int, precision: str, keys: int, device: str) -> list[Cell]:
    """Every cell of one method, each also printed to standard error. Direct calls skip the smaller size."""
    harness.use_device(device, x64=precision == "float64")
    method = METHODS[index]
    found = list(cells(method, keys, SETTINGS[method.is_direct :]))
    for cell in found:
        shares = f"wrong {cell.wrong:.1%}, flagged {cell.flagged:.1%}, covered {cell.covered:.1%}"
        print(
            f"{cell.method} | {precision} | {cell.setting} | {cell.problem.name}: {shares} of {cell.keys}",
            *cell.faults(),
            file=sys.stderr,
        )
    return found
