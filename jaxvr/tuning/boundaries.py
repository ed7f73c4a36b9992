"""The tuner's last candidate, for a model that jumps: Sobol points on lines that are split at the jumps.

Some draws are moved onto the zero of each margin. There they show whether the model jumps, and which way the
boundary faces. That gives the `Pieces` and a rotation. The model so integrated gets a trial and probes, as
any model does. A poor root leaves a sliver of the wrong value at the end of a piece, so probes go there too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import (
    Array,
    branch,
    finite_or_zero,
    namespace,
    repeat,
    rounded,
    select,
    to_host,
    top_indices,
)
from jaxvr._support.linalg import einsum, matmul, safe_divide, squared_lengths, unit
from jaxvr._support.pytree import replace
from jaxvr.conditioning.pieces import FARTHEST_ROOT, MOST_ROOTS, Pieces, clearance
from jaxvr.engine.problem import Problem, each_point
from jaxvr.inputs import InputSpace
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION
from jaxvr.samplers.orthogonal import Rotation
from jaxvr.tracing import compiled
from jaxvr.tracing.compiling import FAST_TO_COMPILE
from jaxvr.tuning.budget import Budget
from jaxvr.tuning.check import Evidence
from jaxvr.tuning.directions import principal_directions
from jaxvr.tuning.look import PROBE_STAGES, STAGES, Draws, look, probes_along
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.refit import plain_proposal
from jaxvr.tuning.targets import Mean
from jaxvr.tuning.trials import judged, plain_draws
from jaxvr.tuning.tuner import Tuning

_LEAST_CALLS = 2**16
_MOST_MARGINS = 16
_PROJECTIONS = 4  # Newton steps onto a boundary
_CALLS_FOR_A_POINT = 2 * _PROJECTIONS + 2 + 4  # a value with its gradient counts as two
_ASIDE = 0.004  # the distance from a boundary at which the model is read
_LEAST_WORTH, _OF_THE_BEST = 1e-4, 0.02  # of a boundary: its jump's square times its density, in variances
_TILT = 0.01  # of the lines. A flat boundary would otherwise make every draw agree, and leave no error bar
_WEIGHT_OF_SLOPES = 0.3  # in the rotation, beside the boundaries' 1
_MARGIN_OVER_PLAIN = 0.35
_FLAT = 1e-3  # a squared slope, in an output's units


class Crossings(NamedTuple):
    """Draws that were moved onto a margin's zero. The last two axes are the margins and the draws."""

    points: Array
    normals: Array  # the margin's gradient
    jumps: Array  # in each output
    slopes: Array  # of each output, on the two sides
    gradients: Array  # of the outputs, at the draws as they were; with no axis for the margins

    def densities(self) -> Array:
        """The normal density at each tangent plane's distance from the origin."""
        distances = (unit(self.normals) * self.points).sum(axis=0)
        is_near = abs(distances) < FARTHEST_ROOT
        return is_near * namespace(self).exp(-(distances**2) / 2) / (2 * np.pi) ** 0.5


def may_gain(pilot: Pilot, budget: Budget) -> bool:
    """From the model's code alone, so that one which compares no numbers pays nothing."""
    space = pilot.problem.space
    is_smooth = pilot.has_gradient and not space.seeds and not pilot.problem.has_callback
    is_possible = is_smooth and budget.calls >= _LEAST_CALLS and 1 < space.dim <= MAX_SOBOL_DIMENSION
    return is_possible and 0 < pilot.problem.margin_count() <= _MOST_MARGINS


def with_pieces(budget: Budget, pilot: Pilot, old: Tuning) -> Tuning:
    """`old` and unused pieces, unless integrating the jumps out does better."""
    xp = pilot.xp
    target = old.search.target
    margins = pilot.problem.margin_count()
    assert isinstance(target, Mean)
    count = max(budget.trial // 2 // margins, 8)
    signs = xp.sign(pilot.normals(0, count, pilot.outputs, "boundary signs"))
    factors = target.gradient_factors(signs, is_far=False)
    found = _crossings(pilot.problem, *rounded((pilot.normals(0, count, purpose="boundaries"), factors)))
    found = Crossings(*map(finite_or_zero, to_host(found) if xp is np else found))
    worths = found.densities() * ((found.jumps / target.units[:, None, None]) ** 2).max(axis=0)
    rotation = _facing(found, worths, pilot.problem.space, budget)
    pieces = _fitted(found, worths, unit(rotation[:, 0]), target)
    unused = replace(pieces, count=0 * pieces.count, rounding=0 * pieces.rounding)
    old = old._replace(calls=old.calls + count * margins * _CALLS_FOR_A_POINT, pieces=unused)
    return branch(pieces.count > 0, lambda: _raced(budget, pilot, old, rotation, pieces), lambda: old)


def _raced(budget: Budget, pilot: Pilot, old: Tuning, rotation: Array, pieces: Pieces) -> Tuning:
    """Try the model with its jumps integrated out, and return that plan if it beats the `old` one."""
    xp = pilot.xp
    budget = budget._replace(trial=budget.trial // 2)
    count = min(budget.trial // 2, len(old.log_ratios) // (PROBE_STAGES + 2))
    integrated = replace(pilot, problem=replace(pilot.problem, pieces=rounded(pieces)), has_gradient=False)
    plain = plain_draws(integrated, budget, Rotation.of(rotation))
    target = old.search.target.after_plain(plain.values, plain.log_weights)
    probes = look(integrated, target, plain, count).draws.part(slice(PROBE_STAGES * count))
    probes = probes.joined(probes_along(integrated, pieces.direction, 2 * count))
    found = target.terms(probes.values, probes.log_weights)
    evidence = Evidence.of(found, probes.log_weights, 0 * probes.log_weights)
    terms = target.terms(plain.values, 0 * plain.log_weights)
    trial = judged(terms, None, pilot.outputs, evidence, budget.calls)

    def padded(rows: Array, fill: float) -> Array:
        """Pad the rows to the shape of the old evidence."""
        spares = len(old.log_ratios) - len(probes.log_weights)
        return xp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, spares)], constant_values=fill)

    old = old._replace(calls=old.calls + (budget.trial_calls + (STAGES + 2) * count) * pieces.calls)
    new = old._replace(
        rotation=rotation,
        pieces=pieces,
        proposal=replace(plain_proposal(pilot, budget), lead=pieces.direction),
        trial=trial._replace(variances=trial.variances * pieces.calls),
        trial_calls=xp.asarray(budget.trial_calls),
        search=old.search._replace(target=target),
        evidence=Draws(old.evidence.points, padded(probes.values, 0), padded(probes.log_weights, -np.inf)),
        log_ratios=xp.zeros_like(old.log_ratios),
        log_heaviest=xp.full_like(old.log_heaviest, -np.inf),
    )
    # A shorter trial shows a larger variance for each draw. Plain Sobol points, which do well on a jump
    # across an axis, must be beaten by a further margin.
    allowance = (old.trial_calls / budget.trial_calls) ** 0.5
    is_plain = (old.rotation[0, 0] == 1) & old.proposal._is_neutral()
    allowance = allowance * xp.where(is_plain, _MARGIN_OVER_PLAIN, 1)
    ours = pieces.calls * trial.risks() * trial.sizes**2
    gains = xp.all(ours <= allowance * old.trial.risks() * old.trial.sizes**2)
    return select(gains & xp.isfinite(plain.values).all(), new, old)


