"""The tuner's last candidate, for a model that jumps: Sobol points on lines that are split at the jumps.

Some draws are moved onto the zero of each margin. There they show whether the model jumps, and which way the
boundary faces. That gives the `Pieces` and a rotation. The model so integrated gets a trial and probes, as any
model does. A poor root leaves a sliver of the wrong value at the end of a piece, so probes go there too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, branch, finite_or_zero, namespace, repeat, rounded, select, to_host
from jaxvr._support.arrays import top_indices
from jaxvr._support.linalg import matmul, safe_divide, squared_lengths, unit
from jaxvr._support.pytree import replace
from jaxvr.conditioning.pieces import FARTHEST_ROOT, MOST_ROOTS, Pieces, clearance
from jaxvr.engine.problem import WORK_OF_A_NUMBER, Problem, each_point
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION
from jaxvr.samplers.rotations import Rotation
from jaxvr.tracing import compiled
from jaxvr.tracing.compiling import FAST_TO_COMPILE
from jaxvr.tuning import race
from jaxvr.tuning.budget import Budget
from jaxvr.tuning.check import Evidence
from jaxvr.tuning.directions import principal_directions
from jaxvr.tuning.look import PROBE_STAGES, STAGES, Draws, look, probes_along
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.refit import plain_proposal
from jaxvr.tuning.targets import Mean
from jaxvr.tuning.tuner import Tuning

_LEAST_CALLS = 2**16
_MOST_MARGINS = 16
_PROJECTIONS = 4  # Newton steps onto a boundary
_CALLS_FOR_A_POINT = 2 * _PROJECTIONS + 2 + 4  # a value with its gradient counts as two
_ASIDE = 0.004  # the distance from a boundary at which the model is read
_LEAST_WORTH, _OF_THE_BEST = 1e-4, 0.02  # of a boundary: its jump's square times its density, in variances
_TILT = 0.01  # of the lines. A flat boundary would otherwise make every draw agree, and leave no error bar
STEPS = 4
_FLAT = 1e-3  # a squared slope, in an output's units


class Crossings(NamedTuple):
    """Draws that were moved onto a margin's zero. The last two axes are the margins and the draws."""

    points: Array
    normals: Array  # the margin's gradient
    jumps: Array  # in each output
    slopes: Array  # of each output, on the two sides
    gradients: Array  # of the outputs, at the draws as they were; with no axis for the margins


def may_gain(pilot: Pilot, budget: Budget) -> bool:
    """From the model's code alone, so that one which compares no numbers pays nothing."""
    space = pilot.problem.space
    is_smooth = pilot.has_gradient and not space.seeds and not pilot.problem.has_callback
    is_possible = is_smooth and budget.calls >= _LEAST_CALLS and 1 < space.dim <= MAX_SOBOL_DIMENSION
    return is_possible and 0 < pilot.problem.margin_count() <= _MOST_MARGINS


def with_pieces(budget: Budget, pilot: Pilot, old: Tuning) -> Tuning:
    """`old` and unused pieces, unless integrating the jumps out does better."""
    xp, target, margins = pilot.xp, old.search.target, pilot.problem.margin_count()
    assert isinstance(target, Mean)
    count = max(budget.trial // 2 // margins, 8)
    factors = target.gradient_factors(xp.sign(pilot.normals(0, count, pilot.outputs, "boundary signs")))
    found = _crossings(pilot.problem, *rounded((pilot.normals(0, count, purpose="boundaries"), factors)))
    found = Crossings(*map(finite_or_zero, to_host(found) if xp is np else found))
    rotation, pieces = _fitted(found, target, budget)
    unused = replace(pieces, count=0 * pieces.count, rounding=0 * pieces.rounding)

    # The trial and the probes, whose evidence is padded to the shape of the old.
    budget = budget._replace(trial=budget.trial // 2)
    probes = min(budget.trial // 2, len(old.log_ratios) // (PROBE_STAGES + 2))
    lines = budget.trial_calls + (STAGES + 2) * probes
    old = old._replace(calls=old.calls + count * margins * _CALLS_FOR_A_POINT, pieces=unused)

    def raced() -> Tuning:
        integrated = replace(pilot, problem=replace(pilot.problem, pieces=rounded(pieces)), has_gradient=False)
        plain = race.plain_draws(integrated, budget, Rotation.of(rotation, pilot.dim))
        own = target.after_plain(*plain[1:])
        seen = look(integrated, own, plain, probes).draws.part(slice(PROBE_STAGES * probes))
        seen = seen.joined(probes_along(integrated, pieces.direction, 2 * probes))
        checked = Evidence.of(own.terms(*seen[1:]), seen.log_weights, 0 * seen.log_weights)
        terms = own.terms(plain.values, 0 * plain.log_weights)
        trial = race._trial(terms, None, pilot.outputs, checked, budget.calls)
        # Each point is made once for all of its calls.
        drawing = 4 * WORK_OF_A_NUMBER * pilot.dim / (pilot.problem.work + 3 * WORK_OF_A_NUMBER * pilot.dim)
        time = pieces.calls * (1 - drawing) + drawing
        cost = lambda trial: (trial.outlook + trial.unseen) * trial.sizes**2
        gains = xp.all(time * cost(trial) <= cost(old.trial)) & xp.isfinite(plain.values).all()
        if DEBUG: print(pieces.count, pieces.points, pieces.margins, pieces.starts, pieces.slopes, "time", time, trial, old.trial, cost(old.trial)/cost(trial), sep="\n  ")
        spares = len(old.log_ratios) - len(seen.log_weights)
        padded = lambda rows, fill: xp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, spares)], constant_values=fill)
        spent = old._replace(calls=old.calls + lines * pieces.calls)
        new = spent._replace(
            rotation=rotation,
            pieces=pieces,
            proposal=replace(plain_proposal(pilot, budget), lead=pieces.direction),
            trial=trial._replace(variances=trial.variances * pieces.calls),
            search=old.search._replace(target=own),
            evidence=Draws(old.evidence.points, padded(seen.values, 0), padded(seen.log_weights, -np.inf)),
            log_ratios=xp.zeros_like(old.log_ratios),
            log_heaviest=xp.full_like(old.log_heaviest, -np.inf),
        )
        return select(gains, new, spent)

    return branch(pieces.count > 0, raced, lambda: old)

