"""The search for an importance shift, which `optimize_is_shift` and `auto_estimate` share.

It goes through four phases, each of one or more stages of fresh draws:

1. Widen the normal until enough draws hit.
2. Walk out along the hits' mean until half hit.
3. Descend the second moment, draw again at the new shift, and repeat.
4. Visit the wide hits that the shift leaves behind, and weigh them.

All stages share one loop body, so that the model is compiled once.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr._support.arrays import float_dtype
from jaxvr._support.linalg import matmul, safe_divide, unit
from jaxvr._support.threefry import for_purpose
from jaxvr.engine.model import Model
from jaxvr.engine.problem import Problem
from jaxvr.proposals.shift import shift_log_weights
from jaxvr.tuning.stage import Stage, run_stage

_WIDEN, _WALK, _DESCEND, _VISIT, _DONE = range(5)
_COMMON = 0.05  # a share of hits that needs no widening
_WIDEST = 24.0
_BEHIND = 3.0  # deviations behind the shift, where its draws hardly reach
_MATTERS = 0.02  # of the answer
_SETTLED = 0.01  # the shift's squared error, which is the relative excess of its second moment

Minimizer = Callable[[Callable[[Array], Array], Array], Array]


@dataclasses.dataclass(frozen=True)
class Budget:
    draws: int  # in a stage
    gradients: int  # in a stage; 0 if the model has none
    stages: int

    @property
    def calls_per_stage(self) -> int:
        return self.draws + self.gradients


class WideHits(NamedTuple):
    """The widened stage with the most hits, and totals over every stage of that width."""

    points: Array
    log_mass: Array  # what each point adds to the mean magnitude; −∞ for a miss
    log_weights: Array
    width: Array
    hits: Array
    total: Array  # of the hits' positions
    slope: Array  # of their unit gradients


class Search(NamedTuple):
    phase: Array
    stage: Array
    shift: Array
    aim: Array  # the centre of the next stage, or the end of its walk
    width: Array
    is_common: Array
    wide: WideHits
    pooled_shift: Array  # before denoising
    pooled_ess: Array
    is_settled: Array
    norms: Array  # each output's mean magnitude; 0 until it has a hit
    ratios: Array  # each output's variance ratio at the last descent
    log_mass: Array  # of all outputs, each over its norm; −∞ until a descent has hits
    log_mass_behind: Array
    log_chance_behind: Array
    gradients: Array  # of the last two descents, as columns
    trend: Array  # the covariance of the draws with the first output
    non_finite: Array
    shifts: Array  # after each stage

    @property
    def has_hits(self) -> Array:
        return jnp.any(self.norms > 0)

    @property
    def is_lost(self) -> Array:
        """There are hits, but no shift was found that makes them."""
        return self.has_hits & (self.log_mass == -jnp.inf)

    @property
    def misses_a_region(self) -> Array:
        return ~self.is_lost & (self.log_mass_behind > self.log_mass + jnp.log(_MATTERS))


def search_shift(
    problem: Problem, score: Model | None, budget: Budget, minimize: Minimizer, purpose: str
) -> Search:
    """`minimize(objective, start)` returns a lower point of a convex objective."""
    words, dim, outputs = for_purpose(problem.words, purpose), problem.space.dim, problem.model.outputs.size
    zeros = lambda *shape: jnp.zeros(shape, float_dtype())
    zero, nothing, no = zeros(), zeros() - jnp.inf, jnp.zeros((), bool)
    misses = zeros(budget.draws) - jnp.inf
    start = Search(
        phase=jnp.int32(_WIDEN), stage=jnp.int32(0), shift=zeros(dim), aim=zeros(dim), width=zero + 1,
        wide=WideHits(zeros(dim, budget.draws), misses, misses, zero, zero, zeros(dim), zeros(dim)),
        is_common=no, pooled_shift=zeros(dim), pooled_ess=zero, is_settled=no,
        norms=zeros(outputs), ratios=zeros(outputs) + 1,
        log_mass=nothing, log_mass_behind=nothing, log_chance_behind=nothing,
        gradients=zeros(dim, 2 * budget.gradients), trend=zeros(dim), non_finite=zero,
        shifts=zeros(budget.stages, dim),
    )  # fmt: skip

    def advance(state: Search) -> Search:
        reach = jnp.where(state.phase == _WALK, (jnp.arange(budget.draws) + 0.5) / budget.draws, 1)
        centres = state.aim[:, None] * reach[None].astype(float_dtype())
        stage = run_stage(
            problem, score, words, state.stage, centres, state.width, state.norms, budget.gradients
        )
        phases = [
            lambda: _widen(state, stage, budget, score is not None),
            lambda: _walk(state, stage),
            lambda: _descend(state, stage, budget, minimize),
            lambda: _visit(state, stage),
        ]
        new = lax.switch(state.phase, phases)
        # An overflow far out in a widened draw says nothing about the model where it will be used.
        is_ordinary = (state.width == 1) & ((state.phase == _WIDEN) | (state.phase == _DESCEND))
        later = jnp.arange(budget.stages)[:, None] >= state.stage
        return new._replace(
            stage=state.stage + 1,
            norms=stage.norms,
            non_finite=state.non_finite + jnp.where(is_ordinary, stage.non_finite, 0),
            shifts=jnp.where(later, new.shift[None], state.shifts),
        )

    return lax.while_loop(
        lambda state: (state.phase != _DONE) & (state.stage < budget.stages), advance, start
    )


def _widen(state: Search, stage: Stage, budget: Budget, has_score: bool) -> Search:
    wide, count, is_first = state.wide, stage.is_hit.sum().astype(float_dtype()), state.stage == 0
    is_common = state.is_common | (is_first & (count >= _COMMON * budget.draws))
    is_repeat = state.width == wide.width
    is_better = ~is_repeat & ((count > wide.hits) | is_common)
    found = WideHits(
        stage.points, stage.log_mass, stage.log_weights, state.width, count,
        matmul(stage.points, stage.is_hit.astype(count.dtype)), stage.unit_slope,
    )  # fmt: skip
    totals = {
        name: getattr(wide, name) + is_repeat * getattr(found, name) for name in ("hits", "total", "slope")
    }
    wide = jax.tree.map(lambda a, b: jnp.where(is_better, a, b), found, wide._replace(**totals))

    # Past the width that suits a bounded region, hits grow rarer again.
    is_wide_enough = is_repeat | (count >= 2 * _COMMON * budget.draws) | (2 * count < wide.hits - 8)
    is_wide_enough |= state.width >= _WIDEST
    # The hits' mean has a noise of dim / count, unless gradients give the direction.
    is_clear = wide.hits >= jnp.where(jnp.any(wide.slope != 0), 16, 6 * len(wide.total))
    is_late = (state.stage + 1 >= budget.stages // 2) & (wide.hits > 0)
    is_over = jnp.where(is_common, ~is_first, (is_wide_enough & (is_clear | (wide.hits == 0))) | is_late)
    wider = jnp.where(is_common, 3, state.width * jnp.where(count > 0, 1.6, 2.5))

    mean, noise = (
        safe_divide(wide.total, wide.hits),
        safe_divide(len(wide.total) * wide.width**2, wide.hits),
    )
    following = jnp.where(
        is_common, _DESCEND, jnp.where(wide.hits > 0, _WALK, _DESCEND if has_score else _DONE)
    )
    return state._replace(
        phase=jnp.where(is_over, following, _WIDEN).astype(jnp.int32),
        aim=jnp.where(is_over & ~is_common, _denoised(mean, wide.slope, noise)[0], 0),
        width=jnp.where(is_over, 1, jnp.where(is_wide_enough & ~is_common, wide.width, wider)),
        is_common=is_common,
        wide=wide,
    )


def _walk(state: Search, stage: Stage) -> Search:
    # The mean of hits in several regions may lie in none of them. Then start from the likeliest hit.
    likeliest = state.wide.points[:, jnp.argmax(state.wide.log_mass)]
    share = stage.is_hit.mean(dtype=float_dtype())
    shift = jnp.where(share * len(stage.is_hit) >= 3, (1 - share) * state.aim, likeliest)
    return state._replace(phase=jnp.int32(_DESCEND), shift=shift, aim=shift)


def _descend(state: Search, stage: Stage, budget: Budget, minimize: Minimizer) -> Search:
    log_sizes, is_final = stage.log_sizes, jnp.any(stage.is_hit)
    if stage.scores is not None:  # too few hits: aim at the top tenth of the scores instead
        is_final = stage.is_hit.sum() >= min(budget.draws // 10, 100)
        level = jnp.quantile(stage.scores, 0.9, method="lower")
        log_sizes = jnp.where(is_final, log_sizes, jnp.where(stage.scores >= level, 0, -jnp.inf))
    has_terms = jnp.any(log_sizes > -jnp.inf)

    # With the points held fixed, the log second moment under any shift is smooth and convex.
    log_terms = jnp.where(has_terms, 2 * log_sizes + stage.log_weights, 0)
    shares = jax.nn.softmax(log_terms + stage.log_weights)
    log_terms -= jax.nn.logsumexp(log_terms + stage.log_weights)
    objective = lambda shift: jax.nn.logsumexp(log_terms + shift_log_weights(shift, stage.points))
    found, ess, dim = minimize(objective, state.shift), 1 / jnp.sum(shares**2), len(state.shift)

    # Stages that agree are averaged. One that disagrees is still travelling, and starts the average anew.
    agrees = jnp.sum((found - state.shift) ** 2) < 0.2 + dim / ess
    pooled_ess = ess + jnp.where(agrees & is_final, state.pooled_ess, 0)
    pooled = state.pooled_shift + (found - state.pooled_shift) * ess / pooled_ess
    shift, error = _denoised(pooled, stage.slope(shares), 0.35 * dim / pooled_ess)
    shift = jnp.where(has_terms, shift, state.shift)
    is_settled = is_final & agrees & (state.pooled_ess > 0) & (ess > 8)

    wide = state.wide
    behind = (wide.log_mass > -jnp.inf) & _is_behind(wide.points, shift)
    visit = unit(matmul(wide.points, behind.astype(shift.dtype))) * jnp.linalg.norm(shift)
    is_over = (is_settled & (error < _SETTLED)) | (state.stage + 2 >= budget.stages)
    following = jnp.where(~state.is_common & (behind.sum() >= 3), _VISIT, _DONE)
    return state._replace(
        phase=jnp.where(is_over, following, _DESCEND).astype(jnp.int32),
        shift=shift,
        aim=jnp.where(is_over, visit, shift),
        pooled_shift=pooled,
        pooled_ess=jnp.where(is_final, pooled_ess, 0),
        is_settled=is_settled,
        ratios=stage.variance_ratios(),
        log_mass=jnp.where(is_final, jax.nn.logsumexp(stage.log_mass), -jnp.inf),
        log_mass_behind=jax.nn.logsumexp(wide.log_mass, where=behind),
        log_chance_behind=jax.nn.logsumexp(wide.log_weights, where=behind) - jnp.log(budget.draws),
        gradients=jnp.hstack([stage.weighted_gradients(), state.gradients[:, : budget.gradients]]),
        trend=state.trend + stage.trend(),
    )


def _visit(state: Search, stage: Stage) -> Search:
    """In many dimensions the wide weights are too uneven to show a region's mass. A shift's are not."""
    behind = stage.is_hit & _is_behind(stage.points, state.shift)
    mass = jax.nn.logsumexp(stage.log_mass, where=behind)
    chance = jax.nn.logsumexp(stage.log_weights, where=behind) - jnp.log(len(behind))
    return state._replace(
        phase=jnp.int32(_DONE),
        log_mass_behind=jnp.maximum(state.log_mass_behind, mass),
        log_chance_behind=jnp.maximum(state.log_chance_behind, chance),
    )


def _is_behind(points: Array, shift: Array) -> Array:
    length = jnp.linalg.norm(shift)
    return matmul(shift, points) < length * (length - _BEHIND)


def _denoised(vector: Array, slope: Array, noise: Array) -> tuple[Array, Array]:
    """A noisy vector's part along `slope`, plus what stands out of the noise across it; and the error left.

    `noise` is the expected squared error. The shrinkage is James and Stein's.
    """
    direction = unit(slope)
    along = direction * jnp.sum(direction * vector)
    across = jnp.sum((vector - along) ** 2)
    stands_out = across > noise * (1.5 + 8 / len(vector) ** 0.5)
    kept = jnp.where(stands_out, 1 - safe_divide(noise, across), 0)
    error = jnp.where(jnp.any(slope != 0), kept * noise + noise / len(vector), noise)
    return along + kept * (vector - along), error
