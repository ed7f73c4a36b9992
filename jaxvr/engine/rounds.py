"""Running rounds until the goal is met. One loop serves a direct call and a traced one.

They make the same draws and the same decisions. A direct call compiles only the sweep, and does the rest
in NumPy. It can also use threads, pass options to the compiler, show progress and be interrupted.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, library_settings, repeat_while, stop_gradient, to_host
from jaxvr._support.pytree import is_traced, replace
from jaxvr.controls import Controls
from jaxvr.engine.batching import bounded, members_around, members_at_once
from jaxvr.engine.devices import on_each_device
from jaxvr.engine.model import Model
from jaxvr.engine.problem import Problem
from jaxvr.engine.progress import ProgressBar
from jaxvr.engine.schedule import Layout, Request, Schedule
from jaxvr.engine.stopping import Goal, Round, conclude, so_far
from jaxvr.engine.strides import Strides
from jaxvr.engine.sweep import Pipeline, Window, prepare, sweep_own_share
from jaxvr.moments.summary import Record
from jaxvr.moments.tails import Tail
from jaxvr.moments.tally import Design, Tally, combine, joined
from jaxvr.results import Count, Estimate, Plan, Status, flag, union
from jaxvr.tracing import compiled


class Run(NamedTuple):
    """All of a run that can be traced."""

    problem: Problem
    plan: Plan
    log_density: Model | None
    controls: Controls | None
    goal: Goal
    spent: Count  # calls made by pilots
    status: Array  # flags raised by a tuner

    @property
    def models(self) -> list[Model]:
        return self.problem.models + ([] if self.log_density is None else [self.log_density])

    def pipeline(self, design: Design, schedule: Schedule, request: Request) -> Pipeline:
        space, proposal = self.problem.space, self.plan.proposal
        sampler = self.plan.sampler._bind(space, 0 if proposal is None else proposal._extra)
        proposal = None if proposal is None else proposal._bind(space)
        has_callback = any(model.has_callback for model in self.models)
        layout = Layout.of(schedule, design, request, self.problem, has_callback)
        return Pipeline(self.problem, sampler, proposal, self.log_density, design, layout)

    def closer(self, pipeline: Pipeline, level: float) -> Callable[[Tally, Count], Round]:
        """The function that closes a round, from the tally so far and the length of its streams."""
        problem, design, proposal = self.problem, pipeline.design, pipeline.proposal
        xp = jnp if is_traced(problem.key_data) else np
        is_valid = stop_gradient(pipeline.sampler)._is_valid() & problem.is_valid(stop_gradient(proposal))
        status = self.status | union(xp.stack([model.status for model in self.models]))
        known = {
            "correction": problem.correction(self.controls),
            "status": status | flag(Status.BAD_PARAMETER, ~xp.asarray(is_valid)),
            "keys": xp.asarray(problem.key_data)[None],
            "is_weighted": ~xp.asarray(
                design.weighting == "none" if proposal is None else proposal._is_neutral()
            ),
            "outputs": problem.model.outputs,
            "level": level,
            "is_sequential": self.goal.tolerance is not None,
        }

        def close(tally: Tally, stop: Count) -> Round:
            calls = stop * (design.streams * design.calls_per_index) + self.spent
            return conclude(Record(tally, Tail.of(tally), calls, **known), self.goal, stop)

        return close


def run_rounds(run: Run, design: Design, schedule: Schedule, request: Request) -> Estimate:
    if not is_traced(run):
        with library_settings():
            return _direct(run, design, schedule, request)
    if request.progress:
        raise TypeError("progress=True cannot run under jit, vmap or grad. Call the estimator directly.")
    return _compiled(
        run, design, schedule, dataclasses.replace(request, n=0, tolerance=None), members_around(run)
    )


def _rounds(
    tally_of: Callable[..., Tally], close: Callable[..., Round], first: Round, empty: Tally | None
) -> Estimate:
    def advance(state: tuple[Tally | None, Round]) -> tuple[Tally | None, Round]:
        earlier, previous = state
        tally = tally_of(earlier, Window(previous.stop, previous.next_stop))
        return tally, close(tally, previous.next_stop)

    return repeat_while(lambda state: state[1].stop < state[1].next_stop, advance, (empty, first))[1].estimate


@contextlib.contextmanager
def stepping(
    run: Run, design: Design, schedule: Schedule, request: Request
) -> Iterator[tuple[Strides, Callable[[Tally, Count], Round]]]:
    """For a direct call: what tallies a window, and what closes a round."""
    run = Run(run.problem, to_host(run.plan), run.log_density, *to_host(run[3:]))
    pipeline = run.pipeline(design, schedule, request)
    with Strides(pipeline, request.mesh) as strides:
        yield strides, run.closer(pipeline, request.level)


def _direct(run: Run, design: Design, schedule: Schedule, request: Request) -> Estimate:
    calls, host = schedule.last * design.streams * design.calls_per_index, run.problem.model.host
    with (
        stepping(run, design, schedule, request) as (strides, close),
        ProgressBar(request.progress, calls, run.spent, design.replicated, host and host.source.bar) as bar,
    ):

        def tally_of(earlier: Tally | None, window: Window) -> Tally:
            total = lambda parts: joined(*parts) if earlier is None else joined(earlier, *parts)
            report = lambda parts, stop: bar.show(close(total(parts), stop))
            return total(strides.tallies(window, report if request.progress else None))

        length = max(schedule.first, schedule.opening)
        first = Round(None, Count.of(0), Count.of(length), None)  # type: ignore[arg-type]
        try:
            estimate = _rounds(tally_of, lambda tally, stop: bar.show(close(tally, stop)), first, None)
        except KeyboardInterrupt:
            if bar.latest is None:
                raise
            estimate = so_far(bar.latest.estimate, Status.INTERRUPTED)
    return estimate._on_device(strides.placement)


def _traced(run: Run, design: Design, schedule: Schedule, request: Request, members: int) -> Estimate:
    """Under a trace, it is not known until lowering whether the work was placed on the CPU instead."""

    def on(platform: str) -> Callable[[Run], Estimate]:
        problem = replace(run.problem, platform=platform)
        chunk, _, bins, *_ = Layout.of(schedule, design, request, problem, False)
        width = design.calls_per_index * max(problem.width, design.columns)
        most = (
            1
            if problem.has_callback
            else members_at_once(chunk * width + 2 * bins * design.columns, platform)
        )
        # A derivative runs all the members at once, so their chunks share the room that an accelerator has.
        shared = dataclasses.replace(request, chunk_size=min(chunk, members_at_once(members * width, "gpu")))

        def one(request: Request, run: Run) -> Estimate:
            return _one_run(
                run._replace(problem=replace(run.problem, platform=platform)), design, schedule, request
            )

        return bounded(functools.partial(one, request), most, functools.partial(one, shared))

    if run.problem.platform == "cpu" or request.mesh is not None:
        return on(run.problem.platform)(run)
    return lax.platform_dependent(run, cpu=on("cpu"), default=on(run.problem.platform))


_compiled = compiled(_traced, static_argnums=(1, 2, 3, 4))


@library_settings()
def _one_run(run: Run, design: Design, schedule: Schedule, request: Request) -> Estimate:
    is_fixed, mesh = run.goal.tolerance is None, request.mesh
    run = run if is_fixed else _without_derivative(run)
    pipeline = run.pipeline(design, schedule, request)
    steps = design.streams * -(-schedule.last // pipeline.layout.chunk) if is_fixed else None
    if steps == 1 and mesh is None and not design.replicated:
        pipeline = replace(pipeline, layout=pipeline.layout._replace(is_one_chunk=True))

    def swept(window: Window) -> Tally:
        args = (pipeline, window, prepare(lax.stop_gradient(pipeline), window))
        if mesh is None:
            return sweep_own_share((), steps, *args)
        return combine(
            on_each_device(mesh, functools.partial(sweep_own_share, mesh.axis_names, steps), *args)
        )

    close, window = run.closer(pipeline, request.level), Window(Count.of(0), Count.of(schedule.first))
    if is_fixed:
        return close(swept(window), window.stop).estimate
    empty = jax.tree.map(jnp.asarray, pipeline.empty().settled())
    blank = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(close, empty, window.stop)
    )
    tally_of = lambda earlier, window: joined(earlier, swept(window))
    return _rounds(tally_of, close, blank._replace(next_stop=window.stop), empty)


@jax.custom_jvp
def _without_derivative(tree: Any) -> Any:
    return tree


@_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A run that stops at rtol or atol cannot be differentiated, because its length is not known in "
        "advance. Give n alone, or use jaxvr.sensitivities, which takes a tolerance."
    )
