"""The start of a search for a shift: widen the normal until enough draws hit, then walk out toward them."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace, repeat_while, select
from jaxvr._support.linalg import matmul, safe_divide, unit
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.stage import Budget, Progress, draw_stage

_COMMON = 0.05  # a share of hits that needs no widening
_WIDTH_IF_COMMON = 3.0  # of the one stage that then looks for regions further out
_GROWTH, _GROWTH_WITH_NO_HITS, _WIDEST = 1.6, 2.5, 24.0
# The hits' mean has a squared error of dim / count, unless gradients give the direction.
_HITS_WITH_GRADIENTS, _HITS_PER_COORDINATE = 16, 6
_LEAST_HITS_ON_A_WALK = 3


class WideHits(NamedTuple):
    """The widened stage with the most hits, and totals over every stage of that width."""

    points: Array
    log_mass: Array  # what each point adds to the mean magnitude; −∞ for a miss
    log_weights: Array
    width: Array
    hits: Array
    total: Array  # of the hits' positions
    slope: Array  # of their unit gradients


class Widening(NamedTuple):
    progress: Progress
    width: Array  # of the next stage
    best: WideHits
    is_common: Array  # plain draws hit often enough
    is_over: Array
    plain_hits: Array  # their share


def widen(pilot: Pilot, budget: Budget, progress: Progress) -> Widening:
    xp, dim = pilot.xp, pilot.dim

    def advance(state: Widening) -> Widening:
        best, width, is_first = state.best, state.width, state.progress.stages == 0
        stage, progress = draw_stage(pilot, budget, state.progress, 0, width, width == 1)
        is_hit = stage.is_hit.astype(float)
        hits, total, slope = is_hit.sum(), matmul(stage.points, is_hit), stage.slope(is_hit)
        is_common = state.is_common | (is_first & (hits >= _COMMON * budget.draws))
        is_repeat = width == best.width
        pooled = best._replace(hits=best.hits + hits, total=best.total + total, slope=best.slope + slope)
        found = WideHits(stage.points, stage.log_mass, stage.log_weights, width, hits, total, slope)
        best = select(is_repeat, pooled, select((hits > best.hits) | is_common, found, best))

        # Past the width that suits a bounded region, hits grow rarer again.
        is_past_the_best = 2 * hits < best.hits - 8
        is_wide = is_repeat | is_past_the_best | (hits >= 2 * _COMMON * budget.draws) | (width >= _WIDEST)
        is_clear = best.hits >= xp.where(
            xp.any(best.slope != 0), _HITS_WITH_GRADIENTS, _HITS_PER_COORDINATE * dim
        )
        is_late = (progress.stages >= budget.stages // 2) & (best.hits > 0)
        is_over = xp.where(is_common, ~is_first, (is_wide & (is_clear | (best.hits == 0))) | is_late)
        plain_hits = xp.where(is_first, hits / budget.draws, state.plain_hits)
        wider = xp.where(is_wide, best.width, width * xp.where(hits > 0, _GROWTH, _GROWTH_WITH_NO_HITS))
        return Widening(
            progress, xp.where(is_common, _WIDTH_IF_COMMON, wider), best, is_common, is_over, plain_hits
        )

    zero, misses, no = xp.zeros(()), xp.full(budget.draws, -np.inf), xp.zeros((), bool)
    nothing = WideHits(
        xp.zeros((dim, budget.draws)), misses, misses, zero, zero, xp.zeros(dim), xp.zeros(dim)
    )
    is_running = lambda state: ~state.is_over & (state.progress.stages < budget.stages)
    return repeat_while(is_running, advance, Widening(progress, zero + 1, nothing, no, no, zero))


def walk(pilot: Pilot, budget: Budget, progress: Progress, wide: WideHits) -> tuple[Array, Progress]:
    """The shift along the way to the wide hits' mean at which about half the draws hit."""
    xp, noise = pilot.xp, safe_divide(pilot.dim * wide.width**2, wide.hits)
    aim = denoised(safe_divide(wide.total, wide.hits), wide.slope, noise)[0]
    centres = aim[:, None] * ((xp.arange(budget.draws) + 0.5) / budget.draws)
    stage, progress = draw_stage(pilot, budget, progress, centres, 1.0, False)
    hits = stage.is_hit.sum()
    # The mean of hits in several regions may lie in none of them. Then start from the likeliest hit.
    likeliest = wide.points[:, xp.argmax(wide.log_mass)]
    return xp.where(hits >= _LEAST_HITS_ON_A_WALK, (1 - hits / budget.draws) * aim, likeliest), progress


def denoised(vector: Array, slope: Array, noise: Array) -> tuple[Array, Array]:
    """A noisy vector's part along `slope`, plus what stands out of the noise across it; and the error left.

    `noise` is the expected squared error. The shrinkage is James and Stein's.
    """
    xp, direction = namespace(vector, slope), unit(slope)
    along = direction * xp.sum(direction * vector)
    across = xp.sum((vector - along) ** 2)
    stands_out = across > noise * (1.5 + 8 / len(vector) ** 0.5)  # over five deviations of a chi-square
    kept = xp.where(stands_out, 1 - safe_divide(noise, across), 0)
    error = xp.where(xp.any(slope != 0), kept * noise + noise / len(vector), noise)
    return along + kept * (vector - along), error
