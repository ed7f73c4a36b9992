"""Refusing the derivative of a run whose model has a jump that the boundary term would leave out.

Outside `jit` every model's values are checked. Under it, where a training step cannot afford that, they are
checked only if the model holds an operation that may jump.
"""

import functools
from typing import Any

import jax

from jaxvr._support.arrays import Array, is_staging, without_derivatives
from jaxvr._support.pytree import is_traced, pytree, replace, static
from jaxvr.engine.batching import Moved, moving_leaves
from jaxvr.engine.problem import Problem
from jaxvr.engine.rounds import Run
from jaxvr.jumps import Boundary, Integrand, has_unseen_jump, unseen_jump_message
from jaxvr.proposals import Proposal


@pytree
class _MovingProblem:
    """A problem, some of whose leaves are differentiated, with its bound proposal."""

    problem: Problem
    proposal: Proposal | None
    moved: Moved = static()

    def boundary(self) -> Boundary:
        def integrand_at(leaves: list[Array]) -> Integrand:
            return self.moved.put(self.problem, leaves).integrand(self.proposal)

        return Boundary(integrand_at, self.moved.taken(self.problem))


def with_checked_derivative(run: Run) -> Run:
    """Return the run, whose derivative outside `jit` will first check the model."""
    if run.problem.is_pathwise or run.tolerance is not None or is_staging():
        return run
    if is_traced(without_derivatives(run)):  # under `vmap` there is no one answer to raise an error for
        return replace(run, problem=replace(run.problem, checks_values=True))
    return _checked(run)


@jax.custom_jvp
def _checked(run: Run) -> Run:
    return run


@functools.partial(_checked.defjvp, symbolic_zeros=True)
def _check(primals: Any, tangents: Any) -> tuple[Run, Run]:
    (run,) = primals
    (tangent,) = tangents
    moved, leaves, _ = moving_leaves(run.problem, tangent.problem)
    fixed = without_derivatives(run)
    if leaves:
        moving = _MovingProblem(fixed.problem, fixed.sweep().proposal, moved)
        if has_unseen_jump(moving, fixed.problem.check(run.design.streams * run.last)):
            raise TypeError(unseen_jump_message(moving.boundary().roles.checked))
    return run, tangent
