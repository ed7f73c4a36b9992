"""Sweeping from Python, in short strides, so that Ctrl-C and a progress bar get their turn.

Each thread or device has fixed steps, and carries its tally from stride to stride. So where the strides end,
which depends on the clock, changes no digit of the result.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxvr._support.arrays import Array, rounded, to_host
from jaxvr.engine.devices import on_each_device
from jaxvr.engine.sweep import Pipeline, Window, prepare, sweep
from jaxvr.moments.tally import Tally
from jaxvr.results import Count
from jaxvr.tracing import compiled
from jaxvr.tracing.compiling import FAST_TO_RUN

# Work is in rough operations, of which a core does a few billion a second.
_WORK_OF_A_NUMBER = 10  # to draw an input, or to tally an output
_WORK_FOR_A_THREAD = 10**6
_WORK_OF_A_FIRST_STRIDE = 5 * 10**8
_SECONDS_OF_A_STRIDE = 0.25
_MOST_GROWTH = 8


def _sweep_on(
    mesh: Mesh, pipeline: Pipeline, window: Window, prepared: Any, tallies: Tally, steps: Array
) -> Tally:
    def own(pipeline: Pipeline, window: Window, prepared: Any, *stacked: Any) -> Tally:
        tally, own_steps = jax.tree.map(lambda leaf: leaf[lax.axis_index(mesh.axis_names)], stacked)
        return sweep(pipeline, window, prepared, tally, own_steps)

    return on_each_device(mesh, own, pipeline, window, prepared, tallies, steps)


compiled_sweep = compiled(sweep, options=FAST_TO_RUN)
_compiled_on_mesh = compiled(_sweep_on, static_argnums=(0,), options=FAST_TO_RUN)
_compiled_prepare = compiled(prepare, options=FAST_TO_RUN)


class Strides:
    """Tallies the windows of a direct call, whose streams may reach the length `last`."""

    def __init__(self, pipeline: Pipeline, last: int, mesh: Mesh | None) -> None:
        problem, design, chunk = pipeline.problem, pipeline.design, pipeline.layout.chunk
        work = design.calls_per_index * (
            _WORK_OF_A_NUMBER * (problem.space.dim + design.columns) + problem.work
        )
        is_long = last * design.streams * work > _WORK_FOR_A_THREAD
        # Whole chunks on separate cores beat XLA's threads within a chunk.
        threads = _core_count() if is_long and problem.platform == "cpu" else 1
        self._parts = threads if mesh is None else mesh.size
        self._stride = (
            self._parts if problem.has_unknown_work else max(_WORK_OF_A_FIRST_STRIDE // (chunk * work), 1)
        )
        # A caller that only waits can be interrupted, even within a chunk.
        is_threaded = mesh is None and (is_long or problem.has_unknown_work)
        self._pool = ThreadPoolExecutor(threads, "jaxvr") if is_threaded else None
        self._pipeline, self._mesh = rounded_plan(pipeline), mesh
        self.placement: Any = None
        """Where JAX put the work, if an argument or the mesh decided that."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False)

    def tallies(self, window: Window, report: Callable[[list[Tally], Count], None] | None) -> list[Tally]:
        """One for each thread or device. `report` is told those so far, and the length that they reach."""
        pipeline, streams = self._pipeline, self._pipeline.design.streams
        prepared = _compiled_prepare(pipeline, window) if pipeline.sampler._needs_preparation else None
        (done, stop), tallies = map(int, pipeline.steps(window)), [pipeline.empty()] * self._parts
        while done < stop:
            unit = streams if report else self._parts  # an interval needs streams of one length
            end, started = min(done + -(-self._stride // unit) * unit, stop), time.perf_counter()
            steps = [(done + (part - done) % self._parts, end, self._parts) for part in range(self._parts)]
            tallies = self._advanced(window, prepared, tallies, np.array(steps, np.int32))
            if end < stop and (self._mesh is None or jax.process_count() == 1):  # processes must agree
                growth = min(_SECONDS_OF_A_STRIDE / (time.perf_counter() - started), _MOST_GROWTH)
                self._stride = max(int((end - done) * growth), 1)
            if end < stop and report:
                report(to_host(tallies), Count.of(end // streams * pipeline.layout.chunk))
            done = end
        return to_host(tallies)

    def _advanced(
        self, window: Window, prepared: Any, tallies: list[Tally], steps: np.ndarray
    ) -> list[Tally]:
        if self._mesh is not None:
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *tallies)
            stacked = self._fetched(
                _compiled_on_mesh(self._mesh, self._pipeline, window, prepared, stacked, steps)
            )
            return [jax.tree.map(lambda leaf, part=part: leaf[part], stacked) for part in range(self._parts)]
        jitted = compiled_sweep.jitted_for(self._pipeline)
        advance = lambda tally, own: self._fetched(jitted(self._pipeline, window, prepared, tally, own))
        if self._pool is None:
            return list(map(advance, tallies, steps))
        return list(self._pool.map(with_callers_settings(advance), tallies, steps))

    def _fetched(self, tally: Tally) -> Tally:
        if tally.extremes.committed and tally.extremes.is_fully_addressable:
            sharding = tally.extremes.sharding
            self.placement = sharding.update(spec=jax.P()) if hasattr(sharding, "spec") else sharding
        return jax.tree.map(np.asarray, tally)


def rounded_plan(pipeline: Pipeline) -> Pipeline:
    """Rounded once, and not by JAX on every stride."""
    return Pipeline(**vars(pipeline) | rounded({"sampler": pipeline.sampler, "proposal": pipeline.proposal}))


def with_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread, since each has its own."""
    config: Any = jax.config
    x64, device = config.jax_enable_x64, config.jax_default_device

    def run(*args: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*args)

    return run


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
