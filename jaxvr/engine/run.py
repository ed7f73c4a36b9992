"""`run`: the way into the engine for every estimator, once it has a problem and a plan."""

import contextlib
import dataclasses

from jaxvr._support.arrays import library_settings
from jaxvr._support.pytree import is_traced, replace
from jaxvr._support.threefry import for_purpose
from jaxvr.controls import Controls
from jaxvr.engine.devices import placement
from jaxvr.engine.driver import Driver
from jaxvr.engine.problem import Problem
from jaxvr.engine.progress import ProgressBar, so_far
from jaxvr.engine.rounds import NO_PILOT, Piloted, Run
from jaxvr.engine.schedule import Request, lengths
from jaxvr.engine.soundness import with_checked_derivative
from jaxvr.engine.traced import run_traced
from jaxvr.results import Count, Estimate, Plan, Status


def run(
    problem: Problem,
    request: Request,
    plan: Plan,
    controls: Controls | None = None,
    piloted: Piloted = NO_PILOT,
) -> Estimate:
    """Estimate with checked arguments."""
    for_controls = 0
    if controls is not None and controls.pilot:
        pilot_problem = replace(problem, key_data=for_purpose(problem.key_data, "control pilot"))
        pilot_request = dataclasses.replace(request, n=controls.pilot, tolerance=None, progress=False)
        streams, _, length = lengths(pilot_request, plan.sampler, problem.control_count, name="pilot")
        fit = run(pilot_problem, pilot_request, plan, replace(controls, pilot=0)).diagnostics.controls
        assert fit is not None
        controls = replace(controls, coefficients=fit.coefficients)
        for_controls = length * streams * plan.sampler._calls_per_index
    whole = Run.of(problem, request, plan, controls, piloted)
    whole = replace(whole, spent=whole.spent + Count.of(for_controls))
    if not is_traced(whole):
        result = _run_directly(whole, request.progress)
    elif request.progress:
        raise TypeError("progress=True cannot run under jit, vmap or grad. Call the estimator directly.")
    else:
        result = run_traced(with_checked_derivative(whole))
    if problem.space.taken is None:
        return result
    draws = {"draws_taken_over": problem.space.taken, "draws_left_out": problem.space.left_out}
    return replace(result, diagnostics=replace(result.diagnostics, **draws))


@library_settings()
def _run_directly(run: Run, shows_progress: bool) -> Estimate:
    with Driver(run) as driver, ProgressBar(run) if shows_progress else contextlib.nullcontext() as bar:
        try:
            length, next_length = 0, int(run.first_length().value())
            while length < next_length:
                latest = driver.extend(next_length, None if bar is None else bar.show)
                length, next_length = next_length, int(latest.next_length.value())
                if bar is not None:
                    bar.show(latest)
            estimate = latest.estimate
        except KeyboardInterrupt:
            if bar is None or bar.latest is None:
                raise
            estimate = so_far(bar.latest.estimate, Status.INTERRUPTED)
    where = placement(run.problem, run.mesh)
    return estimate._on_device(where if where is not None and where.is_fully_addressable else None)
