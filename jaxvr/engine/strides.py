"""Sweeping from Python, in short strides, so that Ctrl-C and a progress bar get their turn.

Each thread or device has fixed steps, and carries its tally from stride to stride. So where the strides end,
which depends on the clock, changes no digit of the result.
"""

import functools
import math
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxvr._support.arrays import Array, rounded, to_host
from jaxvr._support.pytree import replace
from jaxvr.engine.devices import on_each_device
from jaxvr.engine.loads import draws_on_host, loader, most_steps, prepare_any
from jaxvr.engine.problem import WORK_OF_A_NUMBER, Problem
from jaxvr.engine.sweep import Pipeline, Window, sweep
from jaxvr.moments.chunks import Chunk, add
from jaxvr.moments.tails import least_group
from jaxvr.moments.tally import Tally
from jaxvr.results import Count
from jaxvr.tracing import compiled
from jaxvr.tracing.compiling import FAST_TO_RUN

T = TypeVar("T")
Spread = Callable[..., Iterable[Tally]]  # like `map`

# Work is in rough operations, of which a core does a few billion a second.
_WORK_OF_A_ROUND = 25 * 10**6  # in Python, whatever its length
_WORK_FOR_THREADS = 5 * 10**7  # below which they lose more in waiting for each other than they gain
_WORK_OF_A_NUMBER_IN_NUMPY = 250
_WORK_OF_A_LOAD = 10**8
_WORK_OF_A_FIRST_STRIDE = 2 * 10**9
_FEW_LOADS = 4
_FEW_UNKNOWN_STEPS = 64  # of a model whose work is unknown, which each make a load
_SECONDS_OF_A_STRIDE = 0.25
_MOST_GROWTH = 8


def _sweep_on(
    mesh: Mesh, pipeline: Pipeline, window: Window, prepared: Any, tallies: Tally, steps: Array
) -> Tally:
    def own(pipeline: Pipeline, window: Window, prepared: Any, *stacked: Any) -> Tally:
        tally, own_steps = jax.tree.map(lambda leaf: leaf[lax.axis_index(mesh.axis_names)], stacked)
        return sweep(pipeline, window, prepared, tally, own_steps)

    return on_each_device(mesh, own, pipeline, window, prepared, tallies, steps)


_compiled_sweep = compiled(sweep, options=FAST_TO_RUN)
_compiled_on_mesh = compiled(_sweep_on, static_argnums=(0,), options=FAST_TO_RUN)


def calls_worth_a_round(problem: Problem) -> int:
    """The calls that take about as long as starting and closing a round; 0 if their cost is unknown."""
    columns = problem.model.outputs.size + problem.control_count
    work = problem.most_work + _WORK_OF_A_NUMBER_IN_NUMPY * columns
    return 0 if problem.has_unknown_work or problem.is_hosted else _WORK_OF_A_ROUND // work


