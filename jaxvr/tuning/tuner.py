"""The tuner. It asks a pilot for values, and returns a plan for a target.

1. Survey the model with plain Sobol points, and in the tails (`survey.py`).
2. Take a rotation, a shift and a shear from those draws and some gradients (`directions.py`), and race them
   against the plain points (`race.py`).
3. Where that is not enough, run Markov chains (`chains.py`), fit a mixture to the regions that they find
   (`search.py`), and do step 2 again with that among the candidates.
4. Keep the pilot's weighted draws, against which the run is checked (`check.py`).

A direct call runs this in NumPy, and a traced one as a single program. Steps 2 and 3 are one loop body, an
attempt, so that they are compiled once.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, branch, namespace, repeat_while
from jaxvr._support.linalg import matmul, unit
from jaxvr._support.pytree import replace
from jaxvr.conditioning.pieces import Pieces
from jaxvr.proposals.tuned import SHIFT, Tuned
from jaxvr.results import Status, flag
from jaxvr.tuning import race
from jaxvr.tuning.adapt import LEAST_ROUNDS
from jaxvr.tuning.budget import Budget
from jaxvr.tuning.chains import Chains, run_chains
from jaxvr.tuning.check import log_heights
from jaxvr.tuning.directions import (
    Slopes,
    calls_for_slopes,
    fitted_shear,
    led_by,
    principal_directions,
    slopes_at,
)
from jaxvr.tuning.look import Draws
from jaxvr.tuning.normals import DOUBT, denoised_mean
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.ranking import Goal
from jaxvr.tuning.search import Clues, Search, search
from jaxvr.tuning.survey import Survey, survey
from jaxvr.tuning.targets import UNEVEN, Mean, Target
from jaxvr.tuning.trials import Trial

_MOST_SPENT = 5 / 16  # of the calls, unless the target is rare. An error then grows by under a quarter
_POINTS_KEPT = 1024


class Tuning(NamedTuple):
    rotation: Array
    proposal: Tuned
    trial: Trial  # of that plan
    trial_calls: Array
    shift: Array  # the target's mean, whether or not the plan uses it
    search: Search
    evidence: Draws  # without their points
    log_ratios: Array  # the proposal's log p/q at those
    log_heaviest: Array
    reach: Array  # to which the normals may be clipped, for a bounded target
    is_rare: Array
    calls: Array
    status: Array
    pieces: Pieces | None = None


class _Setting(NamedTuple):
    """What stays the same from one attempt to the next."""

    pilot: Pilot
    budget: Budget
    survey: Survey
    goal: Goal
    no_search: Search

    def calls_left_to_search(self, spent: Array) -> Array:
        """Return the calls that a search may take, with room for the race that follows it."""
        budget = self.budget
        limit = float(budget.calls) * self.pilot.xp.where(self.survey.is_rare, budget.most_spent, _MOST_SPENT)
        left = limit - spent - race.TRIALS_AFTER_A_SEARCH * budget.races * budget.trial_calls
        return self.pilot.xp.minimum(left, 2**30).astype(np.int32)


class _Attempt(NamedTuple):
    standings: race.Standings
    shift: Array
    search: Search
    gradients: Array
    margin: Array  # by which a rotation must beat plain Sobol points
    calls: Array
    searches: Array  # in the next attempt
    is_over: Array


def tuner(budget: Budget, pilot: Pilot, target: Target, tolerance: tuple[Array, Array] | None) -> Tuning:
    """Choose a rotation and a proposal for `target`, from the pilot's draws."""
    surveyed = survey(pilot, budget, target)
    target = surveyed.target
    outputs = len(surveyed.shares)
    baseline = target.baseline[:outputs] if isinstance(target, Mean) else np.zeros(outputs)
    setting = _Setting(
        pilot=pilot.within(surveyed.tails.reach) if target.is_bounded else pilot,
        budget=budget,
        survey=surveyed,
        goal=Goal(budget.calls, tolerance if isinstance(target, Mean) else None, baseline),
        no_search=Search.blank(pilot, budget, target),
    )
    last = repeat_while(lambda state: ~state.is_over, functools.partial(_attempt, setting), _start(setting))
    return _conclusion(surveyed, last)


def _start(setting: _Setting) -> _Attempt:
    """Return the state before any attempt. A mean is never searched for before simpler plans are tried."""
    pilot = setting.pilot
    budget = setting.budget
    surveyed = setting.survey
    no_search = setting.no_search
    xp = pilot.xp
    trial = Trial.blank(surveyed.shares, len(surveyed.shares), pilot.problem.control_count)
    witnesses = len(surveyed.probes.log_weights) + budget.draws + budget.chains
    entry = race.Entry(
        rotation=xp.eye(pilot.dim, budget.kept),
        proposal=no_search.proposal,
        trial=trial,
        cost=xp.full((), np.inf),
        log_ratios=xp.zeros(witnesses),
    )
    return _Attempt(
        standings=race.Standings(best=entry, plain=trial),
        shift=xp.zeros(pilot.dim),
        search=no_search,
        gradients=xp.zeros((pilot.dim, max(budget.gradients, 1))),
        margin=xp.full((), race.MARGIN),
        calls=xp.asarray(surveyed.calls),
        searches=(surveyed.is_rare | (not budget.races)) & (not isinstance(surveyed.target, Mean)),
        is_over=xp.array(False),
    )


