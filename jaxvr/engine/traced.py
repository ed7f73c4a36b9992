"""Driving the rounds of a run by `lax`, under `jit`, `vmap` or `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import library_settings, repeat_while
from jaxvr._support.pytree import replace
from jaxvr.engine.batching import bounded, members_around, members_at_once
from jaxvr.engine.devices import on_each_device
from jaxvr.engine.replay import replayable
from jaxvr.engine.rounds import Round, Run
from jaxvr.moments.tails import binning
from jaxvr.moments.tally import Tally, combine, joined, stacked
from jaxvr.results import Count, Estimate
from jaxvr.tracing import compiled


def run_traced(run: Run) -> Estimate:
    return _compiled(run, members_around(run))


def _on_its_platform(run: Run, members: int) -> Estimate:
    """It is not known until lowering whether the work was placed on the CPU instead of an accelerator."""
    platform = run.problem.platform
    if platform == "cpu" or run.mesh is not None:
        estimate = _bounded(run, platform, members)(run)
    else:
        on_cpu, elsewhere = _bounded(run, "cpu", members), _bounded(run, platform, members)
        estimate = lax.platform_dependent(run, cpu=on_cpu, default=elsewhere)
    # A loop over a `vmap`'s members would take a kernel to copy each of these.
    sweep = run.sweep()
    calls = run.calls(sweep.stop) if run.tolerance is None else estimate._calls
    record = replace(estimate._record, calls=calls, **run.givens(sweep))
    return replace(estimate, _calls=calls, _record=record)


_compiled = compiled(_on_its_platform, static_argnums=(1,))


def _bounded(like: Run, platform: str, members: int) -> Callable[[Run], Estimate]:
    """`_rounds` with the chunks that suit a platform, and with bounded memory under `vmap`."""
    placed = lambda run: replace(run, problem=replace(run.problem, platform=platform))
    design, size = like.design, placed(like).size()
    width = design.calls_per_index * max(like.problem.width, design.columns)
    peaks = 2 * binning(design, like.first, like.last)[0] * design.columns
    most = 1 if like.problem.has_callback else members_at_once(size * width + peaks, platform)
    # A derivative runs all the members at once, so their chunks share the room that an accelerator has.
    shared = min(size, members_at_once(members * width, "gpu"))
    differentiated = lambda run: _rounds(replace(placed(run), chunk_size=shared))
    return bounded(lambda run: _rounds(placed(run)), most, differentiated)


@library_settings()
def _rounds(run: Run) -> Estimate:
    run = run if run.tolerance is None else _without_derivative(run)
    first, mesh = run.sweep(), run.mesh
    close, empty = run.closer(first), Tally.empty(run.design, first.bins)
    devices, axes = (1, ()) if mesh is None else (mesh.size, mesh.axis_names)
    add = functools.partial(replayable, axes, -(-run.design.streams * -(-run.last // first.size) // devices))

    def swept(start: Count, stop: Count) -> Tally:
        sweep = replace(first, start=start, stop=stop)
        sweep, (begin, end) = replace(sweep, prepared=lax.stop_gradient(sweep).prepare()), sweep.numbers()
        ranges = jnp.array([(begin + device, end, devices) for device in range(devices)], np.int32)
        if mesh is None:
            return add(sweep, empty, ranges[0])
        return combine(on_each_device(mesh, add, sweep, stacked([empty] * devices), ranges))

    if run.tolerance is None:
        return close(swept(first.start, first.stop), first.stop).estimate

    def advance(state: tuple[Tally, Round]) -> tuple[Tally, Round]:
        earlier, (_, start, stop, _) = state
        tally = joined(earlier, swept(start, stop))
        return tally, close(tally, stop)

    nothing = jax.tree.map(jnp.asarray, empty.settled())
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(close, nothing, first.stop))
    is_running = lambda state: state[1].length < state[1].next_length
    return repeat_while(is_running, advance, (nothing, blank._replace(next_length=first.stop)))[1].estimate


@jax.custom_jvp
def _without_derivative(tree: Any) -> Any:
    return tree


@_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A run that stops at rtol or atol cannot be differentiated, because its length is not known in "
        "advance. Give n alone, or use jaxvr.sensitivities, which takes a tolerance."
    )
