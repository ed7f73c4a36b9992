"""The search for an importance shift, which `optimize_is_shift` and `auto_estimate` share.

It goes through four phases, each of one or more stages of fresh draws:

1. Widen the normal until enough draws hit.
2. Walk out along the hits' mean until half hit.
3. Descend the second moment, draw again at the new shift, and repeat.
4. Visit the wide hits that the shift leaves behind, and weigh them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, branch, logsumexp, namespace, repeat_while, softmax
from jaxvr._support.linalg import matmul, unit
from jaxvr.proposals.shift import shift_log_weights
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.stage import Budget, Progress, Stage, draw_stage, variance_ratios
from jaxvr.tuning.widening import WideHits, denoised, walk, widen

_BEHIND = 3.0  # deviations behind the shift, where its draws hardly reach
_LEAST_HITS_BEHIND = 3
_MATTERS = 0.02  # of the answer
_SETTLED = 0.01  # the shift's squared error, which is the relative excess of its second moment
_AGREEMENT = 0.2  # the squared distance, beyond their noise, at which two stages' shifts agree
_SHIFT_NOISE = 0.35  # its squared error times the effective draws, for each coordinate; found by simulation
_LEAST_EFFECTIVE_DRAWS = 8

Minimizer = Callable[[Array, Array, Array], Array]
"""From `(log_terms, points, start)`, a shift at which `log_second_moment` is lower."""


class Descent(NamedTuple):
    progress: Progress
    shift: Array
    history: Array  # the shift after each stage
    pooled_shift: Array  # before denoising
    pooled_ess: Array
    is_settled: Array
    is_over: Array
    ratios: Array  # each output's variance ratio at the last stage
    log_mass: Array  # of all outputs, each over its norm; −∞ until a stage has hits
    gradients: Array  # of the last two stages, as columns
    trend: Array  # the covariance of the draws with the first output


class Behind(NamedTuple):
    """What the shift's draws hardly reach."""

    log_mass: Array
    log_chance: Array


class Search(NamedTuple):
    progress: Progress
    is_common: Array
    plain_hits: Array  # their share
    descent: Descent
    behind: Behind

    @property
    def has_hits(self) -> Array:
        return (self.progress.norms > 0).any()

    @property
    def is_lost(self) -> Array:
        """There are hits, but no shift was found that makes them."""
        return self.has_hits & (self.descent.log_mass == -np.inf)

    @property
    def misses_a_region(self) -> Array:
        return ~self.is_lost & (self.behind.log_mass > self.descent.log_mass + math.log(_MATTERS))


def search_shift(pilot: Pilot, budget: Budget, minimize: Minimizer) -> Search:
    xp, outputs = pilot.xp, pilot.problem.control_count if budget.has_score else pilot.outputs
    count = xp.zeros((), np.int32)
    progress, _, wide, is_common, _, plain_hits = widen(
        pilot, budget, Progress(count, xp.zeros(outputs), count)
    )
    walks = ~is_common & (wide.hits > 0) & (progress.stages < budget.stages)
    stay = lambda: (xp.zeros(pilot.dim), progress)
    start, progress = branch(walks, lambda: walk(pilot, budget, progress, wide), stay)
    descent = _descend(pilot, budget, progress, start, minimize, ~is_common & ~walks & (not budget.has_score))

    is_behind = (wide.log_mass > -np.inf) & _is_behind(wide.points, descent.shift)
    behind, progress = _weighed(wide, is_behind), descent.progress
    visits = ~is_common & (is_behind.sum() >= _LEAST_HITS_BEHIND) & (progress.stages < budget.stages)
    aim = unit(matmul(wide.points, is_behind.astype(float))) * xp.linalg.norm(descent.shift)
    visit = lambda: _visit(pilot, budget, progress, aim, descent.shift, behind)
    behind, progress = branch(visits, visit, lambda: (behind, progress))
    return Search(progress, is_common, plain_hits, descent, behind)


def log_second_moment(shift: Array, log_terms: Array, points: Array) -> Array:
    """Under any shift. With the points held fixed, it is smooth and convex even for an indicator."""
    return logsumexp(log_terms + shift_log_weights(shift, points))


