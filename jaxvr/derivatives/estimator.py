"""`sensitivities`: a mean and its derivatives, from one set of draws."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxvr._support.arrays import (
    Array,
    finite_or_zero,
    flattened,
    library_settings,
    namespace,
    rounded,
    stop_gradient,
    to_host,
)
from jaxvr._support.checks import check_args, check_callable, check_choice, check_count
from jaxvr._support.pytree import is_traced, pytree, replace
from jaxvr.controls import Controls
from jaxvr.derivatives.events import Exceeds, as_threshold
from jaxvr.derivatives.models import Args, Differentiated, by_likelihood, pathwise, with_chosen
from jaxvr.derivatives.terms import Terms, has_jump
from jaxvr.dist.foreign import is_distribution
from jaxvr.engine.estimate import PLAIN, as_plan, dimension_of
from jaxvr.engine.external import External
from jaxvr.engine.problem import Problem
from jaxvr.engine.rounds import Piloted
from jaxvr.engine.run import run
from jaxvr.engine.schedule import Request
from jaxvr.inputs import as_space
from jaxvr.jumps import refusal_message, unseen_jump_message
from jaxvr.moments.record import Record
from jaxvr.moments.summary import Summary
from jaxvr.proposals import Proposal, SelfNormalized, Substitute
from jaxvr.results import Estimate, Plan, Status, flag, warn
from jaxvr.results.errors import Errors
from jaxvr.samplers import IID, Sampler
from jaxvr.tracing import Traced, compiled, trace
from jaxvr.tracing.compiling import FAST_TO_COMPILE
from jaxvr.tracing.statics import with_statics_hidden, with_statics_shown
from jaxvr.tuning.budget import DEFAULT_CALLS, LEAST_CALLS
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.plans import plan_of, tuned
from jaxvr.tuning.targets import Event

_METHODS = ("boundary", "pathwise", "likelihood_ratio")
_DRAWS_FOR_A_BASELINE = 512


@pytree
class Sensitivities(Estimate):
    """The estimate of a mean, with those of its derivatives. All three share one status."""

    gradient: Estimate = dataclasses.field(kw_only=True)
    """`gradient.value[i]` is the derivative in the i-th chosen argument, laid out as by `jax.jacobian`."""
    hessian: Estimate | None = dataclasses.field(kw_only=True)
    """At `order=2`, `hessian.value[i][j]` is a second derivative."""

    @staticmethod
    def _from_whole(whole: Estimate) -> "Sensitivities":
        """From the estimate of (value, gradient) or (value, gradient, hessian)."""
        with library_settings():
            errors = (whole._record if is_traced(whole) else to_host(whole._record)).errors()
        value, gradient, *hessian = (_part(whole, errors, index) for index in range(len(whole.value)))
        fields = vars(value) | {"_record": whole._record}
        return Sensitivities(**fields, gradient=gradient, hessian=hessian[0] if hessian else None)

    def __repr__(self) -> str:
        hessian = "" if self.hessian is None else f"\nhessian:  {self.hessian!r}"
        return f"value:    {Estimate.__repr__(self)}\ngradient: {self.gradient!r}{hessian}"


def sensitivities(
    key: Array,
    f: Callable[..., Any],
    inputs: Any,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    argnums: int | Sequence[int] | None = None,
    method: str = "boundary",
    order: int = 1,
    threshold: Any = None,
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
) -> Sensitivities:
    """The mean of `f(x, *args)` and its derivatives in `args`, each with a confidence interval.

    `"likelihood_ratio"` can also give the Hessian of a model that jumps in its inputs, though with heavy
    tails. A jump that cannot be followed is flagged `DISCONTINUOUS`. `stop_gradient` and straight-through
    rules are taken at their word, if the hard value is computed inside one of them.

    Args:
        inputs: As for `estimate`, or a function `inputs(*args)` that returns distributions.
        argnums: The arguments to differentiate in; by default all.
        method: `"boundary"` differentiates each draw, and adds a term for the jumps that move with `args`.
            `"pathwise"` leaves that out, and flags `DISCONTINUOUS` if a check meets such a jump.
            `"likelihood_ratio"` differentiates the density of `inputs(*args)` in place of their values.
        order: 2 adds the Hessian. The model may then have kinks, but is flagged if it jumps.
        threshold: If given, the mean is the probability that `f` exceeds it, however small. The search of
            `probability` then chooses the plan.

    The other arguments are those of `estimate`. `n` counts draws. Where the model may jump, each costs about
    40 calls.

    >>> import jax, jaxvr
    >>> f = lambda z, mu: (mu + z[0]) ** 2
    >>> jaxvr.sensitivities(jax.random.key(0), f, 1, 100_000, args=(3.0,)).gradient.value[0].round(1)
    Array(6., dtype=float32)
    """
    request = Request.of(n, rtol, atol, level, mesh, chunk_size, progress)
    check_callable("f", f)
    is_by_likelihood = check_choice("method", method, _METHODS) == "likelihood_ratio"
    if isinstance(f, External):
        raise TypeError(
            "sensitivities differentiates f, and an External model has no derivative. Let it return the "
            "difference between its values at two nearby arguments, and estimate that. For a probability, "
            "those values are the indicators of passing the threshold."
        )
    args = with_statics_hidden(check_args(args))
    order = check_count("order", order, 1, 2)
    argnums = _chosen(argnums, args)
    plan = as_plan(sampler, proposal, plan)
    has_parameters = callable(inputs) and not is_distribution(inputs) and not isinstance(inputs, type)
    if isinstance(plan.proposal, SelfNormalized) or (
        has_parameters and isinstance(plan.proposal, Substitute)
    ):
        raise ValueError(
            f"proposal cannot be {type(plan.proposal).__name__} here. Use jax.grad of estimate instead."
        )
    if is_by_likelihood and not has_parameters:
        raise TypeError(
            'method="likelihood_ratio" differentiates the inputs\' density, so inputs must be a function of '
            "args, such as lambda mu: jaxvr.dist.Normal(mu, 1.0)."
        )
    space = as_space(inputs(*with_statics_shown(args)) if has_parameters else inputs)
    dim = dimension_of(plan, space)
    plain = Problem.of(key, f, space, args, controls, mesh, order=order, is_differentiated=True, dim=dim)
    function: Traced | Exceeds = plain.model.function
    piloted = Piloted(status=np.zeros((), np.int32))
    if threshold is not None:
        is_plain = controls is None and plan.proposal is None and isinstance(plan.sampler, IID)
        if order > 1 or not is_plain:
            raise ValueError("With threshold, order must be 1, and the search chooses how to sample.")
        function, plan, piloted = _for_an_event(plain, threshold, request, n)
    normals = plain
    space_of = None
    status = piloted.status
    if has_parameters:  # the model makes its inputs from their normals
        space_of = trace("inputs", lambda *args: as_space(inputs(*args)), *args, order=order)
        normals = replace(plain, space=plain.space.normals(), may_be_coarse=False)
        status |= _compiled_faults(space_of, args, argnums, is_by_likelihood)
    with library_settings():
        bound = None if plan.proposal is None else rounded(plan.proposal._bind(plain.space))

    def derived(how: Any, f: Any = function, held: Any = (), trusted_from: int | None = None) -> Problem:
        model = plain.model.derived(how, normals.space, f, space_of, held, args, trusted_from=trusted_from)
        return replace(normals, model=model, controls=None)

    held = (args, _baseline(derived(pathwise), is_weighted=bound is not None)) if is_by_likelihood else ()
    model = Differentiated(by_likelihood if is_by_likelihood else pathwise, argnums, order)
    direct = replace(plain, model=plain.model.derived(pathwise, plain.space, function, None, (), args))
    first = Terms(replace(direct, controls=None), None if is_by_likelihood else space_of, argnums)
    orders_terms = [first]
    if order == 2:
        orders_terms.append(Terms(derived(model._replace(order=1), held=held), None, argnums, 2))
    least_draws = request.n if request.tolerance is None else 1
    for unprepared in orders_terms:
        status |= flag(
            Status.DISCONTINUOUS, _has_lost_jump(unprepared, bound, least_draws, method == "pathwise")
        )
    terms = [unprepared.prepared(bound) for unprepared in orders_terms]
    # The highest derivative gets its boundary term. What is left out must be zero.
    added = None if method == "pathwise" and threshold is None else terms.pop()
    for left_out in filter(None, terms):
        status |= flag(Status.DISCONTINUOUS, has_jump(*stop_gradient((left_out, bound))))
    problem = replace(
        derived(model, held=held, trusted_from=len(direct.model.outputs.shapes)),
        controls=None if plain.controls is None else derived(pathwise, plain.controls.function).model,
        boundary=added and replace(added, controls=plain.control_count),
    )
    review = None if added is None else Partial(_with_lost_jumps)
    whole = run(problem, request, plan, controls, piloted._replace(status=status, review=review))
    return Sensitivities._from_whole(whole)._warn()


def _has_lost_jump(terms: Terms, proposal: Proposal | None, draws: int, is_pathwise: bool) -> Array:
    """Return whether the model has a moving jump that no decision explains. A warning names the operation."""
    reading = terms.reading(proposal)
    if reading.refused and not is_pathwise:
        warn(refusal_message(reading.refused))
        return np.array(True)
    is_lost = terms.has_unseen_jump(proposal, draws)
    if not is_traced(is_lost) and is_lost:
        warn(unseen_jump_message(reading.checked + reading.refused))
    return is_lost


def _for_an_event(
    problem: Problem, threshold: Any, request: Request, n: Any
) -> tuple[Exceeds, Plan, Piloted]:
    """The indicator of the model's passing the threshold, and the plan that the tuner finds for it."""
    if problem.model.outputs.size != 1:
        raise ValueError(f"With threshold, f must return one number, not {problem.model.outputs.size:,}.")
    planned = DEFAULT_CALLS if n is None else check_count("n", n, least=LEAST_CALLS)
    threshold = as_threshold(threshold)
    tuning = tuned(problem, Event(threshold), dataclasses.replace(request, n=planned))
    piloted = Piloted(tuning.calls, tuning.status, parts=2)
    return Exceeds(problem.model.function, threshold), plan_of(tuning, problem.space), piloted


