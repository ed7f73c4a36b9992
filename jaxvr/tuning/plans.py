"""From a problem and a target to a tuned plan, and the run of that plan."""

from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial

from jaxvr._support.arrays import Array, library_settings, rounded, to_device
from jaxvr._support.pytree import is_traced, replace
from jaxvr.controls import Controls
from jaxvr.engine.problem import Problem
from jaxvr.engine.rounds import Piloted, Review
from jaxvr.engine.run import run
from jaxvr.engine.schedule import Request
from jaxvr.inputs import InputSpace
from jaxvr.moments.record import Record
from jaxvr.moments.summary import Summary
from jaxvr.proposals.tuned import SHIFT
from jaxvr.results import Estimate, Plan
from jaxvr.samplers import Sobol, Stratified
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION
from jaxvr.tuning import boundaries, check, foresight, surrogate
from jaxvr.tuning.budget import MEMORY, Budget
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.targets import Event, Mean, Target
from jaxvr.tuning.tuner import Tuning, tuner

_ERROR_OF_PROBES = np.float32(0.5)  # relative, in the part of a mean that they show a run to have missed


def tuned(
    problem: Problem, target: Target, request: Request, may_integrate: bool = False, **sizes: float
) -> Tuning:
    """Tune a plan for the target. `sizes` replace fields of the usual `Budget`."""
    if target.is_bounded:  # so that one program serves, clipped or not
        problem = problem.within(np.array(np.inf))
    pilot = pilot_for(problem, request.chunk_size)
    if isinstance(target, Event) and surrogate.suits(pilot, request.n):
        return tune(surrogate.tuner, request.n, pilot, target)
    budget = Budget.of(request.n, pilot, request.tolerance is not None, target.is_smooth)
    longest_trial = budget.trial
    if isinstance(target, Mean):
        budget = budget.within_its_time(pilot.dim, pilot.outputs)._replace(races=budget.trial >= 16)
    budget = budget._replace(**sizes)  # type: ignore[arg-type]
    points_held = MEMORY * max(budget.draws, pilot.batch)
    tuning = tune(tuner, budget, pilot, target, request.tolerance, points=points_held)
    if may_integrate and boundaries.may_gain(pilot, budget):
        # A short trial seldom meets a jump, and so cannot show the gain from integrating it out.
        return tune(boundaries.with_pieces, budget._replace(trial=longest_trial), pilot, tuning)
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
    reviews = [checked, Partial(check.with_tail_allowed_for, tuning.proposal.shares[SHIFT] < 1)]
    piloted = Piloted(
        spent=tuning.calls,
        status=tuning.status,
        review=Partial(_in_turn, reviews if review is None else [*reviews, review]),
        # A pilot that always searches may take over half of the calls, and must leave enough scrambles.
        parts=1 if isinstance(tuning.search.target, Mean) else 2,
    )
    used = plan
    if isinstance(tuning.search.target, Mean) and not is_traced((tuning, request.tolerance)):
        piloted = piloted._replace(first_round=foresight.first_round(tuning, request, problem))
        rounding = foresight.single_precision_bias(tuning, request, problem, piloted.first_round)
        if rounding is not None:  # the plan that is returned may serve a tighter tolerance
            used = replace(plan, sampler=replace(plan.sampler, _is_single=True))
            piloted = piloted._replace(rounding=rounding)
    return replace(run(problem, request, used, controls, piloted), plan=to_device(plan))


def _in_turn(reviews: list[Review], summary: Summary, record: Record) -> Summary:
    for review in reviews:
        summary = review(summary, record)
    return summary
