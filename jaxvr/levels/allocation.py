"""Choosing the levels, and the draws on each, in a direct call. No choice depends on a clock."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from jaxvr._support.linalg import safe_divide
from jaxvr._support.pytree import replace
from jaxvr.engine.driver import Driver
from jaxvr.engine.problem import Problem
from jaxvr.engine.rounds import Run
from jaxvr.engine.schedule import MAX_REPLICATED_CALLS, Request, floor_power_of_two
from jaxvr.levels.fidelities import Fidelities
from jaxvr.levels.limit import LEAST_LEVELS, Limit, Measured, limit_of
from jaxvr.levels.refinement import Refinement
from jaxvr.results import Estimate, Plan, Status, flag

Ladder = Refinement | Fidelities

STREAMS = 16
_FIRST_LENGTH, _FIRST_HOSTED_LENGTH = 32, 2  # of each stream
_MOST_FIRST_LENGTH, _WORK_OF_A_ROUND = 1024, 10**7  # rough operations
_NUMBERS_IN_A_CHUNK = 2**14
_BIAS_SHARE = 0.4  # of the tolerance, past which a level is added
_FALL = 0.4  # of a level's variance when its Sobol points are doubled
_MOST_DOUBLINGS = 3  # in one round
_STALLED_LEVELS = 10  # after which levels whose variances do not fall are given up


def request_for(problem: Problem, request: Request, n: int) -> Request:
    """A level may need few draws or very many, and its chunks must suit both."""
    chunk = (
        min(max(_NUMBERS_IN_A_CHUNK // problem.width, _FIRST_LENGTH), 2048)
        if problem.platform == "cpu"
        else None
    )
    chunk = _FIRST_LENGTH if problem.has_callback else chunk and floor_power_of_two(chunk)
    return dataclasses.replace(request, n=n, tolerance=None, progress=False, chunk_size=chunk)


def calls_of(draws: list[int]) -> int:
    """Each draw of a difference calls two models."""
    return 2 * sum(draws) - draws[0] if draws else 0


class _Level:
    """A run that can be taken further."""

    def __init__(self, stack: contextlib.ExitStack, problem: Problem, plan: Plan, request: Request) -> None:
        cap, request = request.n, request_for(problem, request, MAX_REPLICATED_CALLS)
        self._driver = stack.enter_context(
            Driver(replace(Run.of(problem, request, plan), first=_FIRST_LENGTH))
        )
        # A cheap level starts long, since a round's own cost would otherwise be most of the run's.
        cheap = min(_WORK_OF_A_ROUND // problem.work, cap // 64) // STREAMS
        first = (
            _FIRST_LENGTH if problem.has_unknown_work else max(min(cheap, _MOST_FIRST_LENGTH), _FIRST_LENGTH)
        )
        self.length, self.first = 0, _FIRST_HOSTED_LENGTH if problem.is_hosted else floor_power_of_two(first)

    def extend(self, length: int) -> None:
        result = self._driver.extend(length).estimate
        self.length, self.result, self.measured = length, result, Measured.of(result)


def allocate(
    ladder: Ladder,
    posed: Callable[[int], tuple[Problem, Plan]],
    request: Request,
    show: Callable[[list[Estimate], Limit], None] | None,
) -> tuple[list[Estimate], Limit]:
    """Each level's own estimate, and their sum. With `show`, Ctrl-C returns those so far."""
    levels: list[_Level] = []
    latest = None
    room = lambda: request.n - calls_of([STREAMS * level.length for level in levels])

    def add_level() -> None:
        levels.append(_Level(stack, *posed(len(levels)), request))
        if (over := STREAMS * levels[-1].first * min(len(levels), 2) - room()) > 0:
            raise ValueError(f"n is too small for the first draws of each level, by {over:,} calls or more.")
        levels[-1].extend(levels[-1].first)

    with contextlib.ExitStack() as stack:
        try:
            for _ in range(LEAST_LEVELS if ladder.has_limit else ladder.count):
                add_level()
            while True:
                epsilon = levels[0].result._record.outputs.epsilon
                limit = limit_of(
                    [level.measured for level in levels], ladder.has_limit, request.level, epsilon
                )
                latest = [level.result for level in levels], limit
                if show is not None:
                    show(*latest)
                wanted = _wanted(limit, request)
                can_grow = len(levels) < ladder.count and room() >= 2 * STREAMS * levels[-1].first
                is_biased = (limit.remainder.sure_bias > _BIAS_SHARE * wanted) & (limit.half_width > wanted)
                if (limit.flags & int(Status.NON_FINITE | Status.BAD_PARAMETER)).any():
                    break
                if limit.is_stalled.any() and not (can_grow and len(levels) < _STALLED_LEVELS):
                    break
                if can_grow and (is_biased | limit.is_stalled | limit.is_rising).any():
                    add_level()
                    continue
                if (
                    not can_grow
                ):  # a bias over the tolerance then stays, and the noise need only fall below it
                    bias, sure = limit.remainder.bias, limit.remainder.sure_bias
                    wanted = np.where((bias > wanted) & (2 * sure > wanted), 2 * bias, wanted)
                lengths = _longer(
                    levels, [ladder.cost(number) for number in range(len(levels))], limit, wanted, room()
                )
                if lengths == [level.length for level in levels]:
                    break
                for level, length in zip(levels, lengths, strict=True):
                    if length > level.length:
                        level.extend(length)
        except KeyboardInterrupt:
            if latest is None or show is None:
                raise
            return latest[0], latest[1]._replace(flags=latest[1].flags | np.int32(Status.INTERRUPTED))
    return latest[0], limit._replace(
        flags=limit.flags | _shortfalls(limit, request, len(levels) == ladder.count)
    )


