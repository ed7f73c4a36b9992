"""How a budget of calls is laid out in streams, rounds and chunks."""

import dataclasses
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxvr._support.arrays import Array, float_dtype, namespace
from jaxvr._support.checks import check_count, check_fraction, describe
from jaxvr._support.pytree import is_traced
from jaxvr.samplers import Sampler

MAX_CALLS = 2**40
_LONGEST_STREAM = 2**30
MAX_REPLICATED_CALLS = 16 * _LONGEST_STREAM
DEFAULT_CAP = 2**27
ROUND_MULTIPLE = 256  # every round but the last ends at a multiple of this many indices
LEAST_STREAMS = 16
_FIRST_ROUND = 2048  # indices before a tolerance is first checked
_FIRST_REPLICATED_ROUND = 256
_LEAST_CHUNK, _MOST_CHUNK = 16, 2**20
# Longer ones are no faster, and past 16,384 columns jax 0.10 can miscompile a fused pair of matrix products.
_MOST_CPU_CHUNK = 2**13


@dataclasses.dataclass(frozen=True)
class Request:
    """How much accuracy the user asked for, and how the run should be carried out."""

    n: int
    tolerance: tuple[Array, Array] | None  # relative, absolute
    level: float
    mesh: Mesh | None = None
    chunk_size: int | None = None
    progress: bool = False
    may_give_up: bool = False  # on a tolerance that is out of reach, since the user did not choose `n`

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
            n is None,
        )


def _tolerance(name: str, value: Any) -> Array:
    if is_traced(value):
        return value
    array = np.asarray(0 if value is None else value)
    if array.shape != () or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a single number, not {describe(value)}.")
    if not 0 <= array < np.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}.")
    return array.astype(float_dtype())


def lengths(
    request: Request, sampler: Sampler, fitted_controls: int, parts: int = 1, name: str = "n"
) -> tuple[int, int, int]:
    """The streams, the length of each after the first round, and the most that it may reach.

    A run of fixed length has `parts` times as many streams as usual, since its tuner may take most of them.
    """
    kind = type(sampler).__name__
    if not sampler._replicated:
        calls, least = sampler._calls_per_index, 2 + fitted_controls
        if request.n < least * calls:
            controls = f" and {fitted_controls} controls" if fitted_controls else ""
            raise ValueError(
                f"{name} must be at least {least * calls} with {kind}{controls}, got {request.n}."
            )
        last = request.n // calls
        return 1, last if request.tolerance is None else min(last, _FIRST_ROUND), last

    if (streams := sampler._streams) is not None:
        return _of_given_streams(request, streams, fitted_controls, name)

    # Coefficients are fitted to the errors of whole streams, and each takes a degree of freedom.
    streams = min(LEAST_STREAMS + 4 * fitted_controls, 1000)
    least = (2 + fitted_controls) if sampler._least_length == 1 else streams * sampler._least_length
    if request.n < least:
        raise ValueError(f"{name} must be at least {least} with {kind}, got {request.n}.")
    if request.n > MAX_REPLICATED_CALLS:
        raise ValueError(
            f"{name} must be at most 2**34 = {MAX_REPLICATED_CALLS:,} with {kind}, whose sequence ends "
            f"there; got {request.n:,}. Join runs from several keys with jaxvr.merge."
        )
    last = floor_power_of_two(request.n // (streams * parts))
    if request.tolerance is None or last <= _FIRST_REPLICATED_ROUND:
        return request.n // last, last, last
    last = floor_power_of_two(request.n // streams)
    if sampler._may_stop_anywhere:  # so that a run which misses its tolerance has used its calls
        last = max(last, request.n // streams // ROUND_MULTIPLE * ROUND_MULTIPLE)
    return streams, min(_FIRST_REPLICATED_ROUND, last), last


def _of_given_streams(
    request: Request, streams: int, fitted_controls: int, name: str
) -> tuple[int, int, int]:
    if streams < 2 + fitted_controls and (fitted_controls or request.tolerance is not None):
        purpose = "fit these controls" if fitted_controls else "measure the error for a tolerance"
        raise ValueError(f"scrambles must be at least {2 + fitted_controls} to {purpose}, got {streams}.")
    last = min(request.n // streams, _LONGEST_STREAM)
    if not last or (request.tolerance is None and last < request.n // streams):
        raise ValueError(
            f"{name} must give each of the {streams} scrambles 1 to 2**30 points, got {request.n:,}."
        )
    return streams, last if request.tolerance is None else min(_FIRST_REPLICATED_ROUND, last), last


def after_a_tuner(
    n: int, spent: Array | int, streams: int, first: int, last: int, may_stop_anywhere: bool
) -> tuple[Array | int, Array | int]:
    """Of `lengths`, the streams and the length that are left once `spent` of the `n` calls are made.

    Sobol points do best in powers of two, so a run of fixed length gives up whole streams.
    """
    xp, excess = namespace(spent), spent - min(n - streams * last, 2**30)
    over = lambda unit: xp.maximum(-(-excess // min(unit, 2**30)), 0).astype(np.int32)
    if first == last:
        return streams - over(last), last
    if may_stop_anywhere:
        return streams, xp.maximum(last - ROUND_MULTIPLE * over(streams * ROUND_MULTIPLE), first)
    return streams, xp.maximum(xp.where(excess > 0, last // 4, last), first)


def for_dearer_draws(
    calls: Array, streams: Array | int, length: Array | int, most: int, first: int, last: int
) -> tuple[Array | int, Array | int]:
    """The streams and the length that the same budget buys, if each draw takes so many `calls`.

    A fixed run keeps a power of two in each of at `most` so many streams.
    """
    xp = namespace(calls, streams, length)
    if first < last:
        return streams, length // calls // ROUND_MULTIPLE * ROUND_MULTIPLE
    factors = 2 ** np.arange(8, dtype=np.int32)
    enough = xp.minimum(streams, LEAST_STREAMS * 3 // 4)
    factor = xp.asarray(factors)[xp.argmax(streams * factors // calls >= enough)]
    return xp.minimum(streams * factor // calls, most), length // factor


def usual_chunk_size(width: int, columns: int, platform: str) -> int:
    """For a model whose largest value has `width` numbers for each draw, and a tally of so many columns."""
    width = max(width, columns)
    if platform != "cpu":  # an accelerator needs many threads, and has memory to spare
        return 2**25 // width
    # Within the cache, but long enough to amortise each kernel, and the tally's own work on each column.
    least = 256 if width <= max(1024, columns) else 128
    return min(max(2**14 * min(columns, 8) // width, least), 2**22 // width, 4096)


def fitting_chunk_size(wanted: int, streams: int, first: int, last: int, platform: str) -> int:
    """A power of two near `wanted`, for streams of these `lengths`."""
    fitting = 2 * floor_power_of_two(last - 1)
    if platform == "cpu":
        fitting = min(fitting, _MOST_CPU_CHUNK)
    if first < last:  # an early round would be mostly padding
        fitting = min(fitting, first * (4 if platform == "cpu" else 64))
    countable = 1 << (streams * last >> 30).bit_length()  # chunks are numbered in int32
    return max(min(max(floor_power_of_two(wanted), _LEAST_CHUNK), _MOST_CHUNK, fitting), countable)


def floor_power_of_two(n: int) -> int:
    return 1 << (max(n, 1).bit_length() - 1)