class Strides:
    """Tallies the windows of a direct call."""

    def __init__(self, pipeline: Pipeline, mesh: Mesh | None) -> None:
        problem, design = pipeline.problem, pipeline.design
        work = WORK_OF_A_NUMBER * design.columns + problem.work
        on_cpu, is_known = problem.platform == "cpu", not problem.has_unknown_work and not problem.is_hosted
        self._hosted = problem if problem.is_hosted else None
        # NumPy's tally is slower than the compiled one. The costlier the model, the less that shows.
        self._most_loads = max(_FEW_LOADS, on_cpu * (work / design.columns / _WORK_OF_A_NUMBER_IN_NUMPY) ** 2)
        plan = {"sampler": pipeline.sampler, "proposal": pipeline.proposal}
        work += sum(map(np.size, jax.tree.leaves(plan))) // 4  # its matrices multiply each point
        self._work_of_a_step = pipeline.layout.chunk * design.calls_per_index * work
        # Whole chunks on separate cores beat XLA's threads within a chunk.
        self._threads = _core_count() if on_cpu else 1
        self._stride = _WORK_OF_A_FIRST_STRIDE // self._work_of_a_step * is_known  # in steps
        self._pool = ThreadPoolExecutor(self._threads, "jaxvr")  # it starts none until it is used
        self._mesh = mesh
        # Rounded once, and not by JAX on every stride.
        self._pipeline = replace(pipeline, problem=problem.sent(), **rounded(plan))
        self.placement: Any = None
        """Where JAX put the work, if an argument or the mesh decided that."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._pool.shutdown(wait=False)

    def tallies(self, window: Window, report: Callable[[list[Tally], Count], Any] | None) -> list[Tally]:
        """One for each thread or device. `report` is told those so far, and the length that they reach."""
        pipeline, streams = self._pipeline, self._pipeline.design.streams
        first, stop = map(int, pipeline.steps(window))
        parts, spread = self._workers(stop - first)
        advance, load = self._advancer(window, stop - first, parts, spread)
        tallies = [Tally.empty(pipeline.design, pipeline.layout.bins, float if load else None)] * parts
        # Threads take equal shares, and an interval needs streams of one length.
        done, size, unit = first, load or 1, math.lcm((load or 1) * parts, streams if report else 1)
        while done < stop:
            end, started = min(done + max(-(-self._stride // unit), 1) * unit, stop), time.perf_counter()
            steps = [(done + part * size, end, parts * size) for part in range(parts)]
            tallies = advance(tallies, np.array(steps, np.int32))
            if end < stop and (self._mesh is None or jax.process_count() == 1):  # processes must agree
                growth = min(_SECONDS_OF_A_STRIDE / (time.perf_counter() - started), _MOST_GROWTH)
                self._stride = int((end - done) * growth)
            if end < stop and report:
                report(_in_numpy(tallies), Count.of(end // streams * pipeline.layout.chunk))
            done = end
        return _in_numpy(tallies)

    def _workers(self, steps: int) -> tuple[int, Spread]:
        """How many share a window of so many steps, and how a function is mapped over them."""
        in_threads = lambda advance, *own: self._pool.map(_with_callers_settings(advance), *own)
        if self._mesh is not None or self._hosted is not None:
            return 1 if self._mesh is None else self._mesh.size, map
        problem = self._pipeline.problem
        work = steps * self._work_of_a_step * problem.most_work / problem.work
        has_open_loop = problem.has_unknown_work and not problem.has_callback  # which may take any time
        if work > _WORK_FOR_THREADS or has_open_loop:
            return self._threads, in_threads
        # A caller that only waits can be interrupted, even within a chunk.
        return 1, in_threads if problem.has_callback else map

    def _advancer(
        self, window: Window, steps: int, parts: int, spread: Spread
    ) -> tuple[Callable[..., list[Tally]], int]:
        """What adds a range of steps to each tally; and the steps in a load, or 0 for a compiled tally."""
        pipeline, mesh = self._pipeline, self._mesh
        draws = int(window.stop.value() - window.start.value()) * pipeline.design.streams
        layout = pipeline.layout._replace(group=max(pipeline.layout.group, least_group(draws)))
        grouped = replace(pipeline, layout=layout)
        prepared = prepare_any(pipeline, window)
        is_unknown = pipeline.problem.has_unknown_work
        hosted = self._hosted
        is_drawn_on_host = draws_on_host(pipeline, steps)
        most = most_steps(pipeline, is_drawn_on_host)
        is_for_numpy = is_drawn_on_host or steps <= (
            _FEW_UNKNOWN_STEPS if is_unknown else self._most_loads * most
        )

        def on_mesh(tallies: list[Tally], ranges: np.ndarray) -> list[Tally]:
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *tallies)
            stacked = self._fetched(_compiled_on_mesh(mesh, grouped, window, prepared, stacked, ranges))
            return [jax.tree.map(itemgetter(part), stacked) for part in range(parts)]

        if mesh is not None:
            return on_mesh, 0
        if not is_for_numpy and hosted is None:
            jitted = _compiled_sweep.jitted_for(pipeline)
            swept = lambda *own: self._fetched(jitted(grouped, window, prepared, *own))
            return lambda *each: list(spread(swept, *each)), 0

        most = 1 if is_unknown else min(most, max(_WORK_OF_A_LOAD // self._work_of_a_step, 1))
        load = -(-steps // (-(-steps // (most * parts)) * parts))
        loaded = loader(grouped, window, prepared, is_drawn_on_host, self._fetched)

        def chunk_of(first: int, count: int) -> Chunk:
            chunk = loaded(first, count)
            return pipeline.problem.exponentiated(chunk if hosted is None else hosted.completed_chunk(chunk))

        @np.errstate(all="ignore")
        def in_loads(tally: Tally, own: np.ndarray) -> Tally:
            for start in range(*own):
                tally = add(tally, functools.partial(chunk_of, start, min(load, own[1] - start)))
            return tally

        return lambda *each: list(spread(in_loads, *each)), load

    def _fetched(self, tree: T) -> T:
        first = jax.tree.leaves(tree)[0]
        if first.committed and first.is_fully_addressable:
            self.placement = (
                first.sharding.update(spec=jax.P()) if hasattr(first.sharding, "spec") else first.sharding
            )
        return jax.tree.map(np.asarray, tree)


def _in_numpy(tallies: list[Tally]) -> list[Tally]:
    """In float64, but for the peaks, which are many and gain nothing by it."""
    return [replace(to_host(replace(tally, peaks=None)), peaks=np.asarray(tally.peaks)) for tally in tallies]


def _with_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread, since each has its own."""
    config: Any = jax.config
    x64, device = config.jax_enable_x64, config.jax_default_device

    def run(*args: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*args)

    return run


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
