"""Where one shift will not do, a direct call of `auto_estimate` turns to the search of `probability`."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, library_settings, logsumexp, namespace, rounded
from jaxvr._support.pytree import replace
from jaxvr.engine.schedule import Request
from jaxvr.proposals import Mixture
from jaxvr.results import Plan, Status
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.probes import Probes
from jaxvr.tuning.rare.budget import DEFAULT_CALLS
from jaxvr.tuning.rare.estimator import plan_of, searched
from jaxvr.tuning.rare.search import without_spares
from jaxvr.tuning.trial import Trial

_LEAST_CALLS = 4000  # that must be left
_POOR = 1.0  # the relative variance of a draw, at which a shift has failed a rare payoff
_BENEFIT_OF_DOUBT = 3.0  # a short trial understates the variance of heavy weights
_SPANS_OUT = 2.0  # beyond the bulk's range, at which a value counts as a rare loss
_MATTERS = 0.25  # of the error that the run would otherwise have
_FEW_OUTPUTS = 0.05
_BULK_SHARE, _COMPONENTS = 7 / 8, 8


class Choice(NamedTuple):
    """What the pilot of `auto_estimate` found."""

    plan: Plan
    probes: Probes
    spent: Array
    status: Array
    chosen: Trial
    plain: Trial
    shift: Array  # that the search found, of which the plan may have only a part
    points: Array  # of the chosen trial, before its shift
    values: Array  # of the first output there
    is_rare: Array  # the model is mostly zero
    is_split: Array  # and has regions that its shift does not reach


@library_settings()
def escalated(pilot: Pilot, choice: Choice, request: Request) -> tuple[Choice, int]:
    """A better choice if there is one, and the further calls that were made to find out."""
    problem = pilot.problem
    is_poor = choice.is_rare and (choice.is_split or choice.chosen.variance > _POOR)
    if request.n < _LEAST_CALLS or not (is_poor or (not choice.is_rare and _has_rare_loss(choice, request))):
        return choice, 0
    lowest, highest = (0 * end if choice.is_rare else end for end in _bulk(choice.plain))
    units = np.maximum(highest - lowest, choice.chosen.magnitudes)
    ends = rounded((lowest, highest, np.where(units > 0, units, 1)))
    scored = replace(problem, model=problem.model.mapped(_outside, problem.space, *ends), controls=None)
    found, calls = searched(scored, rounded(0.0), min(request.n, DEFAULT_CALLS), request.chunk_size)
    choice, sample = choice._replace(spent=choice.spent + calls), found.sample
    if not sample.fails.any():
        return choice, calls
    if choice.is_rare:
        terms = np.where(
            sample.fails & np.isfinite(sample.scores), sample.scores * np.exp(sample.log_weights), 0
        )
        if (
            not choice.is_split
            and terms.var() > _BENEFIT_OF_DOUBT * choice.chosen.variance * terms.mean() ** 2
        ):
            return choice, calls
        plan, status = plan_of(found, problem.space.dim), choice.status & ~Status.MISSED_REGION | found.status
    else:
        shift = choice.plan.proposal._bind(problem.space).delta
        plan, status = replace(choice.plan, proposal=_beside_the_bulk(found.mixture, shift)), choice.status
    log_ratios = -logsumexp(without_spares(plan.proposal)._log_terms(choice.probes.points), axis=0)
    probes = choice.probes._replace(ratios=np.exp(np.clip(log_ratios, -60, 60)))
    return choice._replace(plan=plan, probes=probes, status=np.int32(status)), calls


def _bulk(trial: Trial) -> tuple[Array, Array]:
    span = trial.highest - trial.lowest
    return trial.lowest - _SPANS_OUT * span, trial.highest + _SPANS_OUT * span


def _outside(values: Array, lowest: Array, highest: Array, units: Array) -> Array:
    """Positive where any output lies outside its range. A solver's failure far out does not count."""
    xp = namespace(values)
    beyond = xp.maximum(values - highest[:, None], lowest[:, None] - values) / units[:, None]
    return xp.where(xp.isnan(beyond), -np.inf, beyond).max(axis=0)


def _has_rare_loss(choice: Choice, request: Request) -> bool:
    """Whether the probes found values far beyond the bulk, that make most of the variance, and matter."""
    probes, trial, (lowest, highest) = choice.probes, choice.chosen, _bulk(choice.chosen)
    values = probes.values[: len(lowest)] * probes.ratios
    excess = np.maximum(np.maximum(values - highest[:, None], lowest[:, None] - values), 0)
    terms = excess * probes.weights / probes.ratios
    but_the_largest = lambda terms: terms.sum(axis=1) - terms.max(axis=1)
    relative, absolute = request.tolerance or (0, 0)
    error = np.maximum(
        np.maximum(relative, (trial.usual_variance / request.n) ** 0.5) * trial.magnitudes, absolute
    )
    is_main = but_the_largest(terms * excess) > trial.usual_variance * trial.magnitudes**2
    share = np.mean(is_main & (but_the_largest(terms) > _MATTERS * error))
    # A tolerance waits for the worst output. A fixed run keeps its calls for the many, and flags the few.
    return bool(share > (_FEW_OUTPUTS if request.tolerance is None else 0))


def _beside_the_bulk(found: Mixture, shift: Array) -> Mixture:
    """Without axes, so that the sampler's rotation still serves the bulk. Its shape is always the same."""
    means, places = np.unique(found.means, axis=0, return_inverse=True)
    weights = np.bincount(places.ravel(), found.weights) * means.any(axis=1)
    order = np.resize(np.argsort(-weights), _COMPONENTS - 1)
    shares = weights[order] * (np.arange(len(order)) < len(weights))
    shares = (1 - _BULK_SHARE) * shares / (shares.sum() or 1)
    return Mixture(np.vstack([shift, means[order]]), np.append(_BULK_SHARE, shares))