def _onto_boundaries(problem: Problem, points: Array, factors: Array) -> Crossings:
    """Hasofer and Lind's iteration, which takes each point to the nearest zero of a margin."""
    outputs = lambda point: problem.model(problem.space.from_normal(point), problem.platform == "cpu")
    margins, count = problem.margins(), points.shape[1]
    numbers = np.repeat(np.arange(problem.margin_count()), count)
    with_normal = jax.vmap(jax.value_and_grad(lambda point, number: margins(point)[number]), (1, 0), (0, 1))

    def project(_: Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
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
    parts = [part.reshape(*part.shape[:-1], -1, count) for part in (moved, normals, jumps, slopes)]
    return Crossings._make([*parts, gradients])


_crossings = compiled(_onto_boundaries, options=FAST_TO_COMPILE)


def _facing(found: Crossings, worths: Array, space: InputSpace, budget: Budget) -> Array:
    """A rotation whose first column crosses the boundaries, and whose next ones follow the model's slopes."""
    xp = namespace(found)
    dim = len(found.points)
    faces = unit((unit(found.normals) * xp.sqrt(worths)).reshape(dim, -1), axis=None)
    slopes = _WEIGHT_OF_SLOPES * unit(found.gradients, axis=None)
    rotation = principal_directions(xp.hstack([faces, slopes]), xp.zeros((dim, 1)), space, budget)[0]
    tilt = np.array([[np.cos(_TILT), -np.sin(_TILT)], [np.sin(_TILT), np.cos(_TILT)]], np.float32)
    return xp.hstack([matmul(rotation[:, :2], tilt), rotation[:, 2:]])


def _fitted(found: Crossings, worths: Array, direction: Array, target: Mean) -> Pieces:
    """The roots that matter most. A margin may have one where it rises, and another where it falls."""
    xp = namespace(found)
    rises, places = (einsum("i,ijk->jk", direction, part) for part in (found.normals, found.points))
    weights = xp.vstack([worths * (rises > 0), worths * (rises < 0)])  # a row for each possible root
    usual = lambda table: safe_divide((weights * xp.tile(table, (2, 1))).sum(axis=1), weights.sum(axis=1))

    starts = usual(places)
    is_repeat = xp.tril(xp.abs(starts[:, None] - starts) < 1e-3, -1).any(axis=1)  # one boundary, tested twice
    merits = xp.pad(weights.mean(axis=1) * ~is_repeat, (0, MOST_ROOTS))
    best = top_indices(merits, MOST_ROOTS)
    is_used, best = merits[best] > xp.maximum(_LEAST_WORTH, _OF_THE_BEST * merits.max()), best % len(starts)

    # A piece gets a second point if the model is not flat at one of its ends.
    sides = ((found.slopes / target.units[:, None, None, None]) ** 2).max(axis=0)
    below, above = (usual(side)[best] > _FLAT for side in xp.where(rises > 0, sides, sides[::-1]))
    ranks = ((starts[best][:, None] > starts[best]) & is_used).sum(axis=1)
    numbers = np.arange(MOST_ROOTS + 1)[:, None]
    varies = (is_used & ((below & (ranks == numbers)) | (above & (ranks + 1 == numbers)))).any(axis=1)
    return Pieces(
        direction=direction,
        count=is_used.sum().astype(np.int32),
        margins=(best % len(rises)).astype(np.int32),
        starts=starts[best],
        slopes=usual(rises)[best],
        points=1 + varies.astype(np.int32),
        rounding=clearance() / 2 * (xp.abs(found.jumps) * found.densities()).mean(axis=2).sum(axis=1),
    )
