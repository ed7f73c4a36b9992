"""From a problem and a target to a tuned plan, and the run of that plan."""

from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial

from jaxvr._support.arrays import Array, library_settings, rounded, to_device
from jaxvr._support.linalg import safe_divide
from jaxvr._support.pytree import is_traced, replace
from jaxvr.controls import Controls
from jaxvr.engine.driver import calls_worth_a_round
from jaxvr.engine.problem import Problem
from jaxvr.engine.rounds import Piloted, Review
from jaxvr.engine.run import run
from jaxvr.engine.schedule import Request
from jaxvr.engine.stopping import FASTEST_RATE
from jaxvr.inputs import InputSpace
from jaxvr.moments.record import Record
from jaxvr.moments.summary import Summary
from jaxvr.results import Estimate, Plan
from jaxvr.samplers import Sobol, Stratified
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION
from jaxvr.tuning import boundaries, check, surrogate
from jaxvr.tuning.budget import MEMORY, Budget
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.targets import Event, Mean, Target
from jaxvr.tuning.tuner import Tuning, tuner

_MOST_FORESEEN = 2**16  # calls in a first round, as a short trial shows that they are needed
_ERROR_OF_PROBES = np.float32(0.5)  # relative, in the part of a mean that they show a run to have missed
_MARGIN = 6  # on the likely calls: both errors are noisy, and a round is cut down to a power of two


def tuned(
    problem: Problem, target: Target, request: Request, may_integrate: bool = False, **sizes: float
) -> Tuning:
    """`sizes` replace fields of the usual `Budget`."""
    dim = problem.space.dim
    has_tolerance = request.tolerance is not None
    problem = (
        problem.within(np.array(np.inf)) if target.is_bounded else problem
    )  # one program, clipped or not
    pilot = pilot_for(problem, request.chunk_size)
    if isinstance(target, Event) and surrogate.suits(pilot, request.n):
        return tune(surrogate.tuner, request.n, pilot, target)
    budget = Budget.of(request.n, dim, pilot.has_gradient, has_tolerance, target.is_smooth)
    budget = budget._replace(races=budget.races or (isinstance(target, Mean) and budget.trial >= 16))
    budget = budget._replace(**sizes)  # type: ignore[arg-type]
    points_held = MEMORY * max(budget.draws, pilot.batch)
    tuning = tune(tuner, budget, pilot, target, request.tolerance, points=points_held)
    if may_integrate and boundaries.may_gain(pilot, budget):
        return tune(boundaries.with_pieces, budget, pilot, tuning)
    return tuning


def pilot_for(problem: Problem, chunk: int | None) -> Pilot:
    return Pilot.of(problem, "tuner", 512, wants_gradient=True, chunk=chunk)


@library_settings()
def plan_of(tuning: Tuning, space: InputSpace) -> Plan:
    proposal = tuning.proposal
    target = tuning.search.target
    mean = proposal.shares[0] * proposal.shift.delta + (1 - proposal.shares[0]) * tuning.shift
    proposal = replace(proposal, mean=space.unflatten(mean))
    baseline = target.baseline if isinstance(target, Mean) else None
    if space.dim > MAX_SOBOL_DIMENSION:
        return rounded(Plan(replace(Stratified([1.0]), direction=tuning.rotation[:, 0]), proposal, baseline))
    sampler = replace(Sobol(), rotation=tuning.rotation)
    return rounded(Plan(sampler, proposal, baseline, pieces=tuning.pieces))


def run_tuned(
    problem: Problem,
    request: Request,
    tuning: Tuning,
    terms: Callable[[Array, Array], Array] | None = None,
    review: Review | None = None,
    controls: Controls | None = None,
) -> Estimate:
    """Run `problem`. If it sums other rows than the target does, `terms` gives them as `Target.terms` would.

    `review` amends each summary, after the check against the pilot's draws.
    """
    plan = plan_of(tuning, problem.space)
    _, values, log_weights = tuning.evidence
    terms = terms or tuning.search.target.terms
    with library_settings():
        evidence = check.Evidence.of(terms(values, log_weights), log_weights, tuning.log_ratios)
        # Lines get a quarter as many probes, whose error is then twice as large.
        error = _ERROR_OF_PROBES * (1 if tuning.pieces is None else 1 + (tuning.pieces.count > 0))
    checked = Partial(check.review, evidence, tuning.log_heaviest, request.tolerance, rounded(1 + error))
    piloted = Piloted(
        spent=tuning.calls,
        status=tuning.status,
        review=checked if review is None else Partial(_in_turn, checked, review),
        # A pilot that always searches may take over half of the calls, and must leave enough scrambles.
        parts=1 if isinstance(tuning.search.target, Mean) else 2,
        first_round=0 if is_traced((tuning, request.tolerance)) else _first_round(tuning, request, problem),
    )
    return replace(run(problem, request, plan, controls, piloted), plan=to_device(plan))


def _in_turn(first: Review, second: Review, summary: Summary, record: Record) -> Summary:
    return second(first(summary, record), record)


@library_settings()
def _first_round(tuning: Tuning, request: Request, problem: Problem) -> int:
    """The draws that even the fastest convergence needs, or enough to make the first round the last.

    The second is a guess, and is held to the calls that cost less than a further round would.
    """
    target = tuning.search.target
    trial = tuning.trial
    if request.tolerance is None or not isinstance(target, Mean):
        return 0
    sizes = np.abs(target.baseline[: len(trial.sizes)]) + trial.sizes
    wanted = np.maximum(request.tolerance[0] * sizes, request.tolerance[1]) / 2
    likely = np.nan_to_num(np.max(safe_divide(trial.variances * trial.sizes**2, wanted**2)), posinf=0)
    least = min(2048 * (likely / 2048) ** (0.5 / FASTEST_RATE), _MOST_FORESEEN)
    calls = max(least, min(_MARGIN * likely, calls_worth_a_round(problem)))
    return int(calls if tuning.pieces is None else calls / tuning.pieces.calls)
