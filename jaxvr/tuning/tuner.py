"""The tuner. It asks a pilot for values, and returns a plan for a target.

1. Look at plain Sobol points, and in the tails (`look.py`).
2. Take a rotation, a shift and a shear from those draws and some gradients (`directions.py`), and race them
   against the plain points (`race.py`).
3. Where that is not enough, search: run Markov chains (`chains.py`), adapt a mixture to the regions that they
   find (`adapt.py`), and do step 2 again with that among the candidates.
4. Keep the pilot's weighted draws, against which the run is checked (`check.py`).

A direct call runs this in NumPy, and a traced one as a single program. The stages are the same.
"""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, branch, by_rows, namespace, repeat_while, select, top_indices
from jaxvr._support.linalg import matmul, normalized, squared_lengths, unit
from jaxvr._support.pytree import replace
from jaxvr.conditioning.pieces import Pieces
from jaxvr.proposals.tuned import Tuned
from jaxvr.results import Status, flag
from jaxvr.tuning import race
from jaxvr.tuning.adapt import adapt, calls_in_a_round, no_draws
from jaxvr.tuning.budget import MEMORY, Budget
from jaxvr.tuning.chains import Chains, run_chains
from jaxvr.tuning.check import log_heights
from jaxvr.tuning.clusters import cluster
from jaxvr.tuning.directions import calls_for_slopes, fitted_shear, led_by, principal_directions, slopes_at
from jaxvr.tuning.look import PROBE_STAGES, STAGES, Draws, look
from jaxvr.tuning.memory import scaled
from jaxvr.tuning.normals import DOUBT, denoised_mean
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.refit import plain_proposal
from jaxvr.tuning.targets import UNEVEN, Mean, Target, effective_share

_RARE = 0.05  # the effective share of plain draws, below which they have little to say
_MOST_SPENT = 1 / 3  # of the calls, unless the target is rare. Plain draws then lose under a quarter in error
_FEW_OUTPUTS = 0.05  # a fixed run keeps its calls for the many outputs, and flags the few
_LEAST_SHIFT = 0.2
_LEAST_EFFECTIVE_DRAWS = 5
_POINTS_KEPT = 1024


class Search(NamedTuple):
    """What the search found, or blanks if there was none."""

    proposal: Tuned
    masses: Array  # of the regions, whose normals follow the proposal's first
    target: Target
    last: Draws  # of the last round
    scores: Array  # of the last few rounds
    log_weights: Array  # of those
    chains: Chains
    calls: Array

    def effective_draws(self) -> Array:
        """In the last few rounds."""
        logs = self.target.log_factors(self.scores) + self.log_weights
        return len(logs) * effective_share(scaled(logs))


class Tuning(NamedTuple):
    rotation: Array
    proposal: Tuned
    trial: race.Trial  # of that plan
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


class _Attempt(NamedTuple):
    standings: race.Standings
    shift: Array
    search: Search
    gradients: Array
    calls: Array
    searches: Array  # in the next attempt
    is_over: Array


