"""Time to a 95% relative half-width in float64: `auto_estimate`, pilot included, against tuned peers.

Every solver runs once before it is timed, so compilation and set-up are left out. QMCPy stops on its own
error bound, not on a 95% interval, and QuantLib on its true error: read each time beside the error made.
"""

import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

import jaxvr
from benchmarks import harness
from benchmarks.peers import plain_numpy, quantlib_engines, roster
from benchmarks.peers.outcome import Outcome
from benchmarks.problems import PROBLEMS, Problem

OURS = "jaxvr.auto_estimate"
WARM_UP_RTOL = 0.1
HEADER = ["solver", "seconds", "time ÷ jaxvr's", "RMS error ÷ tolerance", "model calls", "runs"]


@dataclass(frozen=True)
class Effort:
    runs: int  # at most, each on its own seed
    seconds: float  # after which a solver starts no new run, and a peer no new doubling
    loosening: float  # multiplies each tolerance


FULL, QUICK = Effort(runs=15, seconds=4.0, loosening=1), Effort(runs=2, seconds=0.2, loosening=30)


@dataclass(frozen=True)
class Measurement:
    """The timed runs of one solver at one setting."""

    runs: Sequence[tuple[float, Outcome]]

    @property
    def seconds(self) -> float:
        return statistics.median(seconds for seconds, _ in self.runs)

    @property
    def calls(self) -> int:
        return statistics.median_low(outcome.calls for _, outcome in self.runs)

    @property
    def reached(self) -> bool:
        return all(outcome.reached for _, outcome in self.runs)

    def error(self, truth: float) -> float:
        """The root mean square of the relative errors."""
        return statistics.fmean((outcome.value / truth - 1) ** 2 for _, outcome in self.runs) ** 0.5


def solve(problem: Problem, rtol: float, seed: int) -> Outcome:
    key = jax.random.key(seed)
    result = jaxvr.auto_estimate(key, problem.f, problem.inputs, args=problem.args, rtol=rtol)
    reached = not int(result.status) & jaxvr.Status.TOLERANCE_NOT_MET
    return Outcome(float(result.value), int(result.n), reached)


def measure(run: Callable[[int], Outcome], effort: Effort) -> Measurement:
    runs: list[tuple[float, Outcome]] = []
    while len(runs) < effort.runs and sum(seconds for seconds, _ in runs) < effort.seconds:
        runs.append(harness.timed(partial(run, len(runs) + 1)))
    return Measurement(runs)


def compare(problem: Problem, effort: Effort) -> None:
    rtol = problem.rtol * effort.loosening
    solve(problem, rtol, 0)
    measured = {OURS: measure(partial(solve, problem, rtol), effort)}
    for name, solver in roster.solvers(problem.terms, effort.seconds).items():
        solver(WARM_UP_RTOL, 0)
        measured[name] = measure(partial(solver, rtol), effort)
    if isinstance(problem.terms, quantlib_engines.PRODUCTS):
        run = quantlib_engines.solve(problem.terms, problem.truth, rtol, effort.seconds)
        measured["QuantLib, by its true error"] = Measurement([run])

    def row(name: str, this: Measurement, ours: Measurement = measured[OURS]) -> list[object]:
        bound = "" if this.reached else "> "
        ratio = f"{bound}{this.seconds / ours.seconds:,.2f}" if ours.reached else "jaxvr was capped"
        error = f"{this.error(problem.truth) / rtol:.2f}"
        return [name, f"{bound}{this.seconds:.3g}", ratio, error, f"{this.calls:,}", len(this.runs)]

    title = f"{problem.name}: {np.prod(problem.inputs)} inputs, tolerance {rtol:.0e}"
    harness.print_table(title, HEADER, (row(*entry) for entry in measured.items()))
    print(f"\nTruth: {problem.truth} ({problem.source}).")


def curve(
    solver: Callable[..., Outcome], settings: Iterable[float], runs: int, longest: float
) -> Iterator[Measurement]:
    """Ever longer runs, until one takes `longest` seconds. Every point has the same number of runs."""
    calls = 0
    for setting in settings:
        solver(setting, 0)
        point = Measurement([harness.timed(partial(solver, setting, seed + 1)) for seed in range(runs)])
        if point.calls > calls:  # looser tolerances are all met by a solver's smallest run
            calls = point.calls
            yield point
        if point.seconds > longest:
            return


def curves(problem: Problem, effort: Effort) -> dict[str, list[Measurement]]:
    def numpy(calls: int, seed: int) -> Outcome:
        return Outcome(plain_numpy.asian(problem.terms, calls, seed)[0], calls, True)

    def quantlib(calls: int, seed: int) -> Outcome:
        return Outcome(quantlib_engines.price(problem.terms, calls - 1), calls - 1, True)

    # Tighter tolerances would measure the error of the truth itself.
    tolerances = np.geomspace(1e-3, 1e-6 * effort.loosening, 10).tolist()
    counts = [2**power for power in range(10, 28)]
    runs, longest = min(effort.runs, 8), effort.seconds / 5
    stopping = {OURS: partial(solve, problem)} | roster.solvers(problem.terms, effort.seconds)
    return {name: list(curve(solver, tolerances, runs, longest)) for name, solver in stopping.items()} | {
        "QuantLib: Sobol, bridge, control": list(curve(quantlib, counts, 1, longest)),  # it is not random
        "NumPy, plain Monte Carlo": list(curve(numpy, counts[::2], runs, longest)),
    }


def plot(problem: Problem, effort: Effort, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 4.4), dpi=150, layout="constrained")
    axes = figure.subplots()
    colours = ["#d55e00", "#7fcdb0", "#009e73", "#56b4e9", "#0072b2", "#cc79a7", "#777777"]
    for (name, points), colour in zip(curves(problem, effort).items(), colours, strict=True):
        seconds, errors = zip(*((point.seconds, point.error(problem.truth)) for point in points), strict=True)
        style = {"linewidth": 3, "markersize": 6, "zorder": 3} if name == OURS else {"markersize": 3.5}
        axes.loglog(seconds, errors, "o-", color=colour, label=name, **style)
    axes.set_title(f"Asian call on {problem.inputs} dates, float64: lower left is better", loc="left")
    axes.set(xlabel="seconds, once compiled", ylabel="relative error made (root mean square)")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(path)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="loose tolerances, to check that it runs")
    parser.add_argument(
        "--only", nargs="+", action="extend", choices=PROBLEMS, metavar="NAME", help=", ".join(PROBLEMS)
    )
    parser.add_argument("--plot", metavar="PATH", help="in place of the tables, draw error against time")
    options = parser.parse_args()
    harness.use_device(options.device)
    effort = QUICK if options.quick else FULL
    if options.plot:
        plot(PROBLEMS["asian-100"], effort, options.plot)
        return
    for name in options.only or PROBLEMS:
        compare(PROBLEMS[name], effort)
    print("\nTimes are medians. A time marked > is a lower bound: a cap stopped the solver first.")


if __name__ == "__main__":
    main()
