"""For a long direct run: fitting a shear, or seeing that the length of the normals matters, and trying it."""

import numpy as np

from jaxvr._support.arrays import finite_or_zero, library_settings
from jaxvr._support.linalg import matmul, squared_lengths
from jaxvr._support.pytree import replace
from jaxvr.engine.schedule import Request
from jaxvr.proposals import Shift
from jaxvr.proposals.aligned import Radial, Sheared
from jaxvr.samplers.rotations import Rotation
from jaxvr.tuning.escalation import Choice
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.trial import SCRAMBLES, likely_calls, trial_normals, trial_of

_SIZE = 256  # points in a scramble
_CALLS = SCRAMBLES * _SIZE
_LEAST_RUN = 12 * _CALLS  # that repays them
_LEAST_DIMENSION, _MOST_DIMENSION = 3, 256
_CURVED, _CROSSED = 12, 6  # the leading axes that get a square term, and a product with each other
_HITS_PER_TERM = 5
_MOST_EDGE_MISFIT = 0.25  # of the edge's own spread
_LEAST_RADIAL_SHARE = 0.7  # of the variance
_BENEFIT_OF_DOUBT = 1.5  # a close fit says more than a short trial, which only guards against harm


def calls_to_align(pilot: Pilot, n: int) -> int:
    """What a run of `n` calls must set aside: none if it does not suit."""
    is_suited = pilot.outputs == 1 and pilot.problem.controls is None and n >= _LEAST_RUN
    return _CALLS * (is_suited and _LEAST_DIMENSION <= pilot.dim <= _MOST_DIMENSION)


@library_settings()
def aligned(pilot: Pilot, choice: Choice, request: Request) -> Choice:
    """A better choice, if there is one."""
    plan, space = choice.plan, pilot.problem.space
    if type(plan.proposal) is not Shift or likely_calls(choice.chosen, request.tolerance) < _LEAST_RUN:
        return choice
    shift, rotation = plan.proposal._bind(space), Rotation.of(plan.sampler.rotation, pilot.dim)
    z, values = choice.points, choice.values
    # With its edge straight, a payoff's error is in its tail, which the whole shift tames.
    proposal: Shift | None = _sheared(choice.shift, rotation, z, values)
    if proposal is None and _radial_share(z + shift.delta[:, None], values) > _LEAST_RADIAL_SHARE:
        proposal = Radial(0 * shift.delta)
    if proposal is None:
        return choice

    normals = trial_normals(pilot, "alignment", _SIZE, pilot.dim + proposal._extra)
    points, log_weights = proposal._move(
        np.vstack([normals[: proposal._extra], rotation.apply(normals[proposal._extra :])])
    )
    tried = trial_of(pilot, points, log_weights)[0]
    choice = choice._replace(spent=choice.spent + _CALLS)
    if not tried.variance < _BENEFIT_OF_DOUBT * choice.chosen.variance:
        return choice
    ratios = np.exp(np.clip(proposal._log_weights(choice.probes.points), -60, 60))
    plan = replace(plan, proposal=replace(proposal, delta=space.unflatten(proposal.delta)))
    return choice._replace(plan=plan, chosen=tried, probes=choice.probes._replace(ratios=ratios))


def _sheared(shift: np.ndarray, rotation: Rotation, z: np.ndarray, values: np.ndarray) -> Sheared | None:
    """At a hit, the first coordinate is the edge plus a function of the payoff. Regression finds both."""
    axes = rotation.apply(np.eye(len(z))).T
    is_hit, curved = np.isfinite(values) & (values != 0), min(_CURVED, len(z) - 1)
    first, second = np.array(
        [(i, j) for j in range(curved) for i in range(j + 1) if i == j or j < _CROSSED]
    ).T
    if is_hit.all() or is_hit.sum() < _HITS_PER_TERM * (len(z) + 2 * len(first)):
        return None
    y, size = matmul(axes, z[:, is_hit]), np.log1p(abs(values[is_hit]) / (3 * abs(values[is_hit]).mean()))
    edge_terms = np.vstack([y[1:], y[1 + first] * y[1 + second]])
    terms = np.vstack(
        [
            edge_terms,
            size * y[1 : 1 + _CROSSED],
            size * y[1 : 1 + _CROSSED] ** 2,
            size ** np.arange(5)[:, None],
        ]
    )
    gram = matmul(terms, terms.T)
    fit = np.linalg.solve(gram + 1e-10 * np.diag(np.diag(gram)) + 1e-20 * np.eye(len(gram)), terms @ y[0])
    if not np.std(y[0] - fit @ terms) < _MOST_EDGE_MISFIT * np.std(fit[: len(edge_terms)] @ edge_terms):
        return None
    curvature = np.zeros((curved, curved))
    curvature[first, second] = fit[len(z) - 1 : len(edge_terms)]
    frame = np.vstack([axes[0], fit[: len(z) - 1] @ axes[1:], axes[1 : 1 + curved]])
    return Sheared(shift, frame=frame, curvature=curvature)


def _radial_share(points: np.ndarray, values: np.ndarray) -> float:
    """Of the values' variance, that the points' length explains."""
    bins = finite_or_zero(values)[np.argsort(squared_lengths(points))].reshape(32, -1)
    return bins.mean(axis=1).var() / bins.var()
