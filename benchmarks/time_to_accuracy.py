"""Time to accuracy in float64, at equal error: `auto_estimate`, pilot included, against tuned peers.

jaxvr runs to a tolerance. Each peer is run near the error that this gives, and its time is carried to exactly
that error along a curve of error against time. The runs take turns, and compilation and set-up are left out.
"""

import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import jax
import numpy as np

import jaxvr
from benchmarks import harness
from benchmarks.peers import integrands, plain_numpy, quantlib_engines, roster, scipy_sobol
from benchmarks.peers.integrated import integrated
from benchmarks.peers.outcome import Outcome
from benchmarks.peers.terms import Keister
from benchmarks.problems import JUMPING, PROBLEMS, Problem

OURS = "jaxvr.auto_estimate"
WARM_UP_RTOL = 0.1
SCRAMBLES, CORES = 8, 2  # SciPy's time is divided by the cores, as if it used them perfectly
SCIPY, INTEGRATED = "SciPy", "SciPy, jump integrated"
PEERS = (SCIPY, INTEGRATED, "QMCPy, integrand by hand", "QMCPy, built-in option", "QuantLib")


@dataclass(frozen=True)
class Effort:
    runs: int  # each on its own seed
    seconds: float  # about the most for one run of a peer
    loosening: float  # multiplies each tolerance
    peers: tuple[str, ...] = PEERS


FULL, QUICK = Effort(runs=20, seconds=0.6, loosening=1), Effort(runs=2, seconds=0.02, loosening=30)
HEADLINE = Effort(runs=10, seconds=0.6, loosening=1, peers=(SCIPY, INTEGRATED))
OPTIONS = [name for name, problem in PROBLEMS.items() if not isinstance(problem.terms, Keister)]
IN_THE_MEAN = set(OPTIONS) - {problem.name for problem in JUMPING}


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


@cache
def model_of(name: str) -> Callable[..., jax.Array]:
    return jax.jit(PROBLEMS[name].f)


def estimate(problem: Problem, rtol: float, seed: int) -> jaxvr.Estimate:
    key, f = jax.random.key(seed), model_of(problem.name)
    return jaxvr.auto_estimate(key, f, problem.inputs, args=problem.args, rtol=rtol)


def solve(problem: Problem, rtol: float, seed: int) -> Outcome:
    result = estimate(problem, rtol, seed)
    return Outcome(float(result), int(result.n), bool(result.ok))


def scrambler(integrand: integrands.Integrand, seconds: float) -> Callable[[int], tuple[float, np.ndarray]]:
    """From a seed to a timed scramble, which is long enough to take so many seconds."""
    chunks = 8
    while scipy_sobol.timed_scramble(integrand, 0, chunks)[0] < seconds:
        chunks *= 2
    return lambda seed: scipy_sobol.timed_scramble(integrand, seed, chunks)


def scipy_curve(scrambles: list[tuple[float, np.ndarray]], truth: float) -> Callable[[float], float]:
    """From a relative error to the seconds that `SCRAMBLES` scrambles need, by a line on log axes."""
    seconds, means = statistics.median(s for s, _ in scrambles), np.array([means for _, means in scrambles])
    lengths = means.shape[1] >> np.arange(min(means.shape[1].bit_length(), 4))
    errors = [scipy_sobol.controlled(means[:, :length]).mean(axis=1).std(ddof=1) for length in lengths]
    line = np.polyfit(np.log(lengths * seconds / lengths[0]), np.log(np.array(errors) / abs(truth)), 1)
    return lambda error: math.exp((math.log(error * SCRAMBLES**0.5) - line[1]) / line[0]) * SCRAMBLES / CORES


def affordable(solver: Callable[..., Outcome], rtol: float, seconds: float) -> float:
    """The tightest tolerance, down to `rtol`, at which a run takes about so many seconds or fewer."""
    solver(WARM_UP_RTOL, 0)
    for tolerance in rtol * 2.0 ** np.arange(8, -1, -1):
        if harness.timed(partial(solver, tolerance, 0))[0] > seconds / 2.5:
            break
    return float(tolerance)