DEBUG = False

def _onto_boundaries(problem: Problem, points: Array, factors: Array) -> Crossings:
    """Hasofer and Lind's iteration, which takes each point to the nearest zero of a margin."""
    outputs = lambda point: problem.model(problem.space.from_normal(point), problem.platform == "cpu")
    margins, count = problem.margins(), points.shape[1]
    numbers = np.repeat(np.arange(problem.margin_count()), count)
    with_normal = jax.vmap(jax.value_and_grad(lambda point, number: margins(point)[number]), (1, 0), (0, 1))

    def project(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        margin, normals = with_normal(state[0], numbers)
        distances = jnp.clip(safe_divide(margin, jnp.sqrt(squared_lengths(normals))), -3, 3)
        return state[0] - finite_or_zero(distances * unit(normals)), normals

    tiled = jnp.tile(points, problem.margin_count())
    moved, normals = repeat(_PROJECTIONS, project, (tiled, tiled))
    sides = _ASIDE * np.array([-3, -1, 1, 3], np.float32)
    across = (moved[:, None] + sides[:, None] * unit(normals)[:, None]).reshape(len(points), -1)
    values, pull_back = jax.vjp(lambda points: each_point(outputs, points), jnp.hstack([points, across]))
    gradients = pull_back(jnp.pad(factors, ((0, 0), (0, across.shape[1]))))[0][:, :count]
    far_below, below, above, far_above = values[:, count:].reshape(len(values), 4, -1).swapaxes(0, 1)
    jumps = (3 * (above - below) - (far_above - far_below)) / 2  # a slope or a kink cancels
    slopes = jnp.stack([below - far_below, far_above - above], axis=1) / (2 * _ASIDE)
    parts = (part.reshape(*part.shape[:-1], -1, count) for part in (moved, normals, jumps, slopes))
    return Crossings(*parts, gradients)


_crossings = compiled(_onto_boundaries, options=FAST_TO_COMPILE)


def _fitted(found: Crossings, target: Mean, budget: Budget) -> tuple[Array, Pieces]:
    xp, dim = namespace(found), len(found.points)
    points, normals, jumps = (part.reshape(len(part), -1) for part in found[:3])
    distances = (unit(normals) * points).sum(axis=0)
    densities = xp.exp(-(distances**2) / 2) * (abs(distances) < FARTHEST_ROOT) / (2 * np.pi) ** 0.5
    worths = densities * ((jumps / target.units[:, None]) ** 2).max(axis=0)

    faces, slopes = unit(unit(normals) * xp.sqrt(worths), axis=None), unit(found.gradients, axis=None)
    rotation = principal_directions(xp.hstack([faces, 0.3 * slopes]), xp.zeros((dim, 1)), budget)[0]
    tilt = np.array([[np.cos(_TILT), -np.sin(_TILT)], [np.sin(_TILT), np.cos(_TILT)]], np.float32)
    rotation = xp.hstack([matmul(rotation[:, :2], tilt), rotation[:, 2:]])
    direction = unit(rotation[:, 0])

    # A margin may have a root where it rises along the lines, and another where it falls.
    rises, places = matmul(direction, normals), matmul(direction, points)
    by_root = lambda row: xp.tile(row.reshape(found.points.shape[1:]), (2, 1))
    weights = xp.vstack([(worths * (sign * rises > 0)).reshape(found.points.shape[1:]) for sign in (1, -1)])
    usual = lambda row: safe_divide((weights * by_root(row)).sum(axis=1), weights.sum(axis=1))
    starts, merits = usual(places), weights.mean(axis=1)
    is_repeat = xp.tril(abs(starts[:, None] - starts) < 1e-3, -1).any(axis=1)  # a boundary that is tested twice
    merits = xp.pad(merits * ~is_repeat, (0, MOST_ROOTS))
    best = top_indices(merits, MOST_ROOTS)
    is_used, best = merits[best] > xp.maximum(_LEAST_WORTH, _OF_THE_BEST * merits.max()), best % len(starts)
    # The piece beyond a root gets a second point if the model is not flat there.
    sides = ((found.slopes.T / target.units) ** 2).max(axis=-1).T.reshape(2, -1)
    below, above = (usual(side)[best] > _FLAT for side in xp.where(rises > 0, sides, sides[::-1]))
    ranks, numbers = (starts[best][:, None] > starts[best]) & is_used, np.arange(MOST_ROOTS + 1)[:, None]
    ranks = ranks.sum(axis=1)
    varies = (is_used & ((below & (ranks == numbers)) | (above & (ranks + 1 == numbers)))).any(axis=1)
    heights = (abs(jumps) * densities).reshape(found.jumps.shape).mean(axis=2).sum(axis=1)
    return rotation, Pieces(
        direction,
        is_used.sum().astype(np.int32),
        (best % found.points.shape[1]).astype(np.int32),
        starts[best],
        usual(rises)[best],
        xp.asarray(STEPS, np.int32),
        1 + varies.astype(np.int32),
        clearance() / 2 * heights,
    )
