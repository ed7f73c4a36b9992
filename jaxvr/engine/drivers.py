"""Running rounds until the goal is met: inside a trace, or from Python.

Both make the same draws and the same decisions. Python can also use threads, pass options to the
compiler, show progress and be interrupted.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.pytree import replace
from jaxvr.engine import devices
from jaxvr.engine.progress import ProgressBar, estimate_so_far
from jaxvr.engine.schedule import Schedule, floor_power_of_two
from jaxvr.engine.stopping import Goal, Round, conclude
from jaxvr.engine.sweep import Pipeline, Window, prepare, sweep
from jaxvr.moments.tally import Tally, combine, stack
from jaxvr.results import Count, Estimate, Status

# In the units of `Program.work`, of which a core does a few billion a second.
_WORK_FOR_A_THREAD = 10**6
_WORK_BETWEEN_UPDATES = 10**9
_WORK_OF_A_NORMAL = 10


@functools.partial(jax.jit, static_argnames=("schedule", "mesh"))
def run_traced(pipeline: Pipeline, goal: Goal, schedule: Schedule, mesh: Any) -> Estimate:
    def tally_of(start: Count, stop: Count, steps: int | None) -> Tally:
        window = Window(start, stop, start, stop)
        prepared = prepare(lax.stop_gradient(pipeline), window)
        return devices.sweep_on(mesh, steps, pipeline, window, prepared)

    start, stop = Count.of(0), Count.of(schedule.first)
    if goal.tolerance is None:
        steps = schedule.streams * -(-schedule.last // pipeline.chunk_size)
        return conclude(pipeline, goal, [tally_of(start, stop, steps)], stop).estimate
    pipeline, goal = _without_derivative((pipeline, goal))

    def advance(carry: tuple[Count, Round]) -> tuple[Count, Round]:
        start, previous = carry
        parts = [previous.estimate._record.tally, tally_of(start, previous.next_stop, None)]
        return previous.next_stop, conclude(pipeline, goal, parts, previous.next_stop)

    empty = Tally.empty(pipeline.design)
    blank = jax.eval_shape(conclude, pipeline, goal, [empty], stop)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank)
    estimate = replace(blank.estimate, _record=replace(blank.estimate._record, tally=empty))
    first = blank._replace(estimate=estimate, next_stop=stop)
    return lax.while_loop(lambda carry: carry[0] < carry[1].next_stop, advance, (start, first))[1].estimate


@jax.custom_jvp
def _without_derivative(tree: Any) -> Any:
    return tree


@_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A run that stops at rtol or atol cannot be differentiated, because its length is not known in "
        "advance. Give n alone, or use jaxvr.sensitivities, which takes a tolerance."
    )


_prepare = devices.tuned_jit(prepare, devices.FAST_TO_RUN)
_sweep = devices.tuned_jit(sweep, devices.FAST_TO_RUN, static_argnums=0)
_sweep_on = devices.tuned_jit(devices.sweep_on, devices.FAST_TO_RUN, static_argnums=(0, 1))
_conclude = devices.tuned_jit(conclude, devices.FAST_TO_COMPILE)
_join = devices.tuned_jit(lambda *parts: combine(stack(list(parts))), devices.FAST_TO_COMPILE)


class _PairwiseSum:
    """A total of many like tallies. Added one by one, each would be rounded the same way, and bias it."""

    def __init__(self) -> None:
        self._count = 0
        self._blocks: list[Tally] = []  # one for each binary digit 1 of the count

    def add(self, parts: list[Tally]) -> Tally:
        """Add the parts of one stride, and return the total."""
        block = functools.reduce(_join, parts)
        self._count += 1
        while len(self._blocks) >= self._count.bit_count():
            block = _join(self._blocks.pop(), block)
        self._blocks.append(block)
        return functools.reduce(_join, reversed(self._blocks))


def run_eagerly(pipeline: Pipeline, goal: Goal, schedule: Schedule, mesh: Any, progress: bool) -> Estimate:
    problem, design = pipeline.problem, pipeline.design
    calls_per_index = design.streams * design.calls_per_index
    work_per_call = _WORK_OF_A_NORMAL * (problem.space.dim + design.columns)
    work_per_index = calls_per_index * (work_per_call + sum(model.program.work for model in problem.models))
    has_threads = (
        problem.platform == "cpu" and mesh is None and schedule.last * work_per_index > _WORK_FOR_A_THREAD
    )
    threads = devices.core_count() if has_threads else 1

    def tallies_of(window: Window, prepared: Any, threads_used: int = threads) -> list[Tally]:
        if mesh is not None:
            return [_sweep_on(mesh, None, pipeline, window, prepared)]
        tasks = [
            functools.partial(_sweep, threads, pipeline, window, prepared, np.int32(part))
            for part in range(threads_used)
        ]
        return [tasks[0]()] if threads_used == 1 else devices.in_threads(tasks)

    def window_of(*ends: int) -> Window:
        return Window(*map(Count.of, ends))

    is_one_round = goal.tolerance is None and not progress
    stride = max(floor_power_of_two(_WORK_BETWEEN_UPDATES // work_per_index), pipeline.chunk_size)
    done, segment_stop, latest = 0, schedule.first, None
    so_far: list[Tally] = []
    strides = _PairwiseSum()
    with ProgressBar(progress, schedule.last * calls_per_index, goal.spent) as bar:
        try:
            while done < segment_stop:
                segment = (done, segment_stop)
                prepared = None
                if pipeline.sampler._needs_preparation:
                    prepared = _prepare(pipeline, window_of(*segment, *segment))
                if done == 0 and (threads > 1 or not is_one_round):
                    # An empty sweep compiles before the threads could each do so, and starts the tally.
                    empty = tallies_of(window_of(0, 0, 0, 0), prepared, 1)
                    so_far = [] if is_one_round else empty
                while done < segment_stop:
                    stop = min(done + stride, segment_stop) if progress else segment_stop
                    parts = tallies_of(window_of(done, stop, *segment), prepared)
                    parts = [strides.add(parts)] if progress else so_far + parts
                    latest, done = _conclude(pipeline, goal, parts, Count.of(stop)), stop
                    so_far = [latest.estimate._record.tally]
                    bar.show(latest, design.replicated)
                assert latest is not None
                segment_stop = done if goal.tolerance is None else int(latest.next_stop.value())
        except KeyboardInterrupt:
            if not progress or latest is None:
                raise
            estimate = estimate_so_far(latest)
            return replace(estimate, status=estimate.status | np.int32(Status.INTERRUPTED))
    assert latest is not None
    return latest.estimate