def _attempt(setting: _Setting, old: _Attempt) -> _Attempt:
    """Build the candidates, with a search if the last attempt asked for one, and choose among them."""
    pilot = setting.pilot
    budget = setting.budget
    xp = pilot.xp
    chains, counts = _points_of_the_target(setting, old.searches)
    is_far = old.searches | setting.survey.is_rare
    slopes = slopes_at(pilot, setting.survey.target, chains, counts, budget.gradients, is_far)
    # In the tails the gradients' lengths vary wildly, and only their directions count.
    gradients = unit(xp.where(is_far, unit(slopes.gradients), slopes.gradients), axis=None)
    hints = xp.where(old.searches, chains.points * counts, _trend(setting) * ~gradients.any())
    all_gradients = xp.hstack([gradients, old.gradients])
    rotation, subspace = principal_directions(all_gradients, hints, pilot.problem.space, budget)
    calls = old.calls + calls_for_slopes(pilot, budget.gradients)
    calls += old.searches * budget.chains * budget.steps

    found, shift = _search_and_shift(setting, Clues(chains, counts, slopes.gradients, subspace), old, calls)
    calls += found.calls
    parts = _parts(setting, slopes, rotation, shift, found, all_gradients.any())
    margin = old.margin
    if isinstance(setting.survey.target, Mean) and pilot.has_gradient:  # differences keep no lengths
        is_known = ~is_far & gradients.any()
        margin = branch(is_known, lambda: race.margin_for(slopes, pilot, budget), lambda: margin)
    standings, trial_calls = _choice(setting, parts, found, old._replace(margin=margin), calls)
    calls += trial_calls
    return _Attempt(
        standings=standings,
        shift=shift,
        search=found,
        gradients=gradients,
        margin=margin,
        calls=calls,
        searches=xp.array(True),
        is_over=old.searches | ~_needs_a_search(setting, standings.best.trial, calls),
    )


def _points_of_the_target(setting: _Setting, searches: Array) -> tuple[Chains, Array]:
    """Return Markov chains in a search, and otherwise the survey's draws; and which of them count."""
    surveyed = setting.survey

    def by_chains() -> tuple[Chains, Array]:
        return run_chains(setting.pilot, surveyed.target, setting.budget, surveyed.plain, surveyed.tails)

    def from_the_survey() -> tuple[Chains, Array]:
        draws, counts = surveyed.typical(setting.budget.chains)
        return setting.no_search.chains._replace(points=draws.points, values=draws.values), counts

    return branch(searches, by_chains, from_the_survey)


def _trend(setting: _Setting) -> Array:
    """Return the target's mean by the survey, in the first of as many columns as there are chains."""
    mean = matmul(setting.survey.tails.draws.points, setting.survey.importances)
    return setting.pilot.xp.outer(mean, np.eye(1, setting.budget.chains))


def _search_and_shift(setting: _Setting, clues: Clues, old: _Attempt, spent: Array) -> tuple[Search, Array]:
    """Return this attempt's search, which may be blank, and the best guess at the target's mean."""
    surveyed = setting.survey

    def searched() -> tuple[Search, Array]:
        found = search(setting.pilot, setting.budget, surveyed, clues, setting.calls_left_to_search(spent))
        return found, found.mean()

    def unsearched() -> tuple[Search, Array]:
        points = surveyed.tails.draws.points
        mean, _ = denoised_mean(points, surveyed.importances, clues.subspace.active(), DOUBT)
        return setting.no_search, mean

    return branch(old.searches, searched, unsearched)


def _parts(
    setting: _Setting, slopes: Slopes, rotation: Array, shift: Array, found: Search, has_gradients: Array
) -> race.Parts:
    """Return what the candidates are made of. With no gradient, the shift leads the rotation."""
    frame, curvature = fitted_shear(slopes, rotation)
    no_shift = setting.no_search.proposal.shift
    return race.Parts(
        rotation=setting.pilot.xp.where(has_gradients, rotation, led_by(shift, rotation)),
        shift=replace(no_shift, delta=shift, frame=frame * setting.budget.may_mix, curvature=curvature),
        mixture=found.proposal,
    )


