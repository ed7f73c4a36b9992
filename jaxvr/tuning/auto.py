"""`auto_estimate`: Sobol points, with a rotation and a shift learnt from the model."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxvr._support.arrays import Array, namespace, repeat_while, rounded, select, to_device
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import is_traced, replace, with_stand_ins
from jaxvr.controls import Controls
from jaxvr.engine.external import takes_external
from jaxvr.engine.problem import Problem
from jaxvr.engine.run import run
from jaxvr.engine.schedule import NO_FORESIGHT, Foresight, Request, floor_power_of_two
from jaxvr.engine.strides import calls_worth_a_round
from jaxvr.proposals import Shift
from jaxvr.proposals.shift import shift_log_weights
from jaxvr.results import Estimate, Plan, Status, flag
from jaxvr.samplers import LatinHypercube, Sobol
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION
from jaxvr.tuning import probes
from jaxvr.tuning.alignment import aligned, calls_to_align
from jaxvr.tuning.differences import affordable_gradients, calls_of, differenced_gradients
from jaxvr.tuning.directions import learn_rotation
from jaxvr.tuning.escalation import Choice, escalated
from jaxvr.tuning.evidence import log_mean
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.search import log_second_moment, search_shift
from jaxvr.tuning.stage import Budget
from jaxvr.tuning.trial import SCRAMBLES, Trial, opening_calls, trials

_LEAST_FOR_A_PILOT = 8192
# The candidates: whether each rotates, its part of the shift, and its handicap in a trial, which is noisy.
# On a payoff that is often zero but not rare, Sobol points mostly do best with half the shift.
_CANDIDATES = ((True, 1, 1.3), (False, 1, 1.6), (True, 0, 1.1), (False, 0, 1.0))
_IF_OFTEN_ZERO = ((True, 1, 1.0), (True, 0.5, 0.6), (True, 0, 1.1), (False, 0, 1.2))
_SHIFTED = 2  # the candidates that come first
_GOOD_FOR_A_RARE_PAYOFF = 0.1  # a relative variance, where that of a plain draw is at least 19
_NUMBERS_IN_A_STAGE = 2**17  # past which a stage has fewer draws, down to a quarter
_NEARLY_ALL = 0.9
_LEAST_HITS_BEHIND = 10
_DESCENT_STEPS, _FIRST_RATE = 10, 0.55  # the second moment's curvature is near 2
_LEAST_STEP = 0.01


class PilotSize(NamedTuple):
    draws: int  # in a stage of the search, which adds a quarter as many gradients
    stages: int
    trial: int  # points in a scramble
    probes: int  # in each of their stages
    differenced: int  # gradients by finite differences
    dim: int

    @staticmethod
    def of(n: int, dim: int, has_gradient: bool) -> "PilotSize":
        """A model that nothing helps loses these calls: at most a fifth, and an eighth of a long run."""
        most = min(max(floor_power_of_two(_NUMBERS_IN_A_STAGE // dim), 128), 512)
        trial = min(floor_power_of_two(n // 512), 256 if dim <= 512 else 32)
        for_search = max(n // 8, min(n // 6, 8192)) - len(_CANDIDATES) * SCRAMBLES * trial
        draws = min(floor_power_of_two(for_search // 12), most)
        # Differences take the calls that the search would have spent on gradients.
        differenced = 0 if has_gradient else affordable_gradients(for_search // 3, dim)
        stages = (for_search - calls_of(differenced, dim)) // (draws + draws // 4 * has_gradient)
        return PilotSize(
            draws, min(stages, 40), trial, min(floor_power_of_two(n // 128), most), differenced, dim
        )

    @property
    def fixed_calls(self) -> int:
        return probes.STAGES * self.probes + calls_of(self.differenced, self.dim)

    def most_calls(self, has_gradient: bool) -> int:
        search = self.stages * (self.draws + self.draws // 4 * has_gradient)
        return search + len(_CANDIDATES) * SCRAMBLES * self.trial + self.fixed_calls


@takes_external
def auto_estimate(
    key: Array,
    f: Callable[..., Any],
    inputs: Any,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    controls: Controls | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    level: float = 0.95,
    mesh: Any = None,
    chunk_size: int | None = None,
    progress: bool = False,
    log: bool = False,
) -> Estimate:
    """The mean of `f(x, *args)`, by the fastest method that a short pilot can find.

    The pilot learns an importance shift, and a rotation that puts the directions of the model's gradients
    on the first Sobol coordinates. It tries them, and keeps only what helps. The estimate comes from fresh
    scrambled Sobol points, so it is unbiased. The pilot also probes the tails, and the run goes on, or is
    flagged, while they hold a value that matters and that it has not met. `result.plan` holds the choice, and
    `estimate(..., plan=result.plan)` reuses it.

    The arguments are those of `estimate`. `n` includes the pilot, which takes at most a fifth of it; below
    8,192 calls there is none. If the answer lies in several regions, or in a rare loss beside a calm bulk, a
    direct call goes on to the search of `probability`, for up to half of what is left.

    With `log=True`, `f` returns log y, and the result is log E[y]. It is for a y that is far narrower than
    the inputs or far below the smallest float, such as a likelihood. The tolerances then apply to the log.

    >>> import jax, jax.numpy as jnp, jaxvr
    >>> jaxvr.auto_estimate(jax.random.key(0), lambda z: jnp.exp(z.sum() / 10), 50, rtol=1e-4).value.round(3)
    Array(1.284..., dtype=float32)
    """
    request = Request.of(n, rtol, atol, level, mesh, chunk_size, progress)
    problem = Problem.of(key, f, inputs, args, controls, mesh, order=1)
    if log:
        return log_mean(problem, request)._warn()
    budget = request.n - (0 if controls is None else controls.pilot)
    if budget < 2:
        raise ValueError(f"n includes the controls' pilot, so it must be larger; got {request.n:,}.")
    if problem.space.dim > MAX_SOBOL_DIMENSION or budget < _LEAST_FOR_A_PILOT:
        plan = Plan(LatinHypercube() if problem.space.dim > MAX_SOBOL_DIMENSION else Sobol(), None)
        return replace(
            run(problem, dataclasses.replace(request, n=budget), plan, controls), plan=plan
        )._warn()

    choice, left, pilot = chosen_by_pilot(problem, budget)
    is_direct = not is_traced((choice, problem, request.tolerance))
    set_aside = calls_to_align(pilot, left) if is_direct else 0
    request = dataclasses.replace(request, n=left - set_aside)
    first_plan, foresight = choice.plan, NO_FORESIGHT
    if is_direct:  # under a trace every call would have to compile these, and most need neither
        choice, searched = escalated(pilot, choice, request)
        choice = aligned(pilot, choice, request) if set_aside else choice
        opening = opening_calls(choice.chosen, request.tolerance, calls_worth_a_round(problem))
        foresight = Foresight(searched, opening)
    plan = rounded(choice.plan)  # as it will be when it is reused
    review = Partial(probes.review, choice.probes._replace(points=None), request.tolerance)
    result = run(
        problem,
        request,
        plan,
        controls,
        spent=choice.spent,
        status=choice.status,
        review=review,
        foresight=foresight,
    )
    result = replace(result, plan=to_device(plan))._warn()
    # Which kind of plan wins depends on the key, and the results of several keys must stack.
    return result if choice.plan is first_plan else with_stand_ins(result, plan=to_device(first_plan))


def chosen_by_pilot(problem: Problem, n: int) -> tuple[Choice, int, Pilot]:
    """Also what is surely left of `n` calls, and the pilot."""
    dim = problem.space.dim
    pilot = Pilot.of(problem, "auto", PilotSize.of(n, dim, True).draws, wants_gradient=True)
    size = PilotSize.of(n, dim, pilot.has_gradient)
    left = n - size.most_calls(pilot.has_gradient)
    return tune(_choose, size, pilot, np.float32(left)), left, pilot


def _choose(size: PilotSize, pilot: Pilot, calls: Array) -> Choice:
    xp, budget = pilot.xp, Budget(size.draws, size.draws // 4 * pilot.has_gradient, size.stages)
    found = search_shift(pilot, budget, _gradient_steps)
    shift = xp.where(found.misses_a_region | found.is_lost, 0, found.descent.shift)
    gradients = (
        differenced_gradients(pilot, size.differenced, shift) if size.differenced else found.descent.gradients
    )
    rotation = learn_rotation(gradients, shift, found.descent.trend)

    is_often_zero = found.is_common & (found.plain_hits < _NEARLY_ALL)
    rotates, parts, handicaps = xp.where(is_often_zero, np.array(_IF_OFTEN_ZERO), np.array(_CANDIDATES)).T
    shifts, rotates = xp.outer(parts, shift), rotates > 0
    kinds = is_rare, is_split = found.has_hits & ~found.is_common, found.misses_a_region | found.is_lost
    good = xp.where(is_rare & ~is_split, _GOOD_FOR_A_RARE_PAYOFF, 0)
    needed = lambda least: xp.where(least < good, _SHIFTED, len(_CANDIDATES))
    tried, values, count, points = trials(pilot, rotation, rotates, shifts, size.trial, needed)
    best = xp.argmin(tried.variance * handicaps)
    rotation = xp.where(rotates[best], rotation, xp.eye(*rotation.shape))
    plan = Plan(
        replace(Sobol(), rotation=rotation),
        replace(Shift(0.0), delta=pilot.problem.space.unflatten(shifts[best])),
    )

    # With no shift the other region is covered, provided that plain draws reach it often enough.
    is_unreached = found.misses_a_region & (calls * xp.exp(found.behind.log_chance) < _LEAST_HITS_BEHIND)
    status = flag(Status.MISSED_REGION, is_unreached) | flag(Status.NON_FINITE, found.progress.non_finite > 0)
    spent = found.progress.stages * (budget.draws + budget.gradients) + size.fixed_calls
    spent += count * SCRAMBLES * size.trial
    chosen, plain = (Trial(*(table[row] for table in tried)) for row in (best, -1))
    probed = probes.probe_tails(pilot, size.probes, shifts[best])
    if xp is not np:  # only a direct call reads the points, and under `vmap` every key's would be kept
        return Choice(
            plan, probed._replace(points=None), spent, status, chosen, plain, shift, None, None, *kinds
        )
    return Choice(
        plan, probed, spent, status, chosen, plain, shift, points[int(rotates[best])], values[best], *kinds
    )


def _gradient_steps(log_terms: Array, points: Array, start: Array) -> Array:
    """Steps down the second moment, shortened where they overshoot."""
    xp = namespace(points)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, best, least, slope, rate = state
        trial = best - rate * slope
        value = log_second_moment(trial, log_terms, points)
        gradient = trial - matmul(points, xp.exp(log_terms + shift_log_weights(trial, points) - value))
        return steps + 1, *select(
            value < least, (trial, value, gradient, rate), (best, least, slope, rate / 3)
        )

    def is_moving(state: tuple[Array, ...]) -> Array:
        steps, *_, slope, rate = state
        return (steps == 0) | ((steps < _DESCENT_STEPS) & (rate * xp.linalg.norm(slope) > _LEAST_STEP))

    return repeat_while(is_moving, step, (0, start, xp.inf, xp.zeros_like(start), _FIRST_RATE))[1]
