"""Tuning an importance shift by gradient descent on the variance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.checks import check_count
from jaxvr._support.descent import check_optimizer, descend
from jaxvr._support.pytree import pytree
from jaxvr.engine import compiling
from jaxvr.engine.model import Model, trace_model
from jaxvr.engine.problem import Problem
from jaxvr.proposals import Shift
from jaxvr.results import ADVICE, Count, Result, Status, flag
from jaxvr.tuning.search import Budget, search_shift
from jaxvr.tuning.stage import is_differentiable

LEAST_DRAWS = 100
MOST_DRAWS = 2**24  # a stage is held in memory
STEPS_PER_STAGE = 200
_MOST_STAGES = 30


@pytree
class ShiftFit(Result):
    """A tuned shift of the driving normals."""

    shift: Any
    """Shaped like the inputs."""
    variance_ratio: Any
    """Against plain Monte Carlo, measured on the last stage. It is shaped like the model's output."""
    history: Any
    """The shift after each stage, along a first axis. The last value repeats once the search has ended."""
    stages: Array
    status: Array
    _calls: Count

    @property
    def proposal(self) -> Shift:
        """What to pass to `estimate`."""
        return Shift(self.shift)

    @property
    def n(self) -> Array:
        """The model calls made."""
        return self._calls.value()

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"ShiftFit(shift={self.shift!r})"
        ratio = brief(self.variance_ratio)
        return f"ShiftFit(shift={brief(self.shift)}, variance_ratio={ratio}){self._status_note()}"

    def _advice(self, status: Status) -> str:
        if status == Status.NO_HITS:
            return (
                "The model was zero on every pilot draw, however wide, so there was nothing to tune. Check "
                "that the event can happen, and pass a score that grows toward it."
            )
        return ADVICE[status]


def optimize_is_shift(
    key: Array,
    f: Callable[..., Any],
    inputs: Any,
    n: int | float = 10_000,
    *,
    args: tuple[Any, ...] = (),
    score: Callable[..., Any] | None = None,
    optimizer: Any = None,
) -> ShiftFit:
    """The shift δ of the driving normals under which importance sampling of `f` has the least variance.

    Each stage makes `n` draws at the current shift, and descends their empirical second moment in δ with
    `jax.grad` and `optimizer`: any optax optimiser, or by default L-BFGS, which needs no learning rate.
    `f` need not be differentiable. If no draw hits, the search widens the normal, or climbs
    `score(x, *args)`, which should be positive where `f` is not zero.

    One shift serves one region. The fit is flagged if a wider pilot finds another that matters. Its draws
    are independent of those that `estimate` makes with the same key.

    >>> import jax, jaxvr
    >>> fit = jaxvr.optimize_is_shift(jax.random.key(0), lambda z: z[0] > 3.75, 1)
    >>> round(float(fit.shift[0]), 1)
    3.9
    """
    draws = check_count("n", n, LEAST_DRAWS, MOST_DRAWS)
    check_optimizer(optimizer)
    problem = Problem.of(key, f, inputs, args)
    score_model = None if score is None else trace_model("score", score, problem.space, args)
    if score_model is not None and score_model.outputs.size != 1:
        raise ValueError(f"score must return one number, but returns {score_model.outputs.size}.")
    return _fit(draws, optimizer, problem, score_model)._warn()


def _fit_shift(draws: int, optimizer: Any, problem: Problem, score: Model | None) -> ShiftFit:
    problem, score = lax.stop_gradient((problem, score))  # no expectation depends on the shift
    has_gradient = is_differentiable(problem, problem.model if score is None else score)
    budget = Budget(draws, min(draws, 256) * has_gradient, _MOST_STAGES)
    minimize = lambda objective, start: descend(objective, start, optimizer, STEPS_PER_STAGE, 1e-3).params
    found = search_shift(problem, score, budget, minimize, "shift")

    # Where the mean dwarfs the spread, the least error in a shift does harm.
    helps = ~found.is_common | (jnp.mean(1 / jnp.maximum(found.ratios, 1e-30)) < 1)
    status = (
        flag(Status.NO_HITS, ~found.has_hits)
        | flag(Status.MISSED_REGION, found.is_lost | found.misses_a_region)
        | flag(Status.NOT_CONVERGED, found.has_hits & ~found.is_lost & ~found.is_settled)
        | flag(Status.NON_FINITE, found.non_finite > 0)
        | flag(Status.BAD_PARAMETER, ~problem.space.is_valid())
    )
    shift = jnp.where(helps, found.shift, 0)
    history = jnp.where(jnp.arange(budget.stages)[:, None] >= found.stage - 1, shift[None], found.shifts)
    return ShiftFit(
        problem.space.unflatten(shift),
        problem.model.outputs.unflatten(jnp.where(helps, found.ratios, 1)),
        jax.vmap(problem.space.unflatten)(history),
        found.stage,
        status,
        Count.of(found.stage * budget.calls_per_stage),
    )


_fit = compiling.TunedJit(_fit_shift, compiling.FOR_PILOTS, static_argnums=(0, 1))


def brief(tree: Any) -> str:
    show = lambda leaf: np.array2string(np.asarray(leaf), precision=4, threshold=8, separator=", ")
    return repr(jax.tree.map(show, tree)).replace("'", "")
