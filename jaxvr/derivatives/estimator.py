"""`sensitivities`: a mean and its derivatives, from one set of draws."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxvr._support.arrays import Array, library_settings, rounded, to_host
from jaxvr._support.checks import check_args, check_callable, check_choice, check_count
from jaxvr._support.pytree import is_traced, pytree, replace
from jaxvr.controls import Controls
from jaxvr.derivatives.models import Differentiated, Exceeds, by_likelihood, pathwise
from jaxvr.dist.foreign import is_distribution
from jaxvr.engine.external import External
from jaxvr.engine.model import Model
from jaxvr.engine.problem import Problem
from jaxvr.engine.run import PLAIN, as_plan, dimension_of, run
from jaxvr.engine.schedule import Request
from jaxvr.inputs import InputSpace, as_space
from jaxvr.moments.summary import Record, Summary
from jaxvr.proposals import Proposal, SelfNormalized, Substitute
from jaxvr.results import Estimate, Plan, Status, flag
from jaxvr.results.errors import Errors
from jaxvr.samplers import IID, Sampler
from jaxvr.tracing import compiled, trace
from jaxvr.tracing.compiling import FAST_TO_COMPILE
from jaxvr.tracing.statics import with_statics_hidden, with_statics_shown
from jaxvr.tracing.trace import CALLERS_ORDER
from jaxvr.tuning.jumps import SEGMENTS, has_moving_jump, nudged
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.rare.boundary import BIAS
from jaxvr.tuning.rare.budget import DEFAULT_CALLS, LEAST_CALLS
from jaxvr.tuning.rare.estimator import as_threshold, plan_of, searched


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
    method: str = "pathwise",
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

    Args:
        inputs: As for `estimate`, or a function `inputs(*args)` that returns distributions.
        argnums: The arguments to differentiate in; by default all.
        method: `"pathwise"` differentiates each draw, which needs a model with no jump that moves with
            `args`. `"likelihood_ratio"` differentiates the density of `inputs(*args)` instead: it allows
            jumps in `x`, but is noisier.
        order: 2 adds the Hessian. Pathwise, the model's slope must then have no jump either.
        threshold: If given, the mean is the probability that `f` exceeds it, however small. The search of
            `probability` then chooses the plan, and `f` itself is what must have no moving jump.

    The other arguments are those of `estimate`. A search of about 15,000 further calls looks for moving
    jumps, and flags the result `DISCONTINUOUS` if it finds one.

    >>> import jax, jaxvr
    >>> f = lambda z, mu: (mu + z[0]) ** 2
    >>> jaxvr.sensitivities(jax.random.key(0), f, 1, 100_000, args=(3.0,)).gradient.value[0].round(1)
    Array(6., dtype=float32)
    """
    request = Request.of(n, rtol, atol, level, mesh, chunk_size, progress)
    check_callable("f", f)
    is_by_likelihood = check_choice("method", method, ("pathwise", "likelihood_ratio")) == "likelihood_ratio"
    if isinstance(f, External):
        raise TypeError(
            "sensitivities differentiates f, and an External model has no derivative. Let it return the "
            "difference between its values at two nearby arguments, and estimate that. For a probability, "
            "those values are the indicators of passing the threshold."
        )
    args = with_statics_hidden(check_args(args))
    argnums, plan = _chosen(argnums, args), as_plan(sampler, proposal, plan)
    proposal = plan.proposal
    moved = [
        tuple(nudged(arg, index, grows) if index in argnums else arg for index, arg in enumerate(args))
        for grows in (False, True)
    ]
    has_parameters = callable(inputs) and not is_distribution(inputs) and not isinstance(inputs, type)
    if isinstance(proposal, SelfNormalized) or (has_parameters and isinstance(proposal, Substitute)):
        raise ValueError(
            f"proposal cannot be {type(proposal).__name__} here. Use jax.grad of estimate instead."
        )
    order, space_of, spaces = check_count("order", order, 1, 2), None, []
    if has_parameters:
        spaces = [
            as_space(inputs(*with_statics_shown(at))) for at in (args, moved[0])[: 1 + is_by_likelihood]
        ]
        space_of = trace("inputs", lambda *args: as_space(inputs(*args)), *args, order=order)
    elif is_by_likelihood:
        raise TypeError(
            'method="likelihood_ratio" differentiates the inputs\' density, so inputs must be a function of '
            "args, such as lambda mu: jaxvr.dist.Normal(mu, 1.0)."
        )
    space, orders = spaces[0] if spaces else as_space(inputs), order + CALLERS_ORDER * is_traced(args)
    dim = dimension_of(plan, space)
    plain = Problem.of(key, f, space, args, controls, mesh, order=orders, is_differentiated=True, dim=dim)
    event, spent, status = None, 0, np.int32(0)
    if threshold is not None:
        if order > 1 or controls is not None or proposal is not None or not isinstance(plan.sampler, IID):
            raise ValueError("With threshold, order must be 1, and the search chooses how to sample.")
        if plain.model.outputs.size != 1:
            raise ValueError(f"With threshold, f must return one number, not {plain.model.outputs.size:,}.")
        planned = DEFAULT_CALLS if n is None else check_count("n", n, least=LEAST_CALLS)
        found, spent = searched(plain, threshold := as_threshold(threshold), planned, request.chunk_size)
        plan, request = plan_of(found, plain.space.dim), dataclasses.replace(request, n=request.n - spent)
        event = Exceeds(plain.model.function, threshold, rounded(found.bandwidth))
        status = found.status | flag(Status.DISCONTINUOUS, (found.bandwidth == 0) & (not is_by_likelihood))
    if spaces:  # the model makes its inputs from their normals
        plain = replace(plain, space=plain.space.normals(), may_be_coarse=False)

    def derived(f: Any, function: Any, at: tuple[Any, ...] = args, trusted_from: int | None = None) -> Model:
        return plain.model.derived(function, plain.space, f, space_of, args, at, trusted_from=trusted_from)

    def has_jump(f: Any) -> Array:
        """In what must not jump for the derivatives to be right."""
        smooth = model.method if order == 1 else model._replace(order=1)
        own, *others = (replace(plain, model=derived(f, smooth, at), controls=None) for at in (args, *moved))
        with library_settings():
            bound = None if plan.proposal is None else plan.proposal._bind(plain.space)
        return tune(
            has_moving_jump, None, replace(Pilot.of(own, "jumps", 3 * SEGMENTS), proposal=bound), others
        )

    model = Differentiated(by_likelihood if is_by_likelihood else pathwise, argnums, order)
    leaves = 1 if event else len(plain.model.outputs.shapes)
    problem = replace(
        plain,
        model=derived(event or plain.model.function, model, trusted_from=leaves),
        controls=None if plain.controls is None else derived(plain.controls.function, pathwise),
    )
    jumps = has_jump(plain.model.function)
    if event is not None and is_by_likelihood:  # with no kernel, nothing follows a boundary that moves
        jumps |= (event.bandwidth == 0) & has_jump(event)
    status |= flag(Status.DISCONTINUOUS, jumps) | (_compiled_faults(spaces[0], spaces[-1]) if spaces else 0)
    review = None if event is None else Partial(_with_kernel_bias)
    whole = run(problem, request, plan, controls, spent=spent, status=status, review=review)
    return Sensitivities._from_whole(whole)._warn()


def _with_kernel_bias(summary: Summary, _: Record) -> Summary:
    bias = BIAS * abs(summary.value) * (np.arange(len(summary.value)) > 0)
    return summary._replace(
        low=summary.low - bias, high=summary.high + bias, rounding=summary.rounding + bias
    )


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


def _faults(space: InputSpace, nudged: InputSpace) -> Array:
    """Of inputs that depend on the arguments. A density jumps at the end of its support."""
    ends = lambda space: jax.tree.leaves([dist._support() for dist in space.dists if dist is not None])
    moves = jnp.any(
        jnp.array([False, *(jnp.any(a != b) for a, b in zip(ends(space), ends(nudged), strict=True))])
    )
    return flag(Status.DISCONTINUOUS, moves) | flag(Status.BAD_PARAMETER, ~space.is_valid())


_compiled_faults = compiled(_faults, options=FAST_TO_COMPILE)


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
