"""`auto_estimate`: Sobol points, with a rotation and a shift learnt from the model."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.arrays import float_dtype
from jaxvr._support.pytree import is_traced, replace
from jaxvr.controls import Controls
from jaxvr.engine import compiling, devices
from jaxvr.engine.problem import Problem
from jaxvr.engine.run import run
from jaxvr.engine.schedule import Request, floor_power_of_two
from jaxvr.proposals import Shift
from jaxvr.results import Count, Estimate, Plan, Status, flag
from jaxvr.samplers import LatinHypercube, Sobol
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION
from jaxvr.tuning.directions import learn_rotation, rotation_rank
from jaxvr.tuning.search import Budget, search_shift
from jaxvr.tuning.stage import is_differentiable
from jaxvr.tuning.trial import SCRAMBLES, relative_variances

_LEAST_FOR_A_PILOT = 8192
# The candidates: whether each rotates and shifts, and the handicap of the less simple.
_ROTATES, _SHIFTS, _HANDICAPS = (False, True, True, False), (0, 0, 1, 1), (1.0, 1.1, 1.3, 1.6)
_LEAST_HITS_BEHIND = 10


class PilotSize(NamedTuple):
    draws: int  # in a stage of the search, which adds a quarter as many gradients
    stages: int
    trial: int  # points in a scramble

    @staticmethod
    def of(n: int, dim: int) -> "PilotSize":
        """A model that nothing helps loses these calls: at most a sixth, and an eighth of a long run."""
        trial = min(floor_power_of_two(n // 512), 256 if dim <= 512 else 64)
        for_search = max(n // 8, min(n // 6, 8192)) - len(_ROTATES) * SCRAMBLES * trial
        draws = min(floor_power_of_two(for_search // 12), 512)
        return PilotSize(draws, min(for_search // (draws + draws // 4), 40), trial)

    @property
    def most_calls(self) -> int:
        return self.stages * (self.draws + self.draws // 4) + len(_ROTATES) * SCRAMBLES * self.trial


def auto_estimate(
    key: Array,
    f: Callable[..., Any],
    inputs: Any,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    controls: Controls | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    level: float = 0.95,
    mesh: Any = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Estimate:
    """The mean of `f(x, *args)`, by the fastest method that a short pilot can find.

    The pilot learns an importance shift, and a rotation that puts the directions of the model's gradients
    on the first Sobol coordinates. It tries them, and keeps only what helps. The estimate comes from fresh
    scrambled Sobol points, so it is unbiased. `result.plan` holds the choice, and
    `estimate(..., plan=result.plan)` reuses it.

    The arguments are those of `estimate`. `n` includes the pilot, which takes at most a sixth of it; below
    8,192 calls there is none. For a rare event with several regions, use `probability`.

    >>> import jax, jax.numpy as jnp, jaxvr
    >>> jaxvr.auto_estimate(jax.random.key(0), lambda z: jnp.exp(z.sum() / 10), 50, rtol=1e-4).value.round(3)
    Array(1.284..., dtype=float32)
    """
    request = Request.of(n, rtol, atol, level, mesh, chunk_size, progress)
    problem = Problem.of(key, f, inputs, args, controls, mesh)
    budget = request.n - (0 if controls is None else controls.pilot)
    if budget < 2:
        raise ValueError(f"n includes the controls' pilot, so it must be larger; got {request.n:,}.")
    spent = Count.of(0)
    status: Array | int = 0
    if problem.space.dim > MAX_SOBOL_DIMENSION:
        plan = Plan(LatinHypercube(), None)
    elif budget < _LEAST_FOR_A_PILOT:
        plan = Plan(Sobol(), None)
    else:
        size = PilotSize.of(budget, problem.space.dim)
        budget -= size.most_calls
        arguments = (size, problem, np.float32(budget))
        pilot = lambda: _pilot(*arguments)
        is_direct = mesh is None and not is_traced((problem, controls, request.tolerance))
        if is_direct and compiling.is_new((problem.model.program, size)):
            _pilot.tuned.lower(*arguments)  # first and alone, since tracing holds the interpreter's lock
            rehearsal = lambda: _rehearse(problem, dataclasses.replace(request, n=budget), controls)
            plan, spent, status = devices.in_threads([pilot, rehearsal])[0]
        else:
            plan, spent, status = pilot()
    request = dataclasses.replace(request, n=budget)
    result = run(problem, request, plan.sampler, plan.proposal, controls, spent=spent, status=status)
    return replace(result, plan=plan)._warn()


def _rehearse(problem: Problem, request: Request, controls: Controls | None) -> Any:
    """Compile the main run while the pilot compiles. Only the shapes of the plan matter."""
    dim, dtype = problem.space.dim, float_dtype()
    sampler = replace(Sobol(), rotation=np.zeros((dim, rotation_rank(dim)), dtype))
    proposal = replace(
        Shift(0.0), delta=jax.tree.map(lambda leaf: np.zeros(leaf.shape, dtype), problem.space.example())
    )
    return run(problem, dataclasses.replace(request, is_rehearsal=True), sampler, proposal, controls)


def _choose_plan(size: PilotSize, problem: Problem, calls: Array) -> tuple[Plan, Count, Array]:
    problem = lax.stop_gradient(problem)  # derivatives hold the plan fixed
    budget = Budget(size.draws, size.draws // 4 * is_differentiable(problem, problem.model), size.stages)
    found = search_shift(problem, None, budget, _gradient_steps, "auto")
    shift = jnp.where(found.misses_a_region | found.is_lost, 0, found.shift)
    rotation = learn_rotation(found.gradients, shift, found.trend)

    shifts, rotates = jnp.outer(jnp.array(_SHIFTS, shift.dtype), shift), jnp.array(_ROTATES)
    best = jnp.argmin(
        relative_variances(problem, rotation, rotates, shifts, size.trial) * jnp.array(_HANDICAPS)
    )
    rotation = jnp.where(rotates[best], rotation, jnp.eye(len(rotation), rotation.shape[1]))

    # With no shift the other region is covered, provided that plain draws reach it often enough.
    is_unreached = found.misses_a_region & (calls * jnp.exp(found.log_chance_behind) < _LEAST_HITS_BEHIND)
    status = flag(Status.MISSED_REGION, is_unreached) | flag(Status.NON_FINITE, found.non_finite > 0)
    spent = found.stage * budget.calls_per_stage + len(shifts) * SCRAMBLES * size.trial
    return Plan(Sobol(rotation), Shift(problem.space.unflatten(shifts[best]))), Count.of(spent), status


_pilot = compiling.TunedJit(_choose_plan, compiling.FOR_PILOTS, static_argnums=0)


def _gradient_steps(objective: Callable[[Array], Array], start: Array) -> Array:
    """Steps for a curvature near 2, shortened where they overshoot. They compile far faster than L-BFGS."""

    def step(_: Any, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        best, least, slope, rate = carry
        trial = best - rate * slope
        value, gradient = jax.value_and_grad(objective)(trial)
        pick = lambda if_lower, otherwise: jnp.where(value < least, if_lower, otherwise)
        return pick(trial, best), pick(value, least), pick(gradient, slope), pick(rate, rate / 3)

    scalar = lambda value: jnp.asarray(value, start.dtype)
    return lax.fori_loop(0, 10, step, (start, scalar(jnp.inf), jnp.zeros_like(start), scalar(0.55)))[0]