def tuner(budget: Budget, pilot: Pilot, target: Target, tolerance: tuple[Array, Array] | None) -> Tuning:
    xp, count = pilot.xp, budget.chains
    plain = race.plain_draws(pilot, budget)
    target = target.after_plain(*plain[1:])
    seen = look(pilot, target, plain, count)
    target, probes = target.after_look(*seen.draws[1:]), seen.draws.part(slice(PROBE_STAGES * count))
    pilot = pilot.within(seen.reach) if target.is_bounded else pilot

    terms = target.terms(*seen.draws[1:])
    outputs = len(terms) - pilot.problem.control_count

    def weighed(rows: slice) -> tuple[Array, Array]:
        own = xp.abs(terms[rows])
        return normalized(own).sum(axis=0)[None], effective_share(own[:, len(probes.log_weights) :])

    sizes, shares = by_rows(weighed, terms[:outputs])
    sizes = normalized(sizes.sum(axis=0))  # what each draw adds to the outputs together
    is_rare = xp.all(shares < _RARE)
    is_rare &= target.is_uneven.all() if isinstance(target, Mean) else True
    limit = float(budget.calls) * xp.where(is_rare, budget.most_spent, _MOST_SPENT)
    blank, trial_calls = _no_search(pilot, budget, target), budget.races * budget.trial_calls

    def unsearched() -> tuple[Chains, Array]:
        """In place of chains: plain draws, or if those say little, the draws that make most of the mean."""
        chosen = xp.where(is_rare, top_indices(sizes, count), np.arange(-count, 0) % len(sizes))
        points, values, _ = seen.draws.part(chosen)
        return blank.chains._replace(points=points, values=values), sizes[chosen] > 0

    def attempt(old: _Attempt) -> _Attempt:
        searches = old.searches
        chains, counts = branch(searches, lambda: run_chains(pilot, target, budget, plain, seen), unsearched)
        slopes = slopes_at(pilot, target, *chains[:2], counts, budget.gradients)
        gradients = unit(xp.where(searches | is_rare, unit(slopes.gradients), slopes.gradients), axis=None)
        trend = xp.outer(matmul(seen.draws.points, sizes), np.eye(1, count)) * ~gradients.any()
        hints = xp.where(searches, chains.points * counts, trend)
        rotation, subspace = principal_directions(xp.hstack([gradients, old.gradients]), hints, budget)
        calls = old.calls + searches * count * budget.steps + calls_for_slopes(pilot, budget.gradients)

        def searched() -> tuple[Search, Array]:
            heights = target.log_factors(chains.scores)
            regions, labels = cluster(chains, heights, counts, slopes.gradients, subspace, budget.components)
            left = xp.minimum(limit - calls - _AFTER_A_SEARCH.sum() * trial_calls, 2**30).astype(np.int32)
            fit, moved, memory, last, *_ = adapt(
                pilot, budget, target, chains, regions, labels, subspace, probes, left
            )
            spent = memory.rounds * calls_in_a_round(pilot, budget, target)
            search = Search(fit.proposal, fit.masses, moved, last, *memory.pooled()[1:3], chains, spent)
            return search, matmul(fit.masses, fit.proposal.means[1:])

        without = lambda: (blank, denoised_mean(seen.draws.points, sizes, subspace.active(), DOUBT)[0])
        search, shift = branch(searches, searched, without)
        frame, curvature = fitted_shear(slopes, rotation)
        rotation = xp.where(gradients.any() | old.gradients.any(), rotation, led_by(shift, rotation))
        sheared = replace(
            blank.proposal.shift, delta=shift, frame=frame * budget.may_mix, curvature=curvature
        )
        parts, calls = race.Parts(rotation, sheared, search.proposal), calls + search.calls

        evidence = _evidence(probes, search)
        witnesses = xp.hstack([evidence.points, search.chains.points])
        if budget.races:
            entrants = _entrants(budget, parts, searches, is_rare, old.standings.best)
            standings = race.race(
                pilot,
                budget,
                search.target,
                plain,
                evidence,
                witnesses,
                parts,
                entrants,
                old.standings,
                tolerance,
            )
            calls += trial_calls * entrants[1:].sum()
        else:
            is_uneven = effective_share(xp.abs(terms[0, -budget.trial_calls :])) < UNEVEN
            number = xp.where(searches & is_uneven, race.ROTATED_MIXTURE, 0)
            rotation, proposal = race.candidate(number, parts, old.standings.best)
            log_ratios = proposal._log_weights(witnesses)
            best = old.standings.best._replace(rotation=rotation, proposal=proposal, log_ratios=log_ratios)
            standings = old.standings._replace(best=best)

        goes_on = xp.array(True)
        if isinstance(target, Mean):
            # Search where few draws make the mean, where what the trial never saw makes the error, or where
            # only the wide draws saw anything.
            trial = standings.best.trial
            is_poor = (target.is_uneven & (trial.variances >= 1)) | (trial.unseen > trial.variances)
            is_poor |= (trial.sizes == 0) & target.terms(seen.values, xp.zeros(count))[:outputs].any(axis=1)
            least = count * budget.steps + 3 * budget.draws + _AFTER_A_SEARCH.sum() * trial_calls
            goes_on = (is_poor.mean() > (_FEW_OUTPUTS if tolerance is None else 0)) & (calls + least < limit)
        return _Attempt(standings, shift, search, gradients, calls, xp.array(True), searches | ~goes_on)

    standings = race.Standings.before_any(
        xp.eye(pilot.dim, budget.columns),
        blank.proposal,
        outputs,
        pilot.problem.control_count,
        witnesses=len(probes.log_weights) + budget.draws + count,
    )
    first = _Attempt(
        standings,
        shift=xp.zeros(pilot.dim),
        search=blank,
        gradients=xp.zeros((pilot.dim, max(budget.gradients, 1))),
        calls=xp.asarray(budget.trial_calls + STAGES * count),
        searches=(is_rare | (not budget.races)) & (not isinstance(target, Mean)),
        is_over=xp.array(False),
    )
    (best, _), shift, search, _, calls, *_ = repeat_while(lambda state: ~state.is_over, attempt, first)

    evidence = _evidence(probes, search)
    log_ratios = best.log_ratios
    heaviest = select(
        is_rare, log_heights(search.target, search.last, search.chains, log_ratios[-count:]).max(), -np.inf
    )
    # One heavy draw can spoil the last round or the pool, but seldom both.
    alone = search._replace(
        scores=search.target.scores(search.last.values), log_weights=search.last.log_weights
    )
    size = xp.maximum(search.effective_draws(), alone.effective_draws())
    is_unsettled = (size > 0) & (size < _LEAST_EFFECTIVE_DRAWS)
    status = flag(Status.NOT_CONVERGED, is_unsettled & (best.proposal.shares[0] < 0.5))
    if isinstance(target, Mean):
        search = search._replace(target=replace(target, baseline=target.baseline + best.trial.offsets))
        # A plan may steer the run clear of where the model fails.
        status |= flag(Status.NON_FINITE, xp.any(~xp.isfinite(plain.values)) & ~best.proposal._is_neutral())
    # A study holds the result for all of its keys at once, so few points are kept.
    search = search._replace(last=search.last.part(slice(_POINTS_KEPT)))
    checks = evidence._replace(points=evidence.points[:0]), log_ratios[:-count], xp.asarray(heaviest)
    return Tuning(*best[:3], shift, search, *checks, seen.reach, is_rare, calls, status)