def _baseline(problem: Problem, is_weighted: bool) -> Any:
    """Each output's mean in a pilot. Under a proposal it is the median, since heavy weights multiply it."""
    found = tune(_usual, is_weighted, Pilot.of(problem, "baseline", _DRAWS_FOR_A_BASELINE))
    return rounded(problem.model.outputs.unflatten(found))


def _usual(is_weighted: bool, pilot: Pilot) -> Array:
    values = finite_or_zero(pilot.values(pilot.normals(0, pilot.batch)))
    return (pilot.xp.median if is_weighted else pilot.xp.mean)(values, axis=1)


def _with_lost_jumps(summary: Summary, _: Record) -> Summary:
    """A jump that cannot be followed makes a derivative NaN, while the first value stays finite."""
    is_lost = namespace(summary).isnan(summary.value) & namespace(summary).isfinite(summary.value[0])
    return summary._replace(flags=summary.flags | flag(Status.DISCONTINUOUS, is_lost))


def _chosen(argnums: Any, args: tuple[Any, ...]) -> tuple[int, ...]:
    asked = range(len(args)) if argnums is None else np.atleast_1d(argnums).tolist()
    if not asked or not args:
        raise ValueError("args must hold something to differentiate in, and argnums must choose it.")
    chosen = tuple(check_count("argnums", index, -len(args), len(args) - 1) % len(args) for index in asked)
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"argnums must not repeat an argument, got {argnums}.")
    for index in chosen:
        for leaf in jax.tree.leaves(args[index]):
            is_float = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
            if not is_float and not isinstance(leaf, float):
                kind = getattr(leaf, "dtype", type(leaf).__name__)
                raise TypeError(
                    f"args[{index}] holds a value of type {kind}, so the model is not differentiable in it. "
                    "Make it a float, or leave it out with argnums."
                )
    return chosen


