"""Tuning an importance shift by gradient descent on the variance."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, to_device
from jaxvr._support.checks import check_count
from jaxvr._support.pytree import pytree, replace
from jaxvr.descent import check_optimizer, descend, run, with_optimizer
from jaxvr.engine.external import takes_external
from jaxvr.engine.problem import Problem
from jaxvr.moments.outputs import Outputs
from jaxvr.proposals import Shift
from jaxvr.results import ADVICE, Count, Result, Status, flag
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.search import Minimizer, log_second_moment, search_shift
from jaxvr.tuning.stage import Budget

LEAST_DRAWS = 100
MOST_DRAWS = 2**24  # a stage is held in memory
STEPS_PER_STAGE = 200
_MOST_STAGES = 30
_MOST_GRADIENTS = 256
_SLOPE = 1e-3  # of the log second moment, below which the shift is within its sampling error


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


@takes_external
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
    guided = problem = Problem.of(
        key, f, inputs, args, order=1, second=None if score is None else ("score", score)
    )
    if problem.controls is not None:
        guided = replace(problem, model=problem.controls, controls=problem.model)
        if guided.model.outputs.size != 1:
            raise ValueError(f"score must return one number, but returns {guided.model.outputs.size}.")
    pilot = Pilot.of(guided, "shift", draws, wants_gradient=True)
    like = lambda *shape: jax.ShapeDtypeStruct(shape, float_dtype())
    minimize = with_optimizer(_minimize, optimizer, like(draws), like(pilot.dim, draws), like(pilot.dim))
    budget = Budget(draws, min(draws, _MOST_GRADIENTS) * pilot.has_gradient, _MOST_STAGES, score is not None)
    return to_device(tune(_fit, (budget, problem.model.outputs), pilot, minimize))._warn()


def _minimize(optimizer: Any, log_terms: Array, points: Array, start: Array) -> Array:
    objective = lambda shift: log_second_moment(shift, log_terms, points)
    return descend(objective, start, optimizer, STEPS_PER_STAGE, _SLOPE).params


def _fit(settings: tuple[Budget, Outputs], pilot: Pilot, minimize: Minimizer) -> ShiftFit:
    (budget, outputs), xp, space = settings, pilot.xp, pilot.problem.space
    found = search_shift(pilot, budget, functools.partial(run, minimize))
    descent, stages = found.descent, found.progress.stages
    # Where the mean dwarfs the spread, the least error in a shift does harm.
    helps = ~found.is_common | (xp.mean(1 / xp.maximum(descent.ratios, 1e-30)) < 1)
    status = (
        flag(Status.NO_HITS, ~found.has_hits)
        | flag(Status.MISSED_REGION, found.is_lost | found.misses_a_region)
        | flag(Status.NOT_CONVERGED, found.has_hits & ~found.is_lost & ~descent.is_settled)
        | flag(Status.NON_FINITE, found.progress.non_finite > 0)
        | flag(Status.BAD_PARAMETER, ~pilot.problem.is_valid())
    )
    shift = xp.where(helps, descent.shift, 0)
    history = xp.where(xp.arange(budget.stages)[:, None] >= stages - 1, shift, descent.history)
    return ShiftFit(
        shift=space.unflatten(shift),
        variance_ratio=outputs.unflatten(xp.where(helps, descent.ratios, 1)),
        history=space.unflatten(history),
        stages=stages.astype(np.int32),
        status=status,
        _calls=Count.of(stages * (budget.draws + budget.gradients)),
    )


def brief(tree: Any) -> str:
    show = lambda leaf: np.array2string(np.asarray(leaf), precision=4, threshold=8, separator=", ")
    return repr(jax.tree.map(show, tree)).replace("'", "")
