"""How a budget of calls is laid out in streams, chunks and rounds."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxvr._support.arrays import float_dtype
from jaxvr._support.checks import check_count, check_fraction, describe
from jaxvr._support.pytree import is_traced
from jaxvr.engine.problem import Problem
from jaxvr.engine.stopping import ROUND_MULTIPLE
from jaxvr.moments.tails import binning
from jaxvr.moments.tally import Design
from jaxvr.samplers import Sampler

MAX_CALLS = 2**40
MAX_REPLICATED_CALLS = 2**34  # 2³⁰ points in each stream
DEFAULT_CAP = 2**27
_LEAST_STREAMS = 16
_PARTS_OF_A_STREAM = 8  # by which it is shortened, since Sobol points do best in a few long blocks
_FIRST_ROUND = 2048  # indices before a tolerance is first checked
_FIRST_REPLICATED_ROUND = 256
_LEAST_CHUNK, _MOST_CHUNK = 16, 2**20
# Longer ones are no faster, and past 16,384 columns jax 0.10 can miscompile a fused pair of matrix products.
_MOST_CPU_CHUNK = 2**13


@dataclasses.dataclass(frozen=True)
class Request:
    """How much accuracy the user asked for, and how the run should be carried out."""

    n: int
    tolerance: tuple[Any, Any] | None  # relative, absolute
    level: float
    mesh: Any = None
    chunk_size: int | None = None
    progress: bool = False

    @staticmethod
    def of(n: Any, rtol: Any, atol: Any, level: Any, mesh: Any, chunk_size: Any, progress: bool) -> "Request":
        if n is None and rtol is None and atol is None:
            raise ValueError("Give n, the number of model calls, or a tolerance as rtol or atol.")
        tolerance = None
        if rtol is not None or atol is not None:
            tolerance = (_tolerance("rtol", rtol), _tolerance("atol", atol))
            if not is_traced(tolerance) and not any(tolerance):
                raise ValueError("rtol or atol must be positive.")
        return Request(
            DEFAULT_CAP if n is None else check_count("n", n, least=2, most=MAX_CALLS),
            tolerance,
            check_fraction("level", level),
            mesh,
            None if chunk_size is None else check_count("chunk_size", chunk_size),
            bool(progress),
        )


def _tolerance(name: str, value: Any) -> Any:
    if is_traced(value):
        return value
    array = np.asarray(0 if value is None else value)
    if array.shape != () or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a single number, not {describe(value)}.")
    if not 0 <= array < np.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}.")
    return array.astype(float_dtype())


class Foresight(NamedTuple):
    """What the pilot of a direct call knows of the run to come, in calls."""

    searched: int = 0  # taken from `n` by a search that only some keys need, so the streams stay as many
    opening: int = 0  # that a run to a tolerance should start with


NO_FORESIGHT = Foresight()


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Lengths are in indices of one stream."""

    streams: int
    first: int  # the first round's, which sets the chunks and the bins
    last: int  # the most that a stream may reach
    opening: int = 0  # to which a direct call stretches its first round

    @staticmethod
    def of(
        request: Request,
        sampler: Sampler,
        fitted_controls: int,
        name: str = "n",
        foresight: Foresight = NO_FORESIGHT,
    ) -> "Schedule":
        kind = type(sampler).__name__
        if not sampler._replicated:
            calls, least = sampler._calls_per_index, 2 + fitted_controls
            if request.n < least * calls:
                controls = f" and {fitted_controls} controls" if fitted_controls else ""
                raise ValueError(
                    f"{name} must be at least {least * calls} with {kind}{controls}, got {request.n}."
                )
            last = request.n // calls
            return Schedule(1, last if request.tolerance is None else min(last, _FIRST_ROUND), last)

        # Coefficients are fitted to the errors of whole streams, and each takes a degree of freedom.
        streams = min(_LEAST_STREAMS + 4 * fitted_controls, 1000)
        least = (2 + fitted_controls) if sampler._least_length == 1 else streams * sampler._least_length
        if request.n < least:
            raise ValueError(f"{name} must be at least {least} with {kind}, got {request.n}.")
        if request.n > MAX_REPLICATED_CALLS:
            raise ValueError(
                f"{name} must be at most 2**34 = {MAX_REPLICATED_CALLS:,} with {kind}, whose sequence ends "
                f"there; got {request.n:,}. Join runs from several keys with jaxvr.merge."
            )
        last, left = floor_power_of_two(request.n // streams), request.n - foresight.searched
        if request.tolerance is None or last <= _FIRST_REPLICATED_ROUND:
            streams, step = request.n // last, max(last // _PARTS_OF_A_STREAM, 1)
            last = min(last, left // streams // step * step)
            return Schedule(streams, last, last)
        last = floor_power_of_two(left // streams)
        if sampler._may_stop_anywhere:  # so that a run which misses its tolerance has used its calls
            last = max(last, left // streams // ROUND_MULTIPLE * ROUND_MULTIPLE)
        opening = min(floor_power_of_two(foresight.opening // streams), last)
        return Schedule(streams, min(_FIRST_REPLICATED_ROUND, last), last, opening)


class Layout(NamedTuple):
    """How a stream is cut up. No result depends on the chunk."""

    chunk: int  # indices evaluated at once
    group: int  # consecutive indices that share a bin
    bins: int
    remainder: int  # indices in a last, short chunk, if the model must not be called for padding
    is_one_chunk: bool = False

    @staticmethod
    def of(
        schedule: Schedule, design: Design, request: Request, problem: Problem, has_callback: bool
    ) -> "Layout":
        width = max(problem.width, design.columns)
        chunk = _chunk_size(schedule, request.chunk_size, width, design.columns, problem.platform)
        if has_callback and schedule.first < schedule.last:  # so that only the last round can end within one
            chunk = min(chunk, ROUND_MULTIPLE)
        bins, group = binning(design, schedule.first, schedule.last)
        return Layout(chunk, group, bins, schedule.last % chunk * has_callback)


def _chunk_size(schedule: Schedule, asked: int | None, width: int, columns: int, platform: str) -> int:
    """For a model whose largest value has `width` numbers."""
    if asked is None and platform == "cpu":  # within the cache, but long enough to amortise each kernel
        least = 256 if width <= 1024 else 128
        asked = min(max(2**14 * min(columns, 8) // width, least), 2**22 // width, 4096)
    elif asked is None:  # an accelerator needs many threads, and has memory to spare
        asked = 2**25 // width
    fitting = 2 * floor_power_of_two(schedule.last - 1)
    if platform == "cpu":
        fitting = min(fitting, _MOST_CPU_CHUNK)
    if schedule.first < schedule.last:  # an early round would be mostly padding
        fitting = min(fitting, schedule.first * (4 if platform == "cpu" else 64))
    countable = 1 << (schedule.streams * schedule.last >> 30).bit_length()  # steps are counted in int32
    return max(min(max(floor_power_of_two(asked), _LEAST_CHUNK), _MOST_CHUNK, fitting), countable)


def floor_power_of_two(n: int) -> int:
    return 1 << (max(n, 1).bit_length() - 1)
