"""Arrival times of a Poisson process, as a function of a model's own inputs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvr._support.arrays import library_settings
from jaxvr._support.checks import check_count
from jaxvr._support.data import as_floats
from jaxvr._support.linalg import safe_divide, safe_sqrt
from jaxvr._support.pytree import pytree
from jaxvr.dist.parameters import NON_NEGATIVE, as_parameter, check_domain, real
from jaxvr.results import Result, Status, flag
from jaxvr.tracing import may_jump


@pytree
class Arrivals(Result):
    """What `poisson_arrivals` returns. Where it is not ok, `times` and `count` are NaN.

    Attributes:
        times: Increasing arrival times, one for each gap. Slots after the last arrival hold the horizon.
        arrived: Which slots hold an arrival.
        count: The number of arrivals, as a float.
        expected: Its mean, the integral of the rate.
    """

    times: Array
    arrived: Array
    count: Array
    expected: Array
    status: Array

    def __repr__(self) -> str:
        if not self._is_printable():
            return "Arrivals(...)"
        count = np.array2string(np.asarray(self.count), formatter={"all": "{:g}".format}, threshold=12)
        return f"Arrivals({count} in {self.times.shape[-1]:,} slots){self._status_note()}"

    def _advice(self, status: Status) -> str:
        if status == Status.TRIALS_EXHAUSTED:
            mean = float(self.expected)
            return (
                f"All {len(self.times):,} gaps were used before the horizon, with {mean:.4g} arrivals "
                f"expected. Pass at least {math.ceil(mean + 7 * math.sqrt(mean) + 10):,}."
            )
        if status == Status.BAD_PARAMETER:
            return "The rate, the horizon or a gap was negative. Draw the gaps from Exponential(1)."
        return "The rate, the horizon or a gap was NaN or infinite. Make the rate finite up to the horizon."


def poisson_arrivals(
    gaps: ArrayLike,
    rate: Callable[..., ArrayLike] | ArrayLike,
    horizon: ArrayLike,
    *,
    args: tuple[Any, ...] = (),
    cells: int = 720,
) -> Arrivals:
    """Arrival times up to `horizon` of a Poisson process whose rate is a number or `rate(t, *args)`.

    `gaps` are unit exponentials, such as a model's input `Exponential(1, slots)`. Arrival k comes when the
    integral of the rate reaches the sum of the first k gaps. Times are monotone in the gaps, so antithetic
    and Sobol points help. With m arrivals expected, m + 7√m + 10 slots run out less than once in 10¹¹ draws.
    If they do, the times are NaN, so an estimate built on them is flagged.

    The rate is taken as linear on each of `cells` equal parts of the horizon. Put jumps at their edges.

    A spike narrower than a cell is blurred. A rate that is negative or not finite is flagged, and gives NaN
    times.

    >>> arrivals = poisson_arrivals([1.0, 3.0, 5.0, 8.0], lambda t: 2 * t, 3.5)
    >>> [round(t, 3) for t in arrivals.times.tolist()], arrivals.arrived.tolist()
    ([1.0, 2.0, 3.0, 3.5], [True, True, True, False])
    """
    gaps, cells = real(as_floats("gaps", gaps)), check_count("cells", cells)
    if gaps.ndim != 1 or gaps.size == 0:
        raise ValueError(
            f"gaps must be a vector with one unit exponential for each slot, but has shape {gaps.shape}. "
            "Use jax.vmap for several processes."
        )
    horizon = _one_number("horizon", horizon)
    if callable(rate):
        nodes = (np.arange(cells)[:, None] + 0.5 + np.array([-1, 1]) / math.sqrt(12)) / cells  # Gauss's
        rates = jax.vmap(lambda t: _one_number("rate", rate(t, *args)))(real(nodes.ravel()) * horizon)
    else:
        rates = jnp.full(2, _one_number("rate", rate))
    with may_jump():
        return _invert(gaps, rates.reshape(-1, 2), horizon)._warn()


def _one_number(name: str, value: Any) -> Array:
    value = as_parameter(name, value)
    check_domain(name, value, NON_NEGATIVE)
    if jnp.ndim(value):
        raise ValueError(f"{name} must be a single number, but has shape {jnp.shape(value)}.")
    return real(value)


@jax.jit
@library_settings()
def _invert(gaps: Array, rates: Array, horizon: Array) -> Arrivals:
    width = horizon / len(rates)
    masses = rates.mean(axis=1) * width
    # Within a cell the rate runs from 1 − tilt to 1 + tilt times its mean.
    tilts = jnp.clip(math.sqrt(3) * safe_divide(rates[:, 1] - rates[:, 0], rates.sum(axis=1)), -1, 1)
    ends, clock = jnp.cumsum(masses), jnp.cumsum(gaps)
    arrived = clock < ends[-1]
    cell = jnp.minimum(jnp.searchsorted(ends, clock, side="right"), len(rates) - 1)
    share, tilt = 1 - safe_divide(jnp.where(arrived, ends[cell] - clock, 0), masses[cell]), tilts[cell]
    share += lax.stop_gradient(jnp.clip(share, 0, 1) - share)  # undo rounding, but keep the slope
    within = safe_divide(2 * share, 1 - tilt + safe_sqrt((1 - tilt) ** 2 + 4 * tilt * share))
    times = jnp.where(arrived, jnp.minimum((cell + within) * width, horizon), horizon)

    negative = jnp.any(rates < 0) | (horizon < 0) | jnp.any(gaps < 0)
    finite = jnp.isfinite(ends[-1]) & jnp.isfinite(clock[-1])
    status = flag(Status.BAD_PARAMETER, negative) | flag(Status.NON_FINITE, ~finite)
    status |= flag(Status.TRIALS_EXHAUSTED, arrived[-1] & (status == 0))
    failed = status != 0
    return Arrivals(
        times=jnp.where(failed, jnp.nan, times),
        arrived=arrived | failed,  # so that masking does not hide the NaN
        count=jnp.where(failed, jnp.nan, real(arrived.sum())),
        expected=ends[-1],
        status=jnp.asarray(status),
    )
