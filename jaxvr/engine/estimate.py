"""`estimate`, and the reading of its arguments."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array
from jaxvr._support.checks import describe
from jaxvr._support.pytree import is_traced, replace
from jaxvr.controls import Controls
from jaxvr.engine.external import NOT_TRACEABLE, takes_external
from jaxvr.engine.intake import models_of
from jaxvr.engine.problem import Problem
from jaxvr.engine.run import run
from jaxvr.engine.schedule import Request
from jaxvr.inputs import InputSpace, as_space
from jaxvr.proposals import Mixture, Proposal, SelfNormalized, Shift
from jaxvr.results import Estimate, Plan
from jaxvr.samplers import IID, Sampler
from jaxvr.tracing.trace import callers_order

PLAIN = IID()


@takes_external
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
    pathwise: bool = False,
) -> Estimate:
    """The mean of `f(x, *args)` over draws `x` of `inputs`, with a confidence interval.

    Args:
        key: A JAX PRNG key. The result depends on it alone, not on chunks, threads or devices.
        f: One draw of the model. It returns a number, an array or a pytree; booleans count as 0 and 1.
            Wrap it in `External` if JAX cannot trace it.
        inputs: A size or shape, for standard normals; a distribution; `Key()`; or a pytree of these.
        n: Model calls, at most 2⁴⁰. With a tolerance it is the cap, 2²⁷ by default.
        args: Further arguments of `f`. They are traced, so new values compile nothing.
        sampler: Places the points.
        proposal: Changes the measure, for importance sampling.
        controls: Quantities of known mean.
        rtol, atol: Stop once every output's half-width is within `rtol·|value|` or within `atol`. One that
            has shown no variation, or is not finite, is flagged in `output_status` and holds up no other.
            Nor, unless `n` is given, does one whose tolerance is out of reach.
        level: The probability that the interval holds the true mean.
        mesh: A `jax.sharding.Mesh`, whose devices share the draws.
        plan: An earlier result's `.plan`, in place of `sampler` and `proposal`.
        chunk_size: Draws evaluated at once, rounded down to a power of two. Lower it to save memory.
        progress: Show a bar, and let Ctrl-C return the estimate so far. Not under `jit`.
        pathwise: Let `jax.grad` leave out the boundary term. That is faster, and wrong if the model has a
            jump that moves with the parameters.

    >>> import jax, jaxvr
    >>> result = jaxvr.estimate(jax.random.key(0), lambda z: z[0] ** 2, 1, 100_000)
    >>> bool(abs(result.value - 1) < 4 * result.stderr)
    True
    """
    request = Request.of(n, rtol, atol, level, mesh, chunk_size, progress)
    problem, plan = posed(key, f, inputs, args, as_plan(sampler, proposal, plan), controls, mesh)
    return run(replace(problem, is_pathwise=bool(pathwise)), request, plan, controls)._warn()


def posed(
    key: Array, f: Any, inputs: Any, args: Any, plan: Plan, controls: Controls | None = None, mesh: Any = None
) -> tuple[Problem, Plan]:
    """A self-normalised proposal's log density is a user's function, so it moves from plan to problem."""
    order = callers_order(plan)
    space = as_space(inputs)
    problem = Problem.of(key, f, space, args, controls, mesh, order=order, dim=dimension_of(plan, space))
    if problem.is_hosted and is_traced((plan, controls)):
        raise TypeError(NOT_TRACEABLE)
    if not isinstance(plan.proposal, SelfNormalized):
        return problem, plan
    if space.keys:
        raise ValueError("SelfNormalized needs the inputs' density, and a Key() has none.")
    (log_density,) = models_of({"log_density": plan.proposal.log_density}, space, args, 0, False, None)[1]
    return replace(problem, log_density=log_density), Plan(plan.sampler, None)


def dimension_of(plan: Plan, space: InputSpace) -> int | None:
    """The coordinates that a plan was made for. How many a simulator needs can vary with its arguments."""
    if not space.keys:
        return None
    if (rotation := getattr(plan.sampler, "rotation", None)) is not None:
        return len(rotation)
    if isinstance(plan.proposal, Mixture):
        return sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(plan.proposal.means))
    leaves = jax.tree.leaves(plan.proposal.delta) if isinstance(plan.proposal, Shift) else []
    is_whole = len(leaves) == 1 or all(
        np.size(leaf) == math.prod(shape) or (place in space.keys and np.ndim(leaf) == 1)
        for place, (leaf, shape) in enumerate(zip(leaves, space.shapes, strict=False))
    )
    return sum(map(np.size, leaves)) if leaves and is_whole else None


def as_plan(sampler: Any, proposal: Any, plan: Any) -> Plan:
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
    return Plan(sampler, proposal) if plan is None else plan
