"""The tuner on peaks, logs, offsets, jumps, corners and tails. Their inputs differ, so calls are direct."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

import jaxvr
from benchmarks.coverage.boundaries import JUMPS
from benchmarks.coverage.problems import Problem
from benchmarks.tuner_problems import HARD_EVENTS, LOGS, MEANS, PEAKS, TAILS

Run = Callable[[Array, int, int, float | None], jaxvr.Estimate]


def _rows(table: dict[str, Any], call: Callable[..., jaxvr.Estimate]) -> tuple[Run, dict[int, Problem]]:
    cases = [(jax.jit(f), *rest) for f, *rest in table.values()]
    problems = [Problem(name, case[2], False, 0) for name, case in zip(table, cases, strict=True)]
    return lambda key, which, n, atol: call(key, *cases[which][:2], n), dict(enumerate(problems))


_QUANTILES = {name: (loss, inputs, at_risk) for name, (loss, inputs, _, at_risk) in TAILS.items()}
_SINGLE_MEANS = {name: problem for name, problem in MEANS.items() if name != "book"}
_SMALL_LOSS = {"small loss": MEANS["small loss"]}

# Each is the calls, the run and the problems.
ROWS = {
    "auto_estimate, direct, peaks": (2**16, *_rows(PEAKS, jaxvr.auto_estimate)),
    "auto_estimate, direct, bulks and tails": (2**16, *_rows(_SINGLE_MEANS, jaxvr.auto_estimate)),
    "auto_estimate, direct, a small loss at rtol=1e-3": (
        2**19,
        *_rows(_SMALL_LOSS, lambda *args: jaxvr.auto_estimate(*args, rtol=1e-3)),
    ),
    "auto_estimate, direct, jumps": (2**17, *_rows(JUMPS, jaxvr.auto_estimate)),
    "auto_estimate, direct, jumps at rtol=1e-3": (
        2**22,
        *_rows(JUMPS, lambda *args: jaxvr.auto_estimate(*args, rtol=1e-3)),
    ),
    "auto_estimate, direct, log=True": (
        2**16,
        *_rows(
            {name: problem for name, problem in LOGS.items() if "100" not in name},
            lambda *args: jaxvr.auto_estimate(*args, log=True),
        ),
    ),
    "probability, direct, corners": (50_000, *_rows(HARD_EVENTS, jaxvr.probability)),
    "tail_risk, direct, shortfall": (
        50_000,
        *_rows(TAILS, lambda key, f, inputs, n: jaxvr.tail_risk(key, f, inputs, 0.99, n).expected_shortfall),
    ),
    "tail_risk, direct, value at risk": (
        50_000,
        *_rows(_QUANTILES, lambda key, f, inputs, n: jaxvr.tail_risk(key, f, inputs, 0.99, n).value_at_risk),
    ),
}
