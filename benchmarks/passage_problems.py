"""Markov chains whose chance of a first passage is known from a linear solve or a recursion."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import jaxvr

ENDLESS = 10**6  # steps, far more than any path here takes before it stops


class Passage(NamedTuple):
    step: Callable[..., Any]
    start: Any
    score: Callable[[Any], Any]
    threshold: float
    steps: int
    truth: float
    stop: Callable[[Any], Any] | None = None
    args: tuple[Any, ...] = ()

    def run(self, key: jax.Array, n: float | None = None, **changes: Any) -> jaxvr.Estimate:
        given = {name: value for name, value in self._asdict().items() if name != "truth"}
        return jaxvr.first_passage(key, n=n, **given | changes)


def _queue_step(key, queues, arrival, first_service):
    (first, second), u = queues, jax.random.uniform(key)
    moves = (u >= arrival) & (u < arrival + first_service) & (first > 0)
    leaves = (u >= arrival + first_service) & (second > 0)
    return first + (u < arrival) - moves, second + moves - leaves


def tandem(capacity: int, rates: tuple[float, ...] = (0.1, 0.45, 0.45), first_counts: int = 1) -> Passage:
    """Two servers in series, from one customer: the count reaches `capacity` before the system empties.

    The count is the total, or with `first_counts=0` the second queue, to which the first gives no clue.
    """
    size = capacity + 1 if first_counts else 8 * capacity  # the first queue is cut off far out
    first, second = np.divmod(np.arange(size * (capacity + 1)), capacity + 1)
    is_full = first_counts * first + second >= capacity
    inner = np.flatnonzero(~is_full & (first + second > 0))
    shifts = (capacity + 1) * (first < size - 1), -capacity * (first > 0), -1 * (second > 0)
    moves = sum(
        sparse.csr_array((np.full(len(inner), rate), (inner, inner + shift[inner])), (len(first),) * 2)
        for rate, shift in zip(rates, shifts, strict=True)
    )
    truth = spsolve(sparse.csr_array(sparse.identity(len(first)) - moves), is_full * 1.0)[capacity + 1]
    weight = jnp.array([first_counts])  # an array, so that all these queues share their compiled code
    score = lambda queues: (weight * queues[0] + queues[1]).sum()
    is_empty = lambda queues: queues[0] + queues[1] == 0
    return Passage(_queue_step, (1, 0), score, capacity - 1, ENDLESS, truth, is_empty, rates[:2])


def _diffusion_step(key, x, linear, cubic, noise):
    return linear * x - cubic * x**3 + noise * jax.random.normal(key)


def diffusion(
    linear: float, cubic: float, noise: float, start: float, lowest: float, top: float, steps: int
) -> Passage:
    """x → linear·x − cubic·x³ + noise·Z passes `top`. The truth is by Gauss-Legendre nodes above `lowest`."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    x = np.append(lowest + (top - lowest) * (nodes + 1) / 2, start)
    means = linear * x - cubic * x**3
    kernel = stats.norm.pdf(x[:-1], means[:, None], noise) * weights * (top - lowest) / 2
    at_once, chance = stats.norm.sf(top, means, noise), np.zeros(len(x))
    for _ in range(steps):
        chance = at_once + kernel @ chance[:-1]
    return Passage(_diffusion_step, start, lambda x: x, top, steps, chance[-1], None, (linear, cubic, noise))


def _lattice_step(key, state, rises, index, longest, share):
    (place, kind), (u, v) = state, jax.random.uniform(key, (2,))
    jump = jnp.minimum((1 - v) ** (-1 / index), longest).astype(int)
    moved = place + jnp.where(u < jnp.where(kind == 1, rises[1], rises[0]), jump, -1)
    return jnp.where(kind < 0, place, moved), jnp.where(kind < 0, u < share, kind)


def lattice(
    top: int, rise: float, index: float = 1.0, longest: int = 1, other: tuple[float, ...] = (0.5, 0.0, 1.0)
) -> Passage:
    """A walk from 1 reaches `top` before 0. It rises with the chance `rise`, and otherwise falls by 1.

    A rise has a Pareto tail of this `index`, cut at `longest`. The first step chooses some `other` walks: it
    gives their chance of rising, their share, and the part of their place that the score shows on the way.
    """

    def chance(up: float) -> float:
        places = np.arange(1, top)
        gaps = places[None] - places[:, None]
        at_least = lambda size: (size <= longest) * np.maximum(size, 1.0) ** -index
        moves = up * (gaps > 0) * (at_least(gaps) - at_least(gaps + 1)) + (1 - up) * (gaps == -1)
        return np.linalg.solve(np.eye(top - 1) - moves, up * at_least(top - places))[0]

    other_rise, share, shown = other
    truth, view = (1 - share) * chance(rise) + share * chance(other_rise), jnp.array([shown, top])
    score = lambda state: state[0] * jnp.where((state[1] == 1) & (state[0] < view[1]), view[0], 1)
    args = (rise, other_rise), index, longest, share
    return Passage(
        _lattice_step, (1, -1), score, top - 0.5, ENDLESS, truth, lambda state: state[0] == 0, args
    )


PROBLEMS: dict[str, Callable[[], Passage]] = {
    "tandem queue, 10": functools.partial(tandem, 10),
    "tandem queue, 25": functools.partial(tandem, 25),
    "double well": functools.partial(diffusion, 1.01, 0.01, 0.0008**0.5, -1.0, -2.0, 1.0, 1000),
    "walk against a deadline": functools.partial(diffusion, 1.0, 0.0, 1.0, 0.0, -50.0, 30.0, 50),
    "jumps over levels": functools.partial(lattice, 40, 0.2, 1.0, 3),
}
HARD_PROBLEMS: dict[str, Callable[[], Passage]] = {
    "long steps": functools.partial(diffusion, 0.9, 0.0, 1.0, 0.0, -15.0, 14.0, 100),
    "a tight deadline": functools.partial(diffusion, 1.0, 0.0, 1.0, 0.0, -50.0, 50.0, 50),
    "a score blind to the first queue": functools.partial(tandem, 12, (0.1, 0.3, 0.6), 0),
    "one big jump": functools.partial(lattice, 30, 0.35, 4.0, 30),
    "a score that halves the likely route": functools.partial(lattice, 20, 0.3, other=(0.45, 1e-3, 0.5)),
}
# Most runs meet no path that shows this route, so nothing in them tells the chain from one that lacks it.
UNDETECTABLE: dict[str, Callable[[], Passage]] = {
    "a score that hides the likely route": functools.partial(lattice, 20, 0.3, other=(0.45, 1e-3, 0.0)),
}
