"""`draw`: the points of a run, for a model that is evaluated elsewhere."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, library_settings, to_host
from jaxvr._support.checks import check_key
from jaxvr._support.data import as_local, columns_of
from jaxvr._support.pytree import is_traced
from jaxvr._support.threefry import key_data_of, wrapped
from jaxvr.engine.hosted import Source, as_draws, as_rows, call_order, draw_size, outputs_like
from jaxvr.engine.loads import loader, most_steps, prepare_any
from jaxvr.engine.rounds import Run
from jaxvr.engine.run import PLAIN, as_plan, laid_out, run, with_target
from jaxvr.engine.schedule import Request
from jaxvr.engine.sweep import Window
from jaxvr.proposals import Proposal
from jaxvr.results import Count, Estimate, Plan
from jaxvr.samplers import Sampler

_CHUNK = 256  # scrambles take turns by chunks, so it fixes the order of the points


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """Points at which to run a model, and the way from its values to an estimate."""

    x: Any
    """NumPy arrays shaped like the inputs, with a first axis over draws."""
    weights: np.ndarray
    """Each draw's likelihood ratio. The estimate is the mean of `weights * y`."""
    _recipe: tuple[np.ndarray, Any, int, Plan]  # key data, inputs, n

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"Draws(x of shape {jax.tree.map(np.shape, self.x)})"

    def estimate(self, y: Any, *, level: float = 0.95) -> Estimate:
        """What `jaxvr.estimate` would give, from the model's values in the order of `x`.

        `y` is an array, a table or a pytree of arrays, with a first axis over draws.
        """
        source = _Stored(y, len(self))
        problem, request, plan, log_density = _posed(source, *self._recipe, level)
        return run(problem, request, plan, log_density=log_density)._warn()


class _Stored(Source):
    def __init__(self, y: Any, count: int) -> None:
        def converted(leaf: Any) -> np.ndarray:
            floats = np.asarray(as_local("y", leaf))
            if floats.shape[:1] != (count,):
                raise ValueError(
                    f"y must hold a value for each of the {count:,} draws along its first axis, in their "
                    f"order, but has shape {floats.shape}. Give NaN for a run that failed."
                )
            own = np.asarray(leaf)
            return own if own.dtype in (bool, np.float32) else floats

        if isinstance(y, list) and len(y) == count and isinstance(y[0], dict | tuple):  # one for each draw
            y = jax.tree.map(lambda *leaves: np.array(leaves), *y)
        is_array = lambda node: node is None or isinstance(node, list) or columns_of(node) is not None
        y = jax.tree.map(converted, y, is_leaf=is_array)
        self.outputs = outputs_like("y", y, axes=1)
        self._rest = as_rows(y, self.outputs)

    def values(self, rows: np.ndarray) -> np.ndarray:
        values, self._rest = np.split(self._rest, [len(rows)])
        return values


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

    The arguments are those of `estimate`. A sampler may round `n` down, and `len(draws)` is the count.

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
    problem, request, plan, log_density = _posed(_Stored([0.0], 1), *recipe, 0.95)
    whole, design, schedule = laid_out(problem.sent(), request, to_host(plan), log_density=log_density)
    with library_settings():
        rows, log_weights = _points(whole, design, schedule, request)
    weights = np.exp(log_weights - (0 if log_density is None else log_weights.max()))
    weights /= 1 if log_density is None else weights.mean()
    return Draws(as_draws(problem.space, rows), weights, recipe)


def _posed(source: Source, key_data: np.ndarray, inputs: Any, n: int, plan: Plan, level: float) -> Any:
    key = wrapped(key_data)
    problem, plan, log_density = with_target(key, source, inputs, (), plan)
    return problem, Request.of(n, None, None, level, None, _CHUNK, False), plan, log_density


def _points(whole: Run, design: Any, schedule: Any, request: Request) -> tuple[np.ndarray, np.ndarray]:
    pipeline, window = whole.pipeline(design, schedule, request), Window(Count.of(0), Count.of(schedule.last))
    fetch = lambda tree: jax.tree.map(np.asarray, tree)
    load = loader(pipeline, window, prepare_any(pipeline, window), False, fetch)
    steps, most, size = (
        int(pipeline.steps(window)[1]),
        most_steps(pipeline, False),
        draw_size(whole.problem.space),
    )
    rows, log_weights = [], []
    for first in range(0, steps, most):
        places = call_order(chunk := load(first, min(most, steps - first)))
        rows.append(chunk.values[:size, places].T)
        log_weights.append(np.zeros(len(places)) if chunk.log_weights is None else chunk.log_weights[places])
    return np.vstack(rows), np.concatenate(log_weights)