_AFTER_A_SEARCH = (race.SHIFTS == 1) | (race.MIXES > 0) | (race.KEEPS > 0)


def _evidence(probes: Draws, search: Search) -> Draws:
    """The pilot's weighted draws. NumPy needs no fixed shape, so it leaves out a blank search's."""
    is_blank = namespace(probes, search.calls) is np and not search.calls
    return probes if is_blank else probes.joined(search.last)


def _entrants(budget: Budget, parts: race.Parts, searches: Array, is_rare: Array, best: race.Entry) -> Array:
    """The candidates that are worth a trial. The plain one costs no calls, and always is."""
    xp = namespace(parts)
    entrants = xp.where(searches, _AFTER_A_SEARCH, race.MIXES + race.KEEPS == 0)
    is_shifted = squared_lengths(parts.shift.delta) > _LEAST_SHIFT**2
    entrants &= (race.SHIFTS == 0) | xp.where(parts.shift.frame.any(), race.SHIFTS == 1, is_shifted)
    entrants &= ~is_rare | (race.SHIFTS == 1) | (race.MIXES == 1)
    entrants &= (race.KEEPS == 0) | (race.MIXES > 0) | (best.rotation[0, 0] != 1)
    return race.PLAIN | (entrants & (budget.may_mix | (race.MIXES == 0)))


def _no_search(pilot: Pilot, budget: Budget, target: Target) -> Search:
    xp, masses = pilot.xp, pilot.xp.zeros(budget.components)
    chains = Chains.of(*no_draws(pilot, budget.chains))
    pooled = xp.full(MEMORY * budget.draws, -np.inf)
    return Search(
        plain_proposal(pilot, budget),
        masses,
        target,
        no_draws(pilot, budget.draws),
        pooled,
        pooled,
        chains,
        xp.zeros((), np.int32),
    )