def _faults(inputs: Traced, args: Args, argnums: tuple[int, ...], needs_fixed_support: bool) -> Array:
    """Of inputs that depend on the arguments. A density jumps at the end of its support."""

    def ends(chosen: list[Any]) -> Array:
        dists = inputs(*with_chosen(args, argnums, chosen)).dists
        return flattened([jnp.zeros(0), *(dist._support() for dist in dists if dist is not None)]).astype(
            float
        )

    slopes = jax.jacfwd(ends)([args[index] for index in argnums]) if needs_fixed_support else jnp.zeros(0)
    moves = finite_or_zero(flattened(slopes)).any()
    return flag(Status.DISCONTINUOUS, moves) | flag(Status.BAD_PARAMETER, ~inputs(*args).is_valid())


_compiled_faults = compiled(_faults, static_argnums=(2, 3), options=FAST_TO_COMPILE)


def _part(whole: Estimate, errors: Errors, index: int) -> Estimate:
    """One entry of an estimate of a tuple."""

    def entries(node: Any, *names: str) -> dict[str, Any]:
        return {name: getattr(node, name)[index] for name in names}

    fit = whole.diagnostics.controls
    fit = None if fit is None else replace(fit, **entries(fit, "coefficients", "r_squared"))
    diagnostics = replace(
        whole.diagnostics, controls=fit, **entries(whole.diagnostics, "hits", "dof", "ess", "tail_index")
    )
    numbers = entries(whole, "value", "stderr", "low", "high", "variance_ratio", "output_status")
    start, stop = (
        sum(leaf.size for leaf in jax.tree.leaves(whole.value[:end])) for end in (index, index + 1)
    )
    own = rounded(Errors(errors.batches[:, start:stop], errors.dof, errors.floor[start:stop]))
    return replace(whole, diagnostics=diagnostics, _record=own, **numbers)
