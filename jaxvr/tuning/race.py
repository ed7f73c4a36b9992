"""Racing candidate plans, by variance times work. All share one trial's points, so that luck favours none."""

import functools
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, assign, branch, namespace, repeat_while, select
from jaxvr._support.linalg import normalized, squared_lengths
from jaxvr._support.pytree import replace
from jaxvr.engine.schedule import LEAST_STREAMS
from jaxvr.proposals.sheared import Sheared
from jaxvr.proposals.tuned import PARTS, SHIFT, Tuned
from jaxvr.samplers.orthogonal import Rotation
from jaxvr.tuning.budget import Budget
from jaxvr.tuning.check import Evidence
from jaxvr.tuning.directions import Slopes, additive_share
from jaxvr.tuning.look import Draws
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.ranking import Goal, relative_variance
from jaxvr.tuning.survey import Survey
from jaxvr.tuning.targets import Mean, Target
from jaxvr.tuning.trials import Trial, judged

# The candidates. Half the shift suits Sobol points where a payoff is often zero but not rare. If a shear
# straightens the payoff's edge, the whole shift comes with it and the half is left out, since a trial is too
# short to show the faster convergence. The last two keep the best plan from before a search: as it is, or
# beside a mixture for a rare loss (Owen and Zhou, 2000).
# fmt: off
_ROTATES, _SHIFTS, _MIXES, _KEEPS = _CANDIDATES = np.array([
    [0, 0.0, 0.0, 0],
    [1, 0.0, 0.0, 0],
    [1, 0.5, 0.0, 0],
    [1, 1.0, 0.0, 0],
    [1, 0.0, 1.0, 0],
    [0, 0.0, 1.0, 0],
    [0, 0.0, 0.0, 1],
    [0, 0.0, 0.25, 1],
], np.float32).T
# fmt: on
PLAIN = 0
ROTATED_MIXTURE = np.argmax(_ROTATES * _MIXES)
_AFTER_A_SEARCH = (_SHIFTS == 1) | (_MIXES > 0) | (_KEEPS > 0)
TRIALS_AFTER_A_SEARCH = _AFTER_A_SEARCH.sum()
MARGIN = 2.0  # by which a noisy variance must beat that of plain Sobol points, if nothing more is known
_IF_SMOOTH = 0.4  # where no coordinate is special, a rotation gains more in a run than in a trial
_NOISE_OF_A_SHARE = 0.03
_MOST_LAG = 0.75  # in the exponent of the rate at which a variance falls
_SELDOM = 0.15  # the effective share of plain draws, above which half of a shift does as well as all of it
_LEAST_SHIFT = 0.2


class Entry(NamedTuple):
    """A plan, and how it fared."""

    rotation: Array
    proposal: Tuned
    trial: Trial
    cost: Array  # variance times work, over that of plain Sobol points
    log_ratios: Array  # its proposal's log p/q at the witnesses


class Standings(NamedTuple):
    best: Entry
    plain: Trial


class Parts(NamedTuple):
    """What the candidates are made of."""

    rotation: Array
    shift: Sheared
    mixture: Tuned


class Course(NamedTuple):
    """What every candidate is tried on."""

    target: Target
    goal: Goal
    plain: Draws  # the trial's points, and their values with no rotation or proposal
    evidence: Draws  # the pilot's weighted draws
    witnesses: Array  # points at which each proposal is weighed. They start with those of the evidence
    spent: Array  # the pilot's work so far
    margin: Array  # for a candidate with no mixture


def margin_for(slopes: Slopes, pilot: Pilot, budget: Budget) -> Array:
    """Return the factor by which a rotation must beat plain Sobol points in a trial, to beat them in the run.

    Sobol points integrate functions of one coordinate at a faster rate than any others (Owen, 1997), and a
    rotation gives that up. The loss grows with the length of the scrambles, so a short trial hardly shows it.
    Gradients do, unless the model jumps.
    """
    xp = pilot.xp
    share = additive_share(slopes, pilot)
    lag = xp.clip(4 * (share - _NOISE_OF_A_SHARE), 0, _MOST_LAG)
    may_jump = pilot.problem.compares | ~slopes.gradients.any(axis=1).all()
    is_smooth = ~may_jump & (lag == 0)
    return xp.where(is_smooth, _IF_SMOOTH, (budget.planned / LEAST_STREAMS / budget.trial) ** lag)


