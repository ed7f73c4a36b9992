"""Running rounds until the goal is met: inside a trace, or from Python.

Both make the same draws and the same decisions. Python can also use threads, pass options to the
compiler, show progress and be interrupted.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.pytree import replace
from jaxvr.engine import compiling, devices
from jaxvr.engine.progress import ProgressBar, estimate_so_far
from jaxvr.engine.schedule import Request, Schedule, floor_power_of_two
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


_prepare = compiling.TunedJit(prepare, compiling.FAST_TO_RUN)
_sweep = compiling.TunedJit(sweep, compiling.FAST_TO_RUN, static_argnums=0)
_sweep_on = compiling.TunedJit(devices.sweep_on, compiling.FAST_TO_RUN, static_argnums=(0, 1))
_conclude = compiling.TunedJit(conclude, compiling.FAST_TO_COMPILE)
_join = compiling.TunedJit(lambda *parts: combine(stack(list(parts))), compiling.FAST_TO_COMPILE)


class _PairwiseSum:
    """A total of many like tallies. Added one by one, each would be rounded the same way, and bias it."""

    def __init__(self) -> None:
        self._count = 0
        self._blocks: list[Tally] = []  # one for each binary digit 1 of the count

    def add(self, parts: list[Tally]) -> Tally:
        """Add the parts of one stride, and return the total."""
        block = functools.reduce(_join.tuned, parts)
        self._count += 1
        while len(self._blocks) >= self._count.bit_count():
            block = _join.tuned(self._blocks.pop(), block)
        self._blocks.append(block)
        return functools.reduce(_join.tuned, reversed(self._blocks))


class _Sweeper:
    """Tallies the windows of a direct call: in one part on a mesh, or in a part for each thread."""

    def __init__(self, pipeline: Pipeline, schedule: Schedule, mesh: Any) -> None:
        problem, design = pipeline.problem, pipeline.design
        self.calls_per_index = design.streams * design.calls_per_index
        work = _WORK_OF_A_NORMAL * (problem.space.dim + design.columns)
        self.work_per_index = self.calls_per_index * (work + sum(m.program.work for m in problem.models))
        is_long = schedule.last * self.work_per_index > _WORK_FOR_A_THREAD
        self.parts = devices.core_count() if is_long and problem.platform == "cpu" and mesh is None else 1
        self._pipeline, self._mesh = pipeline, mesh

    def prepared(self, start: int, stop: int) -> Any:
        if self._pipeline.sampler._needs_preparation:
            return _prepare.tuned(self._pipeline, _window(start, stop, start, stop))
        return None

    def tallies(self, window: Window, prepared: Any) -> list[Tally]:
        if self._mesh is not None:
            return [_sweep_on.tuned(self._mesh, None, self._pipeline, window, prepared)]
        sweep_part = functools.partial(_sweep.tuned, self.parts, self._pipeline, window, prepared)
        tasks = [functools.partial(sweep_part, np.int32(part)) for part in range(self.parts)]
        return [tasks[0]()] if self.parts == 1 else devices.in_threads(tasks)

    def empty(self, prepared: Any) -> Tally:
        """A tally of no draws, on the devices where the others will be."""
        nothing = _window(0, 0, 0, 0)
        if self._mesh is not None:
            return self.tallies(nothing, prepared)[0]
        return _sweep.tuned(self.parts, self._pipeline, nothing, prepared, np.int32(0))

    def rehearse(self, goal: Goal, progress: bool) -> Estimate:
        """Make no draws, but compile both programs at once, and before each thread could do so."""
        pipeline = self._pipeline
        parts = [Tally.empty(pipeline.design)] * (
            1 if progress else self.parts + (goal.tolerance is not None)
        )
        tasks: list[Callable[[], Any]] = [
            lambda: self.empty(self.prepared(0, 0)),
            lambda: _conclude.tuned(pipeline, goal, parts, Count.of(0)).estimate,
        ]
        return devices.in_threads(tasks)[1]


def _window(*ends: int) -> Window:
    return Window(*map(Count.of, ends))


def run_eagerly(pipeline: Pipeline, goal: Goal, schedule: Schedule, request: Request) -> Estimate:
    sweeper, progress = _Sweeper(pipeline, schedule, request.mesh), request.progress
    is_new = compiling.is_new((jax.tree.structure((pipeline, goal)), sweeper.parts))
    if request.is_rehearsal:
        return sweeper.rehearse(goal, progress)
    if is_new and request.mesh is None:
        sweeper.rehearse(goal, progress)

    stride = max(floor_power_of_two(_WORK_BETWEEN_UPDATES // sweeper.work_per_index), pipeline.chunk_size)
    done, segment_stop, latest = 0, schedule.first, None
    strides = _PairwiseSum()
    with ProgressBar(progress, schedule.last * sweeper.calls_per_index, goal.spent) as bar:
        try:
            while done < segment_stop:
                segment = (done, segment_stop)
                prepared = sweeper.prepared(*segment)
                while done < segment_stop:
                    stop = min(done + stride, segment_stop) if progress else segment_stop
                    parts = sweeper.tallies(_window(done, stop, *segment), prepared)
                    if progress:
                        parts = [strides.add(parts)]
                    elif goal.tolerance is not None:  # an empty start lets all rounds share one program
                        parts.insert(0, latest.estimate._record.tally if latest else sweeper.empty(prepared))
                    latest, done = _conclude.tuned(pipeline, goal, parts, Count.of(stop)), stop
                    bar.show(latest, pipeline.design.replicated)
                assert latest is not None
                segment_stop = done if goal.tolerance is None else int(latest.next_stop.value())
        except KeyboardInterrupt:
            if not progress or latest is None:
                raise
            estimate = estimate_so_far(latest)
            return replace(estimate, status=estimate.status | np.int32(Status.INTERRUPTED))
    assert latest is not None
    return latest.estimate
