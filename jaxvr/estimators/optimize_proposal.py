"""`optimize_proposal`: the parameters of a proposal, by gradient descent on the variance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import (
    Array,
    finite_or_zero,
    float_dtype,
    logsumexp,
    namespace,
    scan,
    select,
    to_device,
    to_host,
)
from jaxvr._support.checks import check_count, describe
from jaxvr._support.pytree import pytree, replace
from jaxvr.descent import PATIENCE, check_optimizer, descend, lbfgs, run, with_optimizer
from jaxvr.engine.external import takes_external
from jaxvr.engine.problem import Problem
from jaxvr.estimators.families import shift_family, substitute_family
from jaxvr.inputs import InputSpace
from jaxvr.proposals import Shift, Substitute
from jaxvr.proposals.tuned import Tuned
from jaxvr.results import ADVICE, Count, Result, Status, flag
from jaxvr.results.printing import brief
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.second_moment import LEAST_DRAWS, MOST_DRAWS, STEPS_PER_STAGE, log_sizes_of, variance_ratios

_STAGES = 7  # the last only measures
_LEAST_HITS = 20
_SLOPE = 1e-4  # of the log second moment, at which a descent ends


@pytree
class ProposalFit(Result):
    """A proposal with tuned parameters."""

    proposal: Any
    variance_ratio: Any
    """Against plain Monte Carlo, measured on a last stage of fresh draws."""
    history: Any
    """The variance ratio at each stage, along a first axis."""
    status: Array
    _calls: Count

    @property
    def n(self) -> Array:
        """The model calls made."""
        return self._calls.value()

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"ProposalFit({self.proposal!r})"
        ratio = brief(self.variance_ratio)
        return f"ProposalFit({self.proposal!r}, variance_ratio={ratio}){self._status_note()}"

    def _advice(self, status: Status) -> str:
        if status == Status.NO_HITS:
            return "The model was zero on every draw of the proposal. Start from one that reaches the event."
        if status == Status.MISSED_REGION:
            return (
                "The model is not zero at the edge of the proposal's support, so part of the answer lies "
                "outside it. Start from a wider support."
            )
        return ADVICE[status]


@takes_external
def optimize_proposal(
    key: Array,
    f: Callable[..., Any],
    inputs: Any,
    n: int | float = 10_000,
    *,
    proposal: Shift | Substitute,
    args: tuple[Any, ...] = (),
    optimizer: Any = None,
) -> ProposalFit:
    """Tune a `Substitute`'s distributions, or a `Shift` with its scale, to minimise the variance.

    `proposal` is the starting point, and some of its `n` draws a stage must hit. The descent is local:
    unlike `optimize_is_shift`, it does not look for other regions. An end of a substitute's support
    is kept just outside the hits, and **the model is assumed to be zero beyond it**. A shift's scale is
    kept above 0.75, where the variance is sure to stay finite.

    >>> import jax, jaxvr
    >>> start = jaxvr.Substitute(jaxvr.dist.Exponential(1.0, loc=2.0))
    >>> fit = jaxvr.optimize_proposal(jax.random.key(0), lambda z: z[0] > 3.75, 1, proposal=start)
    >>> round(float(fit.proposal.dists.loc), 2), round(float(fit.proposal.dists.rate))
    (3.75, 4)
    """
    draws = check_count("n", n, LEAST_DRAWS, MOST_DRAWS)
    check_optimizer(optimizer)
    if isinstance(proposal, Tuned):  # a plan's, of which only the mean shift is tuned
        proposal = replace(Shift(0.0), delta=proposal.delta)
    if not isinstance(proposal, Shift | Substitute):
        raise TypeError(f"proposal must be a jaxvr.Shift or a jaxvr.Substitute, not {describe(proposal)}.")
    proposal = replace(proposal, _doubts=None)  # an earlier fit's, which this one judges afresh
    pilot = Pilot.of(Problem.of(key, f, inputs, args), "proposal", draws)
    space, like = pilot.problem.space, lambda rows: jax.ShapeDtypeStruct((rows, draws), float_dtype())
    start = jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf, float_dtype()), proposal._bind(space))
    if isinstance(start, Shift) and start.scale is None:
        start = replace(start, scale=np.ones(space.dim, float_dtype()))
    improve = with_optimizer(_improved, optimizer, start, space, like(space.dim), like(pilot.outputs))
    return to_device(tune(_fit, None, pilot, start, improve))._warn()


def _fit(_: None, pilot: Pilot, start: Shift | Substitute, improve: Callable[..., Any]) -> ProposalFit:
    xp, space, outputs = pilot.xp, pilot.problem.space, pilot.problem.model.outputs
    own_space = to_host(space) if xp is np else space

    def advance(proposal: Any, number: Array) -> tuple[Any, Any]:
        z = pilot.normals(number, pilot.batch)
        values = replace(pilot, proposal=proposal).values(z)
        better, ratios, status = run(improve, proposal, own_space, z, values)
        return better, (proposal, ratios, status)

    proposals, history, statuses = scan(advance, start, xp.arange(_STAGES))[1]
    status = statuses[-1] | flag(Status.BAD_PARAMETER, ~pilot.problem.is_valid(start))
    tuned = jax.tree.map(lambda table: table[-1], proposals)
    if isinstance(tuned, Shift):
        tuned = replace(tuned, delta=space.unflatten(tuned.delta), scale=space.unflatten(tuned.scale))
    return ProposalFit(
        proposal=tuned._doubted(status),
        variance_ratio=outputs.unflatten(history[-1]),
        history=jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), outputs.unflatten(history.T)),
        status=status,
        _calls=Count.of(_STAGES * pilot.batch),
    )


def _improved(
    optimizer: Any, proposal: Shift | Substitute, space: InputSpace, z: Array, raw: Array
) -> tuple[Shift | Substitute, Array, Array]:
    """From a stage's draws and values: a better proposal, this one's variance ratios, and flags."""
    x, log_weights = proposal._draw(z, space)
    raw = jnp.where(log_weights > -jnp.inf, raw, 0)
    values = finite_or_zero(raw)
    log_sizes, _ = log_sizes_of(values, log_weights)
    is_hit = log_sizes > -jnp.inf
    count = is_hit.sum()
    # These are log f²·p/q, scaled so that the present second moment is 1.
    log_terms = 2 * log_sizes + log_weights
    log_terms -= jnp.where(count > 0, logsumexp(log_terms + log_weights), 0)

    # Only hits count. Standing one in for each miss keeps NaN out of the gradient.
    hits = jnp.where(is_hit, jnp.arange(len(is_hit)), jnp.argmax(is_hit))
    family_of: Any = shift_family if isinstance(proposal, Shift) else substitute_family
    family = family_of(proposal, space, z, x, is_hit, hits)

    def objective(params: Any) -> Array:
        built = family.build(params)
        return logsumexp(log_terms + family.log_weights(built)) + family.penalty(built)

    patience = PATIENCE if optimizer is None else None
    optimizer = lbfgs() if optimizer is None else optimizer
    descent = descend(objective, family.params, optimizer, STEPS_PER_STAGE, _SLOPE, patience=patience)
    better = select(jnp.isfinite(descent.value) & (count > 0), family.build(descent.params), proposal)
    status = (
        flag(Status.NO_HITS, count == 0)
        | flag(Status.FEW_HITS, (count > 0) & (count < _LEAST_HITS))
        | flag(Status.NON_FINITE, ~jnp.isfinite(raw).all())
        | flag(Status.MISSED_REGION, family.cuts_hits)
    )
    return better, variance_ratios(values, log_weights), status
