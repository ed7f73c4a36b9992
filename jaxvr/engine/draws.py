"""`draw`: the points of a run, for a model that is evaluated elsewhere."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, library_settings
from jaxvr._support.checks import check_key
from jaxvr._support.data import as_local, columns_of, is_pandas
from jaxvr._support.pytree import is_traced
from jaxvr._support.threefry import key_data_of, wrapped
from jaxvr.engine.driver import Driver
from jaxvr.engine.estimate import PLAIN, as_plan, posed
from jaxvr.engine.evaluator import chunks_at_once, hosted_draws
from jaxvr.engine.hosted import Source, as_draws, as_rows, draw_size, outputs_like
from jaxvr.engine.problem import Problem
from jaxvr.engine.rounds import Run
from jaxvr.engine.run import run
from jaxvr.engine.schedule import Request
from jaxvr.proposals import Proposal
from jaxvr.results import Estimate, Plan, warn
from jaxvr.samplers import IID, Sampler

_CHUNK = 256  # streams take turns by chunks, so it fixes the order of the draws
_MOST_NUMBERS = 2**29  # in the draws and their weights: 4 GiB


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """Points at which to run a model, and the way from its values to an estimate."""

    x: Any
    """NumPy arrays shaped like the inputs, with a first axis over draws."""
    weights: np.ndarray
    """Each draw's likelihood ratio. The estimate is the mean of `weights * y`, or of `b + weights * (y − b)`
    for a plan with a baseline b."""
    _recipe: tuple[np.ndarray, Any, int, Plan]  # key data, inputs, n

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"Draws(x of shape {jax.tree.map(np.shape, self.x)})"

    def estimate(self, y: Any, *, level: float = 0.95) -> Estimate:
        """What `jaxvr.estimate` would give, from the model's values in the order of `x`.

        `y` is an array, a table or a pytree of arrays, with a first axis over draws. The rows of a pandas
        object may come in any order, if its index numbers them.
        """
        key_data, inputs, n, plan = self._recipe
        source = _Stored(
            y, len(self), order_matters=plan.proposal is not None or not isinstance(plan.sampler, IID)
        )
        return run(*_posed(source, key_data, inputs, n, as_plan(PLAIN, None, plan), level))._warn()


def draw(
    key: Array,
    inputs: Any,
    n: int | float,
    *,
    sampler: Sampler = PLAIN,
    proposal: Proposal | None = None,
    plan: Plan | None = None,
) -> Draws:
    """The points that `estimate` would use, to be run by any means. The same key gives the same points.

    The arguments are those of `estimate`. A sampler may round `n` down, and `len(draws)` is the count. The
    draws and their weights may hold 2²⁹ numbers, which is 4 GiB.

    >>> import jax, jaxvr
    >>> draws = jaxvr.draw(jax.random.key(0), 2, 1024, sampler=jaxvr.Sobol())
    >>> round(float(draws.estimate([x @ x for x in draws.x])))
    2
    """
    key_data, plan = key_data_of(check_key(key)), as_plan(sampler, proposal, plan)
    if is_traced((key_data, inputs, plan)):
        raise TypeError(
            "draw makes NumPy arrays, so it cannot run under jit, vmap or grad. Call it directly."
        )
    recipe = (np.asarray(key_data), inputs, Request.of(n, None, None, 0.95, None, None, False).n, plan)
    problem, request, plan = _posed(_Stored([0.0], 1), *recipe, 0.95)
    if request.n > (most := _MOST_NUMBERS // (draw_size(problem.space) + 1)):
        raise ValueError(
            f"n must be at most {most:,} for these inputs, since draw holds all its points in memory, up to "
            f"4 GiB; got {request.n:,}. Draw from several keys and join the estimates with jaxvr.merge, or "
            "run the model as jaxvr.External."
        )
    rows, log_weights = _all_draws(Run.of(problem, request, plan))
    if problem.log_density is None:
        return Draws(as_draws(problem.space, rows), np.exp(log_weights), recipe)
    weights = np.exp(log_weights - log_weights.max())
    return Draws(as_draws(problem.space, rows), weights / weights.mean(), recipe)


def _posed(
    source: Source, key_data: np.ndarray, inputs: Any, n: int, plan: Plan, level: float
) -> tuple[Problem, Request, Plan]:
    problem, plan = posed(wrapped(key_data), source, inputs, (), plan)
    return problem, Request.of(n, None, None, level, None, _CHUNK, False), plan


@library_settings()
def _all_draws(run: Run) -> tuple[np.ndarray, np.ndarray]:
    with Driver(run) as driver:
        sweep = driver.sweep_to(run.last)
    count, filled = run.last * run.design.streams * run.design.calls_per_index, 0
    rows, log_weights = np.empty((count, draw_size(run.problem.space))), np.empty(count)
    chunks, at_once = int(sweep.numbers()[1]), chunks_at_once(sweep)
    for first in range(0, chunks, at_once):
        new = hosted_draws(sweep, first, min(at_once, chunks - first))
        own = slice(filled, filled := filled + len(new[0]))
        rows[own], log_weights[own] = new
    return rows, log_weights


class _Stored(Source):
    """Values that were found elsewhere, handed out in order."""

    def __init__(self, y: Any, count: int, order_matters: bool = False) -> None:
        def converted(leaf: Any) -> np.ndarray:
            floats = np.asarray(as_local("y", leaf))
            if floats.shape[:1] != (count,):
                raise ValueError(
                    f"y must hold a value for each of the {count:,} draws along its first axis, in their "
                    f"order, but has shape {floats.shape}. Give NaN for a run that failed."
                )
            own = np.asarray(leaf).dtype
            if own == np.float32 or (own == np.bool_ and not np.isnan(floats).any()):
                floats = floats.astype(own)
            return floats[_order(getattr(leaf, "index", None), order_matters)] if is_pandas(leaf) else floats

        if isinstance(y, list) and len(y) == count and isinstance(y[0], dict | tuple):  # one for each draw
            y = jax.tree.map(lambda *leaves: np.array(leaves), *y)
        is_array = lambda node: node is None or isinstance(node, list) or columns_of(node) is not None
        y = jax.tree.map(converted, y, is_leaf=is_array)
        self.outputs, self._rest = outputs_like("y", y, axes=1), as_rows(y)

    def values(self, rows: np.ndarray) -> np.ndarray:
        values, self._rest = np.split(self._rest, [len(rows)])
        return values


def _order(index: Any, matters: bool) -> np.ndarray | slice:
    """Of the rows of a pandas object. Consecutive whole numbers in its index, from any start, count draws."""
    if index is None or not index.is_unique or index.is_monotonic_increasing:
        return slice(None)
    # Names such as "run 10" are in order if their numbers are.
    labels = index if index.dtype.kind in "iuf" else index.map(str).str.extract(r"^\D*(\d+)\D*$")[0]
    numbers = np.asarray(labels, float)
    order = np.argsort(numbers)
    if (np.diff(numbers[order]) == 1).all():
        return order
    if matters and not (np.diff(numbers) > 0).all():
        warn(
            "The index of y is not sorted and does not number the draws, so its rows were taken to be in the "
            "order of x. If they are, pass y.to_numpy(); if not, index them by the number of their draw."
        )
    return slice(None)
