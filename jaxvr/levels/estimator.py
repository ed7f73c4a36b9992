"""`multilevel`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, flattened, library_settings, namespace, rounded, to_host
from jaxvr._support.checks import check_count, describe
from jaxvr._support.linalg import safe_divide
from jaxvr._support.pytree import is_traced, replace
from jaxvr._support.threefry import for_purpose
from jaxvr.engine.external import takes_external
from jaxvr.engine.problem import Problem
from jaxvr.engine.progress import new_bar
from jaxvr.engine.run import run
from jaxvr.engine.schedule import MAX_REPLICATED_CALLS, Request, floor_power_of_two
from jaxvr.inputs import as_space
from jaxvr.levels.allocation import STREAMS, Ladder, allocate, calls_of, request_for
from jaxvr.levels.fidelities import Fidelities
from jaxvr.levels.leading import learnt
from jaxvr.levels.limit import LEAST_LEVELS, Limit, Measured, limit_of
from jaxvr.levels.refinement import Refinement
from jaxvr.levels.result import LevelPlan, Levels, Multilevel, Rates
from jaxvr.results import Count, Diagnostics, Estimate, Plan, union
from jaxvr.results.errors import Errors
from jaxvr.samplers import Sobol

_LEAST_FOR_A_PILOT = 2**15


@takes_external
def multilevel(
    key: Array,
    f: Callable[..., Any] | Sequence[Any],
    inputs: Any,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    rtol: float | None = None,
    atol: float | None = None,
    level: float = 0.95,
    mesh: Any = None,
    costs: Sequence[float] | None = None,
    max_levels: int | None = None,
    draws: Sequence[int] | None = None,
    plan: Plan | None = None,
    progress: bool = False,
) -> Multilevel:
    """The mean of a time-stepped model as its steps shrink to nothing, or of the last in a list of models.

    It chooses the levels and the draws on each. The interval includes an estimate of the remaining bias.

    Each level compiles a program. Where the levels' means fall at an order of ½, 1 or 2, the value may be
    extrapolated by Richardson's rule. For a list, a pilot calls each model 512 times, or 32 if any is
    `External`.

    Args:
        f: A model that reads its number of steps from the first axis of its normals. Or a list of models on
            the same inputs, from the cheapest to the one wanted; those that do not pay are left out.
        inputs: Each shape in it is of the coarsest draw, and its first axis is doubled at each level. A
            distribution is not refined.
        n: The cap on model calls, of any level. A difference takes two.
        costs: Of one call of each model in a list. By default a JAX model's operations are counted, and an
            `External` model is taken to cost ten times the one before.
        max_levels: By default, as many as Sobol's 21,201 coordinates allow.
        draws: The draws on each level, which fixes the levels too. Each is rounded down to a power of two.
        plan: An earlier result's `.plan`. With it or with `draws`, this works under `jit`, `vmap` and `grad`.
        key, args, rtol, atol, level, mesh, progress: As for `estimate`.

    >>> def growth(z):  # Euler's steps of dX = X dt + X dW / 2
    ...     return jnp.prod(1 + 1 / len(z) + z / (2 * len(z) ** 0.5))
    >>> round(float(multilevel(jax.random.key(0), growth, 2, atol=0.002)), 2)
    2.72
    """
    if plan is not None and not isinstance(plan, LevelPlan):
        raise TypeError(f"plan must be the .plan of an earlier result of multilevel, not {describe(plan)}.")
    is_fixed = draws is not None or plan is not None
    if is_fixed and any(value is not None for value in (n, rtol, atol)):
        raise ValueError("draws and plan fix the run, so give either them, or n and a tolerance.")
    request = Request.of(2 if is_fixed else n, rtol, atol, level, mesh, None, progress)
    ladder = _ladder(key, f, inputs, args, mesh, costs, max_levels, plan)
    with library_settings():
        if is_fixed:
            return _as_planned(ladder, request, _planned(ladder, plan, draws))._warn()
        if is_traced((ladder.problem(0), request.tolerance)):
            raise TypeError(
                "multilevel chooses its levels in Python. Under jit, vmap or grad, fix them: pass draws=, or "
                "the plan= of a direct call."
            )
        return _adaptively(ladder, request)._warn()


def _ladder(
    key: Array, f: Any, inputs: Any, args: Any, mesh: Any, costs: Any, most: Any, plan: Any
) -> Ladder:
    space = as_space(inputs)
    if not isinstance(f, list | tuple):
        if costs is not None:
            raise ValueError("costs is for a list of models. One model's cost is its number of steps.")
        ladder = Refinement(lambda f, space: Problem.of(key, f, space, args, mesh=mesh, order=1), f, space)
        if ladder.count < LEAST_LEVELS:
            raise ValueError(f"inputs must be coarser: {space.dim:,} numbers leave no room to refine them.")
        if most is not None:
            ladder.count = min(ladder.count, check_count("max_levels", most, LEAST_LEVELS))
        return ladder
    if not f:
        raise ValueError("f must hold at least one model.")
    models = {f"f[{place}]": model for place, model in enumerate(f)}
    fidelities = Fidelities(*Problem.of_several(key, models, space, args, mesh, order=1), costs)
    if plan is not None:
        if plan.kept is None or len(plan.slopes) != len(f):
            raise ValueError(f"plan was not made for a list of {len(f)} models.")
        fidelities.kept, fidelities.slopes = plan.kept, plan.slopes
    return fidelities


def _planned(ladder: Ladder, plan: Any, draws: Any) -> LevelPlan:
    plan = plan or _plan(ladder, None, ())
    if draws is not None:
        counts = (check_count("draws", count, 2 * STREAMS, MAX_REPLICATED_CALLS) for count in np.ravel(draws))
        plan = replace(plan, draws=tuple(map(floor_power_of_two, counts)))
    least = LEAST_LEVELS if ladder.has_limit else ladder.count
    if not least <= len(plan.draws) <= ladder.count:
        span = f"{least} to {ladder.count}" if least < ladder.count else least
        raise ValueError(f"draws must have an entry for each of {span} levels, but has {len(plan.draws)}.")
    return plan


def _plan(ladder: Ladder, proposal: Any, draws: Sequence[int]) -> LevelPlan:
    slopes, kept = (ladder.slopes, ladder.kept) if isinstance(ladder, Fidelities) else (None, None)
    return LevelPlan(Sobol(), proposal, slopes, kept, tuple(draws))


def _posed(ladder: Ladder, proposal: Any, level: int) -> tuple[Problem, Plan]:
    problem = ladder.problem(level)
    problem = replace(problem, key_data=for_purpose(problem.key_data, f"level {level}"))
    return problem, Plan(Sobol(), proposal and proposal.for_level(level))


def _as_planned(ladder: Ladder, request: Request, plan: LevelPlan) -> Multilevel:
    results = []
    for level, count in enumerate(plan.draws):
        problem, own = _posed(ladder, plan.proposal, level)
        results.append(run(problem, request_for(problem, request, count), own))
    results = results if is_traced(results) else to_host(results)
    epsilon = results[0]._record.outputs.epsilon
    limit = limit_of(list(map(Measured.of, results)), ladder.has_limit, request.level, epsilon)
    return _result(ladder, results, limit, plan, 0)


def _adaptively(ladder: Ladder, request: Request) -> Multilevel:
    spent, proposal = ladder.choose() if isinstance(ladder, Fidelities) else 0, None
    if request.n >= _LEAST_FOR_A_PILOT and not (cheapest := ladder.problem(0)).is_hosted:
        proposal, calls = learnt(cheapest)
        spent += calls

    def result(results: list[Estimate], limit: Limit) -> Multilevel:
        return _result(
            ladder, results, limit, _plan(ladder, proposal, [int(own.n) for own in results]), spent
        )

    def show(bar: Any, results: list[Estimate], limit: Limit) -> None:
        so_far = result(results, limit)
        bar.set_postfix_str(f"{len(results)} levels, {' '.join(repr(so_far).split())}", refresh=False)
        bar.update(int(so_far.n) - bar.n)

    with new_bar(unit=" calls") if request.progress else contextlib.nullcontext() as bar:
        rest = dataclasses.replace(request, n=request.n - spent)
        return result(
            *allocate(
                ladder,
                lambda level: _posed(ladder, proposal, level),
                rest,
                None if bar is None else functools.partial(show, bar),
            )
        )


def _result(ladder: Ladder, results: list[Estimate], limit: Limit, plan: LevelPlan, spent: int) -> Multilevel:
    xp, shaped, numbers = namespace(limit), results[0]._record.outputs.unflatten, range(len(results))
    table = Measured(*map(xp.stack, zip(*map(Measured.of, results), strict=True)))
    by_level = lambda rows: jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), shaped(rows.T))
    costs = np.array([ladder.cost(number) for number in numbers]) * plan.draws
    labels = np.array([ladder.label(number) for number in numbers], np.int32)
    mean, stderr, variance = map(by_level, (table.mean, limit.errors, table.variance))
    levels = Levels(labels, mean, stderr, variance, np.array(plan.draws, float), costs)
    # Against plain Monte Carlo on the finest level, at the same cost.
    plain = flattened(results[0].variance_ratio) * table.stderr[0] ** 2 * plan.draws[0]
    ratio = safe_divide(
        xp.fmax(plain, table.variance.max(axis=0)) * ladder.cost(numbers[-1]) / costs.sum(),
        limit.stderr**2,
        1,
    )
    errors = None
    if len(limit.value) > 1:
        own = [
            result._record.errors().batches * limit.weights[number] for number, result in enumerate(results)
        ]
        errors = Errors(xp.vstack(own), limit.dof.min(), limit.remainder.bias)
    result = Multilevel(
        value=shaped(limit.value),
        stderr=shaped(limit.stderr),
        low=shaped(limit.value - limit.half_width),
        high=shaped(limit.value + limit.half_width),
        variance_ratio=shaped(ratio),
        status=union(limit.flags).astype(np.int32),
        output_status=shaped(limit.flags.astype(np.int32)),
        diagnostics=Diagnostics(
            xp.stack([result.diagnostics.non_finite for result in results]).sum(), dof=shaped(limit.dof)
        ),
        level=results[0].level,
        plan=plan,
        levels=levels,
        rates=Rates(*map(shaped, limit.rates)),
        bias=shaped(limit.remainder.bias),
        _calls=Count.of(spent + calls_of(list(plan.draws))),
        _record=errors,
    )
    return jax.tree.map(jnp.asarray, rounded(result)) if xp is jnp else result._on_device()