def _choice(
    setting: _Setting, parts: race.Parts, found: Search, old: _Attempt, spent: Array
) -> tuple[race.Standings, Array | int]:
    """Choose among the candidates, and return the standings and the calls that this took."""
    pilot = setting.pilot
    budget = setting.budget
    surveyed = setting.survey
    xp = pilot.xp
    best = old.standings.best
    evidence = _evidence(surveyed.probes, found)
    witnesses = xp.hstack([evidence.points, found.chains.points])
    if budget.races:
        work = budget.work.spent(spent, found.calls, pilot.dim)
        course = race.Course(
            found.target, setting.goal, surveyed.plain, evidence, witnesses, work, old.margin
        )
        enters = race.entrants(budget, parts, old.searches, surveyed, best)
        standings = race.race(pilot, budget, course, parts, enters, old.standings)
        return standings, budget.trial_calls * (enters.sum() - 1)
    # With too few calls for a race, the mixture is taken on trust where few plain draws make the answer.
    number = xp.where(old.searches & (surveyed.shares[0] < UNEVEN), race.ROTATED_MIXTURE, race.PLAIN)
    rotation, proposal = race.candidate(number, parts, best)
    best = best._replace(rotation=rotation, proposal=proposal, log_ratios=proposal._log_weights(witnesses))
    return old.standings._replace(best=best), 0


def _needs_a_search(setting: _Setting, trial: Trial, spent: Array) -> Array:
    """Return whether the best plan so far serves badly the outputs that decide, and calls are left to search.

    With a tolerance that is the furthest from it. Otherwise they are the typical output and the one with the
    largest error. A search for any other could not change the choice, and so would not repay its cost.
    """
    budget = setting.budget
    surveyed = setting.survey
    goal = setting.goal
    xp = setting.pilot.xp
    target = surveyed.target
    if not isinstance(target, Mean):
        return xp.array(True)
    in_the_tails = target.terms(surveyed.tails.values, xp.zeros(budget.chains))[: len(trial.sizes)]
    is_beyond_the_probes = (trial.sizes == 0) & in_the_tails.any(axis=1)
    # A mixture for one output has a relative variance of about 1. Several share its draws and its fit.
    served = len(trial.sizes) if goal.tolerance is None else 1
    has_few_draws = target.is_uneven & (trial.variances >= served**1.5)
    is_poor = has_few_draws | (trial.unseen > trial.variances) | is_beyond_the_probes
    if goal.tolerance is None:
        is_typical = 2 * is_poor.sum() >= ((trial.sizes > 0) | is_poor).sum()
        errors = trial.sizes * xp.sqrt(trial.risks())
        is_needed = is_typical & xp.where(errors.any(), is_poor[xp.argmax(errors)], is_poor.any())
    else:
        may_be_furthest = is_beyond_the_probes & ((goal.half_widths(trial) == 0) | ~trial.sizes.any())
        is_needed = is_poor[xp.argmax(xp.where(may_be_furthest, np.inf, goal.shortfalls(trial)))]
    least = budget.chains * budget.steps + LEAST_ROUNDS * budget.draws
    return is_needed & (least < setting.calls_left_to_search(spent))


def _conclusion(surveyed: Survey, last: _Attempt) -> Tuning:
    """Return the best plan, with what its run is to be checked against."""
    best = last.standings.best
    found = last.search
    xp = namespace(best)
    at_evidence, at_chains = xp.split(best.log_ratios, [len(best.log_ratios) - len(found.chains.scores)])
    log_heaviest = branch(
        surveyed.is_rare & (found.calls > 0),
        lambda: log_heights(found.target, found.last, found.chains, at_chains).max(),
        lambda: xp.full((), -np.inf),
    )
    evidence = _evidence(surveyed.probes, found)
    is_unsettled = branch(best.proposal.shares[SHIFT] < 0.5, found.is_unsettled, lambda: xp.array(False))
    status = flag(Status.NOT_CONVERGED, is_unsettled)
    if isinstance(target := surveyed.target, Mean):
        found = found._replace(target=replace(target, baseline=target.baseline + best.trial.offsets))
        # A plan may steer the run clear of where the model fails.
        has_failed = ~xp.isfinite(surveyed.plain.values).all()
        status |= flag(Status.NON_FINITE, has_failed & ~best.proposal._is_neutral())
    return Tuning(
        rotation=best.rotation,
        proposal=best.proposal,
        trial=best.trial,
        trial_calls=xp.asarray(len(surveyed.plain.log_weights)),
        shift=last.shift,
        # A study holds the result for all of its keys at once, so few points are kept.
        search=found._replace(last=found.last.part(slice(_POINTS_KEPT))),
        evidence=evidence._replace(points=evidence.points[:0]),
        log_ratios=at_evidence,
        log_heaviest=xp.asarray(log_heaviest),
        reach=surveyed.tails.reach,
        is_rare=surveyed.is_rare,
        calls=last.calls,
        status=status,
    )


def _evidence(probes: Draws, found: Search) -> Draws:
    """Return the pilot's weighted draws. NumPy needs no fixed shape, so it leaves out a blank search's."""
    is_blank = namespace(probes, found.calls) is np and not found.calls
    return probes if is_blank else probes.joined(found.last)