def quantlib_point(problem: Problem, seconds: float) -> tuple[float, float]:
    """Its points are not random, so these are geometric means of time and error over its last runs."""
    points = []
    while len(points) < 4 or points[-1][0] < 3 * seconds:
        taken, value = harness.timed(
            partial(quantlib_engines.price, problem.terms, 2 ** (10 + len(points)) - 1)
        )
        points.append((taken, abs(value / problem.truth - 1)))
    return tuple(np.exp(np.log(points[-4:]).mean(axis=0)))


def contest(problem: Problem, effort: Effort) -> tuple[list[str], float]:
    """A row of the table, and the ratio to SciPy."""
    rtol = problem.rtol * effort.loosening
    first = harness.timed(partial(estimate, problem, rtol, 0))[0]
    warm = harness.timed(partial(estimate, problem, rtol, 0))[0]
    by_hand = {SCIPY: integrands.integrand(problem.terms), INTEGRATED: integrated(problem.terms)}
    experts = {name: scrambler(own, min(warm, effort.seconds) / 3) for name, own in by_hand.items() if own}
    solvers = {
        name: solver for name, solver in roster.solvers(problem.terms, np.inf).items() if name in effort.peers
    }
    tolerances = {name: affordable(solver, rtol, effort.seconds) for name, solver in solvers.items()}

    ours, scrambles, theirs = [], {name: [] for name in experts}, {name: [] for name in solvers}
    for seed in range(1, effort.runs + 1):
        ours.append(harness.timed(partial(estimate, problem, rtol, seed)))
        for name, expert in experts.items():
            scrambles[name] += [expert(2 * seed + half) for half in (0, 1)]
        for name, solver in solvers.items():
            theirs[name].append(harness.timed(partial(solver, tolerances[name], seed)))

    relative = lambda errors: statistics.fmean(float(e) ** 2 for e in errors) ** 0.5 / abs(problem.truth)
    seconds, stderr = statistics.median(s for s, _ in ours), relative(r.stderr for _, r in ours)
    curves = {name: scipy_curve(own, problem.truth) for name, own in scrambles.items()}
    made, curve = relative(float(r) - problem.truth for _, r in ours), curves[SCIPY]
    points = {
        name: (run.seconds, run.error(problem.truth))
        for name, run in zip(theirs, map(Measurement, theirs.values()), strict=True)
    }
    if "QuantLib" in effort.peers and isinstance(problem.terms, quantlib_engines.PRODUCTS):
        points["QuantLib"] = quantlib_point(problem, effort.seconds)
    ratios = {name: time * curve(made) / curve(error) / seconds for name, (time, error) in points.items()}
    ratios |= {name: own(stderr) / seconds for name, own in curves.items()}
    own = [problem.name, f"{rtol:.0e}", f"{made / rtol:.2f}", f"{seconds:.3f}", f"{first:.1f}"]
    cells = [f"{ratios[name]:.2g}" if name in ratios else "" for name in effort.peers]
    return [*own, *cells], ratios[SCIPY]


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
    runs, longest = min(effort.runs, 8), effort.seconds
    stopping = {OURS: partial(solve, problem)} | roster.solvers(problem.terms, 5 * effort.seconds)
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
    parser.add_argument("--headline", action="store_true", help="the options against SciPy, on fewer keys")
    parser.add_argument(
        "--only", nargs="+", action="extend", choices=PROBLEMS, metavar="NAME", help=", ".join(PROBLEMS)
    )
    parser.add_argument("--plot", metavar="PATH", help="in place of the tables, draw error against time")
    options = parser.parse_args()
    harness.use_device(options.device)
    effort = QUICK if options.quick else HEADLINE if options.headline else FULL
    if options.plot:
        plot(PROBLEMS["asian-100"], effort, options.plot)
        return
    ratios: list[float] = []

    def rows() -> Iterator[list[str]]:
        for name in options.only or (OPTIONS if options.headline else PROBLEMS):
            row, ratio = contest(PROBLEMS[name], effort)
            ratios.extend([ratio] * (name in IN_THE_MEAN))
            yield row

    header = ["problem", "tolerance", "error made ÷ tolerance", "seconds", "first call", *effort.peers]
    harness.print_table("Each peer's time over jaxvr's, at equal error", header, rows())
    if ratios:
        print(f"\nThe first six options' geometric mean is {statistics.geometric_mean(ratios):.2g}.")
    print("SciPy is compared at equal standard error. QMCPy and QuantLib run on one core.")


if __name__ == "__main__":
    main()
