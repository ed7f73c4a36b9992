"""Racing candidate plans on a few small scrambles. All share them, so that luck favours none."""

import functools
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, assign, branch, by_rows, float_dtype, namespace, repeat_while, select
from jaxvr._support.linalg import einsum, matmul, normalized, safe_divide
from jaxvr._support.pytree import replace
from jaxvr._support.threefry import for_purpose
from jaxvr.controls.whitening import pseudo_inverse
from jaxvr.proposals.sheared import Sheared
from jaxvr.proposals.tuned import PARTS, Tuned
from jaxvr.samplers import Block
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION
from jaxvr.samplers.rotations import Rotation
from jaxvr.samplers.sobol import coarse_sobol_normals
from jaxvr.tuning.budget import SCRAMBLES, Budget
from jaxvr.tuning.check import Evidence
from jaxvr.tuning.look import Draws
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.targets import Mean, Target

# The candidates. Half the shift suits Sobol points where a payoff is often zero but not rare. If a shear
# straightens the payoff's edge, the whole shift comes with it and the half is left out, since a trial is too
# short to show the faster convergence. The last two keep the best plan from before a search: as it is, or
# beside a mixture for a rare loss (Owen and Zhou, 2000).
# fmt: off
ROTATES, SHIFTS, MIXES, KEEPS = _CANDIDATES = np.array([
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
ROTATED_MIXTURE = np.argmax(ROTATES * MIXES)
PLAIN = np.arange(len(ROTATES)) == 0
MARGIN = 2.0  # by which a candidate's variance, which is noisy, must beat that of plain Sobol points


class Trial(NamedTuple):
    """How a candidate fared on each output. Variances are for one draw, in the square of `sizes`."""

    sizes: Array  # the mean magnitude of what is summed
    variances: Array  # between scrambles
    outlook: Array  # the same, as it may be at the run's length
    unseen: Array  # what the values far beyond the trial's own would add
    offsets: Array  # what to add to the baseline, for the controls too


class Entry(NamedTuple):
    rotation: Array
    proposal: Tuned
    trial: Trial
    cost: Array  # the worst of its outputs' variances, each over what is asked of it
    log_ratios: Array  # its proposal's log p/q at the witnesses


class Standings(NamedTuple):
    best: Entry
    plain: Trial

    @staticmethod
    def before_any(
        rotation: Array, proposal: Tuned, outputs: int, controls: int, witnesses: int
    ) -> "Standings":
        xp = namespace(rotation)
        trial = Trial._make([*xp.ones((3, outputs)), xp.zeros(outputs), xp.zeros(outputs + controls)])
        return Standings(Entry(rotation, proposal, trial, xp.full((), np.inf), xp.zeros(witnesses)), trial)


class Parts(NamedTuple):
    """What the candidates are made of."""

    rotation: Array
    shift: Sheared
    mixture: Tuned


def plain_draws(pilot: Pilot, budget: Budget, rotation: Rotation | None = None) -> Draws:
    """The trial of plain Sobol points, scramble after scramble."""
    if pilot.dim > MAX_SOBOL_DIMENSION:
        z = pilot.normals(0, budget.trial_calls, purpose="trial")
    else:
        key_data, streams = for_purpose(pilot.key_data, "trial"), np.arange(SCRAMBLES)[:, None, None]
        z = coarse_sobol_normals(Block(key_data, streams, 0, budget.trial, pilot.dim)).astype(float)
    z = z if rotation is None else rotation.apply(z)
    return Draws(z, pilot.values(z), pilot.xp.full(budget.trial_calls, -np.log(budget.trial_calls).item()))


def candidate(number: Array, parts: Parts, best: Entry) -> tuple[Array, Tuned]:
    """Its rotation and its proposal."""
    xp, first = namespace(parts), np.eye(PARTS)[0]
    rotates, part, share, keeps = xp.asarray(_CANDIDATES)[:, number]
    rotation = xp.where(rotates > 0, parts.rotation, xp.eye(*parts.rotation.shape))
    shift = replace(parts.shift, delta=part * parts.shift.delta, frame=(part > 0) * parts.shift.frame)
    rotation, shift, shares = select(
        keeps > 0,
        (best.rotation, best.proposal.shift, normalized(parts.mixture.shares * (1 - first))),
        (rotation, shift, parts.mixture.shares),
    )
    shares = share * shares + (1 - share) * first
    return rotation, replace(parts.mixture, shift=shift, shares=shares, lead=rotation[:, 0])


def race(
    pilot: Pilot,
    budget: Budget,
    target: Target,
    plain: Draws,
    evidence: Draws,
    witnesses: Array,
    parts: Parts,
    entrants: Array,
    old: Standings,
    tolerance: tuple[Array, Array] | None,
) -> Standings:
    """`entrants` marks the candidates to try. The plain one must be among them.

    `witnesses` are points at which each is weighed. They start with those of the `evidence`.
    """
    xp, outputs = pilot.xp, len(old.plain.sizes)
    found = target.terms(evidence.values, evidence.log_weights)

    turned = lambda rotation: Rotation.of(rotation, pilot.dim).apply(plain.points)
    shared = functools.cache(lambda: turned(parts.rotation))  # most candidates have this rotation

    def try_next(state: tuple[Array, Standings]) -> tuple[Array, Standings]:
        waiting, (best, reference) = state
        number = xp.argmax(waiting)
        rotation, proposal = candidate(number, parts, old.best)

        def drawn() -> tuple[Array, Array, Array]:
            normals = shared() if xp is np and ROTATES[number] else turned(rotation)
            points, log_weights, log_ratios = proposal._move_beside(normals, witnesses)
            return pilot.values(points), log_weights, log_ratios

        def as_drawn() -> tuple[Array, Array, Array]:
            return plain.values, 0 * plain.log_weights, xp.zeros(witnesses.shape[1])

        values, log_weights, log_ratios = branch(number == 0, as_drawn, drawn)
        weights = xp.exp(log_weights) if isinstance(target, Mean) and target.is_centred else None
        checked = Evidence.of(found, evidence.log_weights, log_ratios[: len(evidence.log_weights)])
        trial = judged(target.terms(values, log_weights), weights, outputs, checked, budget.calls)
        reference = select(number == 0, trial, reference)
        costs = trial.outlook * xp.where(number == 0, 1, MARGIN) + trial.unseen
        asked = _asked(trial, reference, target, tolerance, budget.calls)
        cost = xp.max(xp.where(trial.sizes > 0, costs / asked, xp.where(reference.sizes > 0, np.inf, 0)))
        entry = Entry(rotation, proposal, trial, cost, log_ratios)
        best = select((cost < best.cost) | (number == 0), entry, best)
        return assign(waiting, number, False), Standings(best, reference)

    return repeat_while(lambda state: state[0].any(), try_next, (entrants, old))[1]


def _asked(
    trial: Trial, plain: Trial, target: Target, tolerance: tuple[Array, Array] | None, calls: int
) -> Array:
    """Of each output's variance: to meet a tolerance, or else to be no worse than with plain Sobol points."""
    xp = namespace(trial)
    if tolerance is not None and isinstance(target, Mean) and len(trial.sizes) > 1:
        size = xp.abs(target.baseline[: len(trial.sizes)]) + trial.sizes
        return (xp.maximum(tolerance[0] * size, tolerance[1]) / trial.sizes) ** 2
    # Plain points that never see an output miss the whole of it.
    return xp.where(
        plain.sizes > 0, (plain.outlook + plain.unseen) * (plain.sizes / trial.sizes) ** 2, float(calls)
    )


def judged(terms: Array, weights: Array | None, outputs: int, evidence: Evidence, calls: int) -> Trial:
    """`terms` have a row for each output and control. With their `weights`, the baseline may move."""
    xp, length = namespace(terms), terms.shape[1] // SCRAMBLES
    control = None if weights is None else _centred(weights[None])
    rows = by_rows(lambda own: _Rows.of(terms[own], control, evidence.rows(own), calls), terms)
    sizes, errors, offsets = rows.sizes, rows.errors, 0 * rows.sizes
    units = safe_divide(1, sizes)
    if control is not None:  # weights have mean 1, and so are a control, used if it gains beyond doubt
        controlled = errors - rows.slopes[:, None] * _by_scramble(control)
        gains = _squares(controlled) < _squares(errors) / 4
        errors, offsets = xp.where(gains[:, None], controlled, errors), rows.slopes * gains
    variances = _squares(errors[:outputs])
    if len(terms) > outputs:
        centred = _centred(terms) * units[:, None]
        covariance = matmul(centred[outputs:], centred[outputs:].T)
        inverse = pseudo_inverse(covariance, xp.diag(covariance) > 0)[0]
        slopes = matmul(matmul(centred[:outputs], centred[outputs:].T), inverse)
        variances = xp.minimum(variances, _squares(errors[:outputs] - matmul(slopes, errors[outputs:])))

    # Scrambles can agree by counting the same number of hits, and cannot agree beyond rounding.
    floor = (rows.jumps[:outputs] / length) ** 2 / 6 + np.finfo(float_dtype()).eps.item() ** 2
    variances = length * xp.maximum(variances * SCRAMBLES / (SCRAMBLES - 1), floor)
    # Sobol points go on gaining over independent ones, about as fast as they have so far.
    gain = xp.minimum(safe_divide(variances, rows.squares[:outputs], 1), 1)
    return Trial(
        sizes[:outputs], variances, variances * xp.sqrt(gain), rows.unseen[:outputs], offsets * sizes
    )


class _Rows(NamedTuple):
    """What a trial needs of each row of terms by itself. All the rest are in units of `sizes`."""

    sizes: Array
    unseen: Array
    errors: Array  # of each scramble's mean
    slopes: Array  # on the centred weights
    squares: Array  # the variance of one term
    jumps: Array  # the least magnitude but 0, if 0 occurs

    @staticmethod
    def of(terms: Array, control: Array | None, evidence: Evidence, calls: int) -> "_Rows":
        xp = namespace(terms)
        magnitudes = xp.abs(terms)
        sizes = xp.maximum(magnitudes.mean(axis=1), xp.abs(evidence.parts).sum(axis=1) / 2)
        units, lowest, highest = safe_divide(1, sizes), terms.min(axis=1), terms.max(axis=1)
        excess = evidence.beyond(2 * lowest - highest, 2 * highest - lowest) * units[:, None]
        # A part that the run is too short to meet is a bias, and costs only its square.
        unseen = matmul(excess**2, 1 / xp.maximum(evidence.chances, 1e-30))
        unseen = xp.minimum(unseen, float(calls) * excess.sum(axis=1) ** 2)

        centred = _centred(terms)
        centred *= units[:, None]
        slopes = (
            0 * sizes if control is None else safe_divide(matmul(centred, control[0]), (control**2).sum())
        )
        least_hit = xp.min(xp.where(magnitudes > 0, magnitudes, np.inf), axis=1)
        jumps = xp.where((magnitudes.min(axis=1) == 0) & (least_hit < np.inf), least_hit * units, 0)
        return _Rows(sizes, unseen, _by_scramble(centred), slopes, _squares(centred), jumps)


def _by_scramble(rows: Array) -> Array:
    return rows.reshape(len(rows), SCRAMBLES, -1).mean(axis=2)


def _squares(rows: Array) -> Array:
    return einsum("ij,ij->i", rows, rows) / rows.shape[1]


def _centred(rows: Array) -> Array:
    return rows - rows.mean(axis=1, keepdims=True)
