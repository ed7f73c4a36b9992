"""`tail_risk`: a model's value at risk and expected shortfall, by importance sampling."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxvr._support.arrays import Array, float_dtype, library_settings, rounded, stop_gradient, to_device
from jaxvr._support.checks import check_count, check_fraction
from jaxvr._support.pytree import is_traced, pytree, replace
from jaxvr._support.threefry import for_purpose
from jaxvr.engine.external import takes_external
from jaxvr.engine.problem import Problem
from jaxvr.engine.schedule import Request
from jaxvr.estimators import exceedances
from jaxvr.results import ADVICE, Diagnostics, Estimate, Result, Status, union
from jaxvr.results.errors import Errors
from jaxvr.tuning.budget import DEFAULT_CALLS
from jaxvr.tuning.plans import run_tuned, tuned
from jaxvr.tuning.targets import Tail

_LEAST_CALLS = 4000  # for each level
_FIELDS = ("value", "stderr", "low", "high", "variance_ratio", "output_status")

_ADVICE = {
    Status.HEAVY_TAIL: (
        "The losses fall off so slowly that the shortfall, or its variance, may be infinite. Each measure "
        "has a status of its own, and the value at risk may still hold."
    ),
    Status.NOT_CONVERGED: "The search did not find the tail at this level. Raise n.",
    Status.MISSED_REGION: "The search saw large losses that its proposal does not reach. Raise n.",
}


@pytree
class TailRisk(Result):
    """Each measure is an `Estimate` shaped like `p`. `status` is the union of theirs."""

    value_at_risk: Estimate
    expected_shortfall: Estimate
    losses: Array
    """Losses around each value at risk, along a last axis."""
    exceedance: Estimate
    """The probability of a loss above each of those."""
    status: Array

    @property
    def n(self) -> Array:
        """The model calls made."""
        return self.value_at_risk.n

    def __repr__(self) -> str:
        return f"value at risk:      {self.value_at_risk!r}\nexpected shortfall: {self.expected_shortfall!r}"

    def _figures(self) -> dict[str, Any]:
        return {name: getattr(self, name).to_dict() for name in ("value_at_risk", "expected_shortfall")}

    def _advice(self, status: Status) -> str:
        return _ADVICE.get(status) or ADVICE[status]


@takes_external
def tail_risk(
    key: Array,
    loss: Callable[..., Any],
    inputs: Any,
    p: Any,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    rtol: float | None = None,
    level: float = 0.95,
    mesh: Any = None,
    chunk_size: int | None = None,
    progress: bool = False,
    pathwise: bool = False,
) -> TailRisk:
    """The `p`-quantile of `loss(x, *args)`, and the mean of the worst `1 − p` of its probability.

    It searches for the tail as `probability` does, and estimates on fresh draws in bounded memory.
    `jax.grad` of either measure's `.value` gives the contributions to risk.

    The quantile is interpolated between the result's `losses`, and is exact at an atom. Pass `p` as Python
    or NumPy numbers, which keep float64's digits.

    Args:
        p: A level such as 0.999, or several, which share `n` equally. It must be known before tracing.
        n: Calls of `loss`, with the search's: at least 4,000 a level, and 50,000 by default. With `rtol` it
            is the cap.
        rtol: Stop once the half-widths of both measures are within this share of them.
        key, inputs, args, level, mesh, chunk_size, progress, pathwise: As for `estimate`.

    >>> import jax, jaxvr
    >>> risk = jaxvr.tail_risk(jax.random.key(0), lambda z: z[0], 1, 1 - 1e-9)
    >>> round(float(risk.value_at_risk), 2), round(float(risk.expected_shortfall), 2)
    (6.0, 6.16)
    """
    tails = _tail_probabilities(p)
    least = _LEAST_CALLS * tails.size
    planned = max(DEFAULT_CALLS, 2 * least) if n is None else check_count("n", n, least=least)
    request = Request.of(planned if rtol is None else n, rtol, None, level, mesh, chunk_size, progress)
    problem = Problem.of(key, loss, inputs, args, None, mesh, name="loss", order=1)
    if problem.model.outputs.size != 1:
        raise ValueError(f"loss must return one number, but returns {problem.model.outputs.size:,}.")
    problem = replace(problem, is_pathwise=bool(pathwise))
    request = dataclasses.replace(request, n=request.n // tails.size)
    each = planned // tails.size if n is not None or rtol is None else DEFAULT_CALLS
    runs = []
    for place, tail in enumerate(tails.ravel().tolist()):
        own = replace(problem, key_data=for_purpose(problem.key_data, f"level {place}"))
        runs.append(_at_one_level(own, tail, each, request))
    return _gathered(runs, tails.shape)._warn()


def _tail_probabilities(p: Any) -> np.ndarray:
    """In float64, whatever JAX's precision."""
    if is_traced(p):
        raise TypeError("p must be known before tracing. Pass Python numbers, or mark it static in jax.jit.")
    levels = np.asarray(p, object)
    if not levels.size:
        raise ValueError("p must hold at least one level.")
    return np.reshape([1 - check_fraction("p", level) for level in levels.ravel()], levels.shape)


def _at_one_level(problem: Problem, tail: float, n: int, request: Request) -> tuple[Estimate, Array]:
    """An estimate of the outputs that `exceedances` lays out, and the losses that they refer to."""
    chance, zero = np.asarray(tail, float_dtype()), np.zeros((), float_dtype())
    tuning = tuned(problem, Tail(chance, zero, zero), dataclasses.replace(request, n=n))
    losses = rounded(exceedances.losses_around(tuning.search.scores, tuning.search.log_weights, chance))
    model = problem.model.mapped(exceedances.outputs, problem.space, losses)
    tallied = replace(problem, model=model, is_event=True)
    terms = functools.partial(exceedances.terms, losses)
    return run_tuned(tallied, request, tuning, terms, Partial(exceedances.review, losses, chance)), losses


@library_settings()
def _gathered(runs: list[tuple[Estimate, Array]], shape: tuple[int, ...]) -> TailRisk:
    results, xp = [result for result, _ in runs], jax.numpy if is_traced(runs) else np
    calls, first = sum((result._calls for result in results[1:]), results[0]._calls), results[0]
    stacked = lambda rows: xp.stack(rows).reshape(*shape, -1)
    tables = {name: stacked([getattr(result, name) for result in results]) for name in _FIELDS}
    non_finite = stacked([result.diagnostics.non_finite for result in results]).sum()
    dof = stacked([result.diagnostics.dof for result in results])

    def part(columns: int | slice) -> Estimate:
        fields = {name: table[..., columns] for name, table in tables.items()}
        draws = {name: getattr(first.diagnostics, name) for name in ("draws_taken_over", "draws_left_out")}
        diagnostics = Diagnostics(non_finite, dof=dof[..., columns], **draws)
        status = union(fields["output_status"])
        return Estimate(**fields, status=status, diagnostics=diagnostics, _calls=calls, level=first.level)

    at_risk, shortfall, curve = part(0), part(1), stop_gradient(part(exceedances.ABOVE))
    # The levels have draws of their own, so their errors are independent.
    independent = lambda own: Errors(
        0 * own.stderr.reshape(1, -1), own.diagnostics.dof.min(), own.stderr.ravel()
    )
    at_risk, shortfall = (replace(own, _record=independent(own)) for own in (at_risk, shortfall))
    curve = curve._with_flags(lambda flags: 0 * flags | at_risk.status)
    losses = stacked([losses for _, losses in runs])
    return to_device(TailRisk(at_risk, shortfall, losses, curve, at_risk.status | shortfall.status))
