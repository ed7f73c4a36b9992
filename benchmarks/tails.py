"""`tail_risk`, derivatives of a probability, `auto_estimate` on rare payoffs, and evidence."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxvr
from benchmarks import harness
from benchmarks import tail_problems as problems
from benchmarks.rare_problems import column_inputs, short_column

CALLS = 50_000
COLUMN_SLOPES = np.array([-0.0118458, -0.0052894, 0.0069940])


def row(name: str, results: list[jaxvr.Estimate], truth: Any, unit: Any = None) -> list[str]:
    """With several outputs, the worst of each figure. Errors are in `unit`, and by default relative."""
    table = lambda field: np.array([np.hstack(jax.tree.leaves(getattr(r, field))) for r in results], float)
    rmse = np.sqrt(np.mean((table("value") - truth) ** 2, axis=0)) / (unit or np.abs(truth))
    is_ok, misses = table("output_status") == 0, (table("low") > truth) | (table("high") < truth)
    shares = (f"{share.mean(axis=0).max():.0%}" for share in (is_ok & misses, ~is_ok))
    return [name, f"{np.mean([r.n for r in results]):,.0f}", f"{rmse.max():.2g}", *shares]


def rows(count: int) -> Iterator[list[str]]:
    def each(run: Callable[..., Any], f: Callable[..., Any], *args: Any, **options: Any) -> list[Any]:
        jitted = jax.jit(f)
        return [run(jax.random.key(seed), jitted, *args, **options) for seed in range(count)]

    risks = each(jaxvr.tail_risk, problems.lognormal_sum, 30, problems.LEVELS, CALLS)
    yield row("lognormal sum: value at risk", [risk.value_at_risk for risk in risks], problems.AT_RISK)
    yield row("lognormal sum: shortfall", [risk.expected_shortfall for risk in risks], problems.SHORTFALLS)

    score, inputs = lambda x, b, h, _: short_column(x, b, h), lambda b, h, rho: column_inputs(rho)
    slopes = each(jaxvr.sensitivities, score, inputs, CALLS, args=(8.668, 25.0, 0.5), threshold=0.0)
    yield row("short column: three derivatives", [result.gradient for result in slopes], COLUMN_SLOPES)

    for name, (f, own, truth) in problems.ONE_DOOR.items():
        n, rtol = (2**19, 1e-4) if "bulk" in name else (CALLS, None)
        yield row(f"auto_estimate: {name}", each(jaxvr.auto_estimate, f, own, n, rtol=rtol), truth)

    logs = each(
        jaxvr.auto_estimate, problems.schools_log_likelihood, problems.schools_prior(), CALLS, log=True
    )
    yield row("eight schools: log evidence, absolute", logs, problems.SCHOOLS_EVIDENCE, 1)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=100)
    options = parser.parse_args()
    harness.use_device(options.device, x64=False)
    warnings.simplefilter("ignore", jaxvr.StatusWarning)
    header = ["problem", "calls", "relative RMSE", "ok and wrong", "flagged"]
    harness.print_table(f"float32, {options.keys} keys", header, rows(options.keys))


if __name__ == "__main__":
    main()