def entrants(budget: Budget, parts: Parts, has_searched: Array, survey: Survey, best: Entry) -> Array:
    """Mark the candidates that are worth a trial. The plain one costs no calls, and always is."""
    xp = namespace(parts)
    is_shifted = squared_lengths(parts.shift.delta) > _LEAST_SHIFT**2
    enters = xp.where(has_searched, _AFTER_A_SEARCH, _MIXES + _KEEPS == 0)
    is_sheared = parts.shift.frame.any()
    enters &= (_SHIFTS != 0.5) | (is_shifted & ~is_sheared)
    enters &= (_SHIFTS != 1) | is_sheared | (is_shifted & (has_searched | (survey.shares.mean() < _SELDOM)))
    enters &= ~survey.is_rare | (_SHIFTS == 1) | (_MIXES == 1)
    enters &= (_KEEPS == 0) | (_MIXES > 0) | (best.rotation[0, 0] != 1)
    enters &= budget.may_mix | (_MIXES == 0)
    return enters | (np.arange(len(_MIXES)) == PLAIN)


def candidate(number: Array, parts: Parts, best: Entry) -> tuple[Array, Tuned]:
    """Return a candidate's rotation and its proposal."""
    xp = namespace(parts)
    only_the_shift = np.eye(PARTS)[0]
    rotates, part, share, keeps = xp.asarray(_CANDIDATES)[:, number]
    rotation = xp.where(rotates > 0, parts.rotation, xp.eye(*parts.rotation.shape))
    shift = replace(parts.shift, delta=part * parts.shift.delta, frame=(part > 0) * parts.shift.frame)
    rotation, shift, shares = select(
        keeps > 0,
        (best.rotation, best.proposal.shift, normalized(parts.mixture.shares * (1 - only_the_shift))),
        (rotation, shift, parts.mixture.shares),
    )
    shares = share * shares + (1 - share) * only_the_shift
    return rotation, replace(parts.mixture, shift=shift, shares=shares, lead=rotation[:, 0])


def race(
    pilot: Pilot, budget: Budget, course: Course, parts: Parts, enters: Array, old: Standings
) -> Standings:
    """Try the candidates that `enters` marks, of which the plain one must be the first."""
    xp = pilot.xp
    target = course.target
    evidence = course.evidence
    found = target.terms(evidence.values, evidence.log_weights)

    def rotated(rotation: Array) -> Array:
        return Rotation.of(rotation).apply(course.plain.points)

    shared = functools.cache(lambda: rotated(parts.rotation))  # most candidates have this rotation

    def tried(number: Array, rotation: Array, proposal: Tuned) -> tuple[Trial, Array]:
        def drawn() -> tuple[Array, Array, Array]:
            normals = shared() if xp is np and _ROTATES[number] else rotated(rotation)
            points, log_weights, log_ratios = proposal._move_beside(normals, course.witnesses)
            return pilot.values(points), log_weights, log_ratios

        def as_drawn() -> tuple[Array, Array, Array]:
            return course.plain.values, 0 * course.plain.log_weights, xp.zeros(course.witnesses.shape[1])

        values, log_weights, log_ratios = branch(number == PLAIN, as_drawn, drawn)
        weights = xp.exp(log_weights) if isinstance(target, Mean) and target.is_centred else None
        checked = Evidence.of(found, evidence.log_weights, log_ratios[: len(evidence.log_weights)])
        terms = target.terms(values, log_weights)
        return judged(terms, weights, len(old.plain.sizes), checked, budget.calls), log_ratios

    def try_next(state: tuple[Array, Standings]) -> tuple[Array, Standings]:
        waiting, standings = state
        number = xp.argmax(waiting)
        is_plain = number == PLAIN
        rotation, proposal = candidate(number, parts, old.best)
        trial, log_ratios = tried(number, rotation, proposal)
        plain = select(is_plain, trial, standings.plain)
        margin = xp.where(proposal.shares[SHIFT] < 1, xp.minimum(MARGIN, course.margin), course.margin)
        variance = relative_variance(trial, plain, course.goal, ~proposal._is_neutral(), margin)
        slowdown = budget.work.slowdown(rotation, proposal, course.spent, budget.planned)
        entry = Entry(rotation, proposal, trial, xp.where(is_plain, 1, variance * slowdown), log_ratios)
        best = select(is_plain | (entry.cost < standings.best.cost), entry, standings.best)
        return assign(waiting, number, False), Standings(best, plain)

    return repeat_while(lambda state: state[0].any(), try_next, (enters, old))[1]
