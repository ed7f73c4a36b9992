"""`estimate`, and the entry to the engine that the tuners share with it."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jax import Array

from jaxvr._support.checks import describe
from jaxvr._support.pytree import is_traced, replace
from jaxvr._support.threefry import for_purpose
from jaxvr.controls import Controls
from jaxvr.engine.drivers import run_eagerly, run_traced
from jaxvr.engine.model import Model, trace_model
from jaxvr.engine.problem import Problem
from jaxvr.engine.schedule import Request, Schedule
from jaxvr.engine.stopping import Goal
from jaxvr.engine.sweep import Pipeline
from jaxvr.moments.tally import Design
from jaxvr.proposals import Proposal, SelfNormalized
from jaxvr.results import Count, Estimate, Plan
from jaxvr.samplers import IID, Sampler

PLAIN = IID()


def estimate(
    key: Array,
    f: Callable[..., Any],
    inputs: Any,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    sampler: Sampler = PLAIN,
    proposal: Proposal | None = None,
    controls: Controls | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    level: float = 0.95,
    mesh: Any = None,
    plan: Plan | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Estimate:
    """The mean of `f(x, *args)` over draws `x` of `inputs`, with a confidence interval.

    Args:
        key: A JAX PRNG key. The result depends on it alone, not on chunks, threads or devices.
        f: One draw of the model. It returns a number, an array or a pytree; booleans count as 0 and 1.
        inputs: A size or shape, for standard normals; a distribution; or a pytree of these.
        n: Model calls, at most 2⁴⁰. With a tolerance it is the cap, 2²⁷ by default.
        args: Further arguments of `f`. They are traced, so new values compile nothing.
        sampler: Places the points.
        proposal: Changes the measure, for importance sampling.
        controls: Quantities of known mean.
        rtol, atol: Stop once every output's half-width is within `rtol·|value|` or within `atol`.
        level: The probability that the interval holds the true mean.
        mesh: A `jax.sharding.Mesh`, whose devices share the draws.
        plan: An earlier result's `.plan`, in place of `sampler` and `proposal`.
        chunk_size: Draws evaluated at once, rounded down to a power of two. Lower it to save memory.
        progress: Show a bar, and let Ctrl-C return the estimate so far. Not under `jit`.

    >>> import jax, jaxvr
    >>> result = jaxvr.estimate(jax.random.key(0), lambda z: z[0] ** 2, 1, 100_000)
    >>> bool(abs(result.value - 1) < 4 * result.stderr)
    True
    """
    request = Request.of(n, rtol, atol, level, mesh, chunk_size, progress)
    problem = Problem.of(key, f, inputs, args, controls, mesh)
    sampler, proposal = chosen_methods(sampler, proposal, plan)
    log_density = None
    if isinstance(proposal, SelfNormalized):
        log_density, proposal = trace_model("log_density", proposal.log_density, problem.space, args), None
    return run(problem, request, sampler, proposal, controls, log_density=log_density)._warn()


def chosen_methods(sampler: Any, proposal: Any, plan: Any) -> tuple[Sampler, Proposal | None]:
    if plan is not None:
        if not isinstance(plan, Plan):
            raise TypeError(f"plan must be the .plan of an earlier result, not {describe(plan)}.")
        if not isinstance(sampler, IID) or proposal is not None:
            raise ValueError("plan holds a sampler and a proposal, so give either it or them.")
        sampler, proposal = plan.sampler, plan.proposal
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be a sampler such as jaxvr.Sobol(), not {describe(sampler)}.")
    if proposal is not None and not isinstance(proposal, Proposal):
        hint = " Pass its .proposal." if hasattr(proposal, "proposal") else ""
        raise TypeError(
            f"proposal must be a proposal such as jaxvr.Shift(delta), not {describe(proposal)}.{hint}"
        )
    return sampler, proposal


def run(
    problem: Problem,
    request: Request,
    sampler: Sampler,
    proposal: Proposal | None,
    controls: Controls | None,
    *,
    log_density: Model | None = None,
    spent: Count | int = 0,
    status: Any = 0,
) -> Estimate:
    """Estimate with checked arguments. `spent` and `status` are the calls and flags of a tuner's pilot."""
    spent = Count.of(spent) if isinstance(spent, int) else spent
    weighting: Literal["none", "ratio", "self"] = "none" if proposal is None else "ratio"
    if log_density is not None:
        weighting = "self"

    def run_once(
        problem: Problem, request: Request, controls: Controls | None, spent: Count, name: str
    ) -> tuple[Estimate, int]:
        is_fitted = controls is not None and controls.coefficients is None
        schedule = Schedule.of(request, sampler, problem.control_count * is_fitted, name)
        counts = (problem.model.outputs.size, problem.control_count)
        design = Design(*counts, weighting, sampler._replicated, schedule.streams, sampler._calls_per_index)
        width = max(problem.space.dim, 2 * design.columns, *(model.program.width for model in problem.models))
        chunk_size = schedule.chunk_size(request.chunk_size, width, problem.platform)
        pipeline = Pipeline(
            problem, sampler, proposal, log_density, design, chunk_size, schedule.group_size()
        )
        flags = np.int32(status) if isinstance(status, int) else status
        # The function is already traced, and must not key the compiled program.
        known = None if controls is None else replace(controls, fn=None, pilot=0)
        goal = Goal(known, request.tolerance, Count.of(schedule.last), spent, flags, request.level)
        calls = schedule.last * schedule.streams * sampler._calls_per_index
        if not is_traced((pipeline, goal)):
            return run_eagerly(pipeline, goal, schedule, request), calls
        if request.progress:
            raise TypeError("progress=True cannot run under jit, vmap or grad. Call the estimator directly.")
        return run_traced(pipeline, goal, schedule, request.mesh), calls

    if controls is not None and controls.pilot:
        pilot_problem = replace(problem, words=for_purpose(problem.words, "control pilot"))
        pilot_request = dataclasses.replace(request, n=controls.pilot, tolerance=None, progress=False)
        pilot, pilot_calls = run_once(pilot_problem, pilot_request, controls, Count.of(0), "pilot")
        assert pilot.diagnostics.controls is not None
        controls = replace(controls, coefficients=pilot.diagnostics.controls.coefficients)
        spent += Count.of(pilot_calls)
    return run_once(problem, request, controls, spent, "n")[0]