def _wanted(limit: Limit, request: Request) -> np.ndarray:
    """With no tolerance, each round aims to halve the error."""
    if request.tolerance is None:
        return np.maximum(limit.half_width / 2, 2 * limit.rounding)
    return np.maximum(
        np.maximum(request.tolerance[0] * np.abs(limit.value), request.tolerance[1]), 2 * limit.rounding
    )


def _longer(
    levels: list[_Level], costs: list[float], limit: Limit, wanted: np.ndarray, room: int
) -> list[int]:
    """Double the level that buys the most for its cost, and so on, as Giles and Waterhouse (2009) do."""
    lengths, sure = np.array([level.length for level in levels]), limit.remainder.sure_bias
    calls = STREAMS * np.minimum(np.arange(len(levels)) + 1, 2)
    influence = limit.weights**2
    if len(levels) > 1:
        influence[-2:] += limit.remainder.noises**2 / 4  # the bias counts once, and a standard error twice
    terms = safe_divide(influence * limit.errors**2, (influence * limit.errors**2).sum(axis=0))
    goal = np.maximum(wanted - sure, wanted / 10)
    terms *= safe_divide(limit.half_width - sure, goal) ** 2
    saw_nothing = ~limit.errors.any() and (limit.flags & int(Status.NO_HITS | Status.NO_VARIATION)).any()
    forced, doublings = (
        limit.is_unsettled.any(axis=1) | (saw_nothing & (lengths < 2**12)),
        np.zeros(len(levels)),
    )
    while True:
        fits = (calls * lengths <= room) & (doublings < _MOST_DOUBLINGS) & (lengths < 2**30)
        gains = terms[:, terms.sum(axis=0) > 1].sum(axis=1) / (np.array(costs) * lengths)
        best = np.argmax(np.where(forced & fits, np.inf, gains))
        if not fits[best] or not (forced[best] or gains[best] > 0):
            return lengths.tolist()
        room -= calls[best] * lengths[best]
        lengths[best] *= 2
        terms[best] *= _FALL
        doublings[best], forced[best] = doublings[best] + 1, False


def _shortfalls(limit: Limit, request: Request, is_at_the_last: bool) -> np.ndarray:
    if request.tolerance is None:
        return np.zeros_like(limit.flags)
    asked = np.maximum(request.tolerance[0] * np.abs(limit.value), request.tolerance[1])
    is_wide = (limit.half_width > asked) & (limit.stderr > 0)
    cause = np.where(limit.half_width <= 2 * limit.rounding, Status.PRECISION_LIMIT, Status.TOLERANCE_NOT_MET)
    is_biased = is_at_the_last & (limit.remainder.sure_bias > _BIAS_SHARE * asked)
    return np.where(is_wide, cause, 0).astype(np.int32) | flag(Status.NOT_CONVERGED, is_wide & is_biased)