def _descend(
    pilot: Pilot, budget: Budget, progress: Progress, start: Array, minimize: Minimizer, is_hopeless: Array
) -> Descent:
    xp, dim = pilot.xp, pilot.dim
    from_last_stage = lambda progress: xp.arange(budget.stages)[:, None] >= progress.stages - 1

    def advance(old: Descent) -> Descent:
        stage, progress = draw_stage(pilot, budget, old.progress, old.shift[:, None], 1.0, True)
        log_sizes, is_final = _targets(stage)
        has_terms = xp.any(log_sizes > -np.inf)
        log_terms = xp.where(has_terms, 2 * log_sizes + stage.log_weights, 0)
        shares = softmax(log_terms + stage.log_weights)
        log_terms -= logsumexp(log_terms + stage.log_weights)
        found, ess = minimize(log_terms, stage.points, old.shift), 1 / xp.sum(shares**2)

        # Stages that agree are averaged. One that disagrees is still travelling, and starts the average anew.
        agrees = xp.sum((found - old.shift) ** 2) < _AGREEMENT + dim / ess
        pooled_ess = ess + xp.where(agrees & is_final, old.pooled_ess, 0)
        pooled = old.pooled_shift + (found - old.pooled_shift) * ess / pooled_ess
        shift, error = denoised(pooled, stage.slope(shares), _SHIFT_NOISE * dim / pooled_ess)
        shift = xp.where(has_terms, shift, old.shift)
        is_settled = is_final & agrees & (old.pooled_ess > 0) & (ess > _LEAST_EFFECTIVE_DRAWS)
        return Descent(
            progress=progress,
            shift=shift,
            history=xp.where(from_last_stage(progress), shift, old.history),
            pooled_shift=pooled,
            pooled_ess=xp.where(is_final, pooled_ess, 0),
            is_settled=is_settled,
            is_over=(is_settled & (error < _SETTLED)) | (progress.stages + 1 >= budget.stages),
            ratios=variance_ratios(stage.values, stage.log_weights),
            log_mass=xp.where(is_final, logsumexp(stage.log_mass), -np.inf),
            gradients=xp.hstack([stage.weighted_gradients(), old.gradients[:, : budget.gradients]]),
            trend=old.trend + stage.trend(),
        )

    first = Descent(
        progress=progress,
        shift=start,
        history=xp.where(from_last_stage(progress), start, 0),
        pooled_shift=xp.zeros(dim),
        pooled_ess=xp.zeros(()),
        is_settled=xp.zeros((), bool),
        is_over=is_hopeless | (progress.stages >= budget.stages),
        ratios=xp.ones_like(progress.norms),
        log_mass=xp.full((), -np.inf),
        gradients=xp.zeros((dim, 2 * budget.gradients)),
        trend=xp.zeros(dim),
    )
    return repeat_while(lambda state: ~state.is_over, advance, first)


def _targets(stage: Stage) -> tuple[Array, Array]:
    """The log sizes to aim at, and whether they are the model's. With too few hits, the best scores serve."""
    xp = namespace(stage)
    if stage.scores is None:
        return stage.log_sizes, xp.any(stage.is_hit)
    is_final = stage.is_hit.sum() >= min(len(stage.scores) // 10, 100)
    level = xp.quantile(stage.scores, 0.9, method="lower")
    return xp.where(is_final, stage.log_sizes, xp.where(stage.scores >= level, 0, -np.inf)), is_final


def _visit(
    pilot: Pilot, budget: Budget, progress: Progress, aim: Array, shift: Array, known: Behind
) -> tuple[Behind, Progress]:
    """In many dimensions the wide weights are too uneven to show a region's mass. A shift's are not."""
    stage, progress = draw_stage(pilot, budget, progress, aim[:, None], 1.0, False)
    seen = _weighed(stage, stage.is_hit & _is_behind(stage.points, shift))
    return Behind(*map(pilot.xp.maximum, known, seen)), progress


def _weighed(draws: Stage | WideHits, counts: Array) -> Behind:
    log_chance = logsumexp(draws.log_weights, where=counts) - math.log(len(counts))
    return Behind(logsumexp(draws.log_mass, where=counts), log_chance)


def _is_behind(points: Array, shift: Array) -> Array:
    length = namespace(shift).linalg.norm(shift)
    return matmul(shift, points) < length * (length - _BEHIND)
