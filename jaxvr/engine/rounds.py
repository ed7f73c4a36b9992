"""A run, and the closing of each of its rounds. A direct call does this in NumPy, and a traced one in JAX."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxvr._support.arrays import (
    Array,
    finite_or_zero,
    float_dtype,
    library_settings,
    namespace,
    rounded,
    select,
    stop_gradient,
    to_host,
)
from jaxvr._support.pytree import is_traced, pytree, replace, static
from jaxvr.conditioning.pieces import Pieces
from jaxvr.controls import Controls
from jaxvr.engine.problem import Problem
from jaxvr.engine.schedule import (
    ROUND_MULTIPLE,
    Request,
    after_a_tuner,
    fitting_chunk_size,
    floor_power_of_two,
    for_dearer_draws,
    lengths,
    usual_chunk_size,
)
from jaxvr.engine.stopping import judge
from jaxvr.engine.sweep import Sweep
from jaxvr.moments.record import Record
from jaxvr.moments.summary import Summary, summarize
from jaxvr.moments.tails import Tail, binning
from jaxvr.moments.tally import Design, Tally
from jaxvr.proposals import Proposal
from jaxvr.proposals.tuned import Tuned
from jaxvr.results import Count, Estimate, Flags, Plan, Status, flag
from jaxvr.samplers import Sampler

Review = Callable[[Summary, Record], Summary]


class Round(NamedTuple):
    """The state of a run when a round has ended. Lengths are in indices of one stream."""

    estimate: Estimate
    length: Count
    next_length: Count  # equal to `length` when the run is over
    shortfall: Array  # the worst half-width over its tolerance


class Piloted(NamedTuple):
    """What a tuner's pilot means for the run that follows it."""

    spent: Array | int = 0  # the calls that it has made, out of the request's. They may be traced
    status: Flags | int = 0  # the flags that it has raised
    review: Review | None = None  # amends the summary of each round
    parts: int = 1  # into which each stream of a fixed run is cut, so that enough are left
    first_round: int = 0  # the calls that a run to a tolerance should start with
    rounding: Array | None = None  # for each output, a bias that its choice of points may leave


NO_PILOT = Piloted()


@pytree
class Run:
    """A problem, how to sample it, and when to stop. Lengths are in indices of one stream."""

    problem: Problem
    sampler: Sampler  # bound to the inputs
    proposal: Proposal | None
    controls: Controls | None  # their function is in `problem`
    tolerance: tuple[Array, Array] | None
    review: Review | None  # a tuner's amendment of each summary. It is a pytree, such as a `Partial`
    spent: Count  # calls made by pilots
    status: Flags  # flags raised by a tuner
    rounding: Array | None  # for each output, a bias that a tuner's choice of points may leave
    streams: Array  # those of the design's that the tuner has left calls for
    longest: Count  # likewise, of `last`
    design: Design = static()
    first: int = static()  # the shortest round, which sets the chunks and the bins
    first_round: int = static()  # the length that it starts with
    last: int = static()
    may_give_up: bool = static()
    level: float = static()
    mesh: Mesh | None = static()
    chunk_size: int | None = static()

    @staticmethod
    def of(
        problem: Problem,
        request: Request,
        plan: Plan,
        controls: Controls | None = None,
        piloted: Piloted = NO_PILOT,
    ) -> "Run":
        spent, status, review, parts, first_round, rounding = piloted
        sampler = plan.sampler
        is_fitted = controls is not None and controls.coefficients is None
        streams, first, last = lengths(request, sampler, problem.control_count * is_fitted, parts)
        used, longest = after_a_tuner(request.n, spent, streams, first, last, sampler._may_stop_anywhere)
        if (pieces := _pieces(problem, plan)) is not None:
            fewer = for_dearer_draws(pieces.calls, used, longest, streams, first, last)
            is_used = (pieces.count > 0) & (fewer[1] >= min(first, ROUND_MULTIPLE))
            used, longest = select(is_used, fewer, (used, longest))
            pieces = replace(pieces, count=pieces.count * is_used, rounding=pieces.rounding * is_used)
            problem = replace(problem, pieces=pieces if is_traced(is_used) or is_used else None)
        is_weighted = plan.proposal is not None or problem.log_offset is not None
        weighting: Literal["none", "ratio", "self"] = "ratio" if is_weighted else "none"
        design = Design(
            outputs=problem.model.outputs.size,
            controls=problem.control_count,
            weighting=weighting if problem.log_density is None else "self",
            replicated=sampler._replicated,
            streams=streams,
            calls_per_index=sampler._calls_per_index,
            is_event=problem.is_event,
        )
        return Run(
            problem=replace(problem, baseline=_baseline(problem, plan.baseline, design)),
            sampler=_bound(sampler, problem, plan.proposal),
            proposal=plan.proposal,
            controls=None if controls is None else replace(controls, fn=None, pilot=0),
            tolerance=request.tolerance,
            review=review,
            spent=Count.of(spent),
            status=np.int32(status) if isinstance(status, int) else status,
            rounding=rounding,
            streams=namespace(used).asarray(used, np.int32),
            longest=Count.of(longest),
            design=design,
            first=first,
            first_round=max(first, min(floor_power_of_two(first_round // streams), last // 2)),
            last=last,
            may_give_up=request.may_give_up,
            level=request.level,
            mesh=request.mesh,
            chunk_size=request.chunk_size,
        )

    def size(self) -> int:
        """The indices in a chunk."""
        problem, design, platform = self.problem, self.design, self.problem.platform
        wanted = self.chunk_size or usual_chunk_size(problem.width, design.columns, platform)
        size = fitting_chunk_size(wanted, design.streams, self.first, self.last, platform)
        # A callback gets no padding, so only the last round may end within a chunk.
        return min(size, ROUND_MULTIPLE) if problem.has_callback and self.first < self.last else size

    def first_length(self) -> Count:
        length = Count.of(self.first_round)
        return length if self.problem.pieces is None else select(self.longest < length, self.longest, length)

    def sweep(self) -> Sweep:
        """Return the sweep of the first round, not yet prepared."""
        problem = self.problem
        size = self.size()
        bins, group = binning(self.design, self.first, self.last)
        return Sweep(
            problem=problem,
            sampler=self.sampler,
            proposal=None if self.proposal is None else self.proposal._bind(problem.space),
            start=Count.of(0),
            stop=self.first_length(),
            streams=self.streams,
            prepared=None,
            design=self.design,
            size=size,
            bins=bins,
            group=group,
            remainder=self.last % size if problem.has_callback else 0,
        )

    def givens(self, sweep: Sweep) -> dict[str, Any]:
        """Return the fields of a `Record` that no draw changes."""
        problem = self.problem
        design = self.design
        proposal = sweep.proposal
        xp = jnp if is_traced(problem.key_data) else np
        status = self.status if proposal is None else self.status | proposal._flags()
        for model in filter(None, (problem.model, problem.controls, problem.log_density)):
            status = status | model.status
        is_valid = stop_gradient(sweep.sampler)._is_valid() & problem.is_valid(proposal)
        correction = None
        if self.controls is not None and problem.controls is not None:
            correction = self.controls._flattened(problem.controls.outputs, problem.model.outputs)
        is_neutral = design.weighting == "none" if proposal is None else proposal._is_neutral()
        roundings = (self.rounding, None if problem.pieces is None else problem.pieces.rounding)
        return {
            "baseline": xp.zeros(design.columns) + (0 if problem.baseline is None else problem.baseline),
            "correction": correction,
            "status": status | flag(Status.BAD_PARAMETER, ~xp.asarray(is_valid)),
            "keys": xp.asarray(problem.key_data)[None],
            "is_weighted": ~xp.asarray(is_neutral),
            "rounding": sum((part for part in roundings if part is not None), xp.zeros(design.outputs)),
            "outputs": problem.model.outputs,
            "level": self.level,
            "is_sequential": self.tolerance is not None,
        }

    def closer(self, sweep: Sweep) -> Callable[[Tally, Count], Round]:
        """Return the function that closes a round, given the tally so far and the length of its streams."""
        givens = self.givens(sweep)

        def close(tally: Tally, length: Count) -> Round:
            return self._closed(Record(tally, Tail.of(tally), self.calls(length), **givens), length)

        return close

    def calls(self, length: Count) -> Count:
        """Return the calls that streams of this `length` take, with those of the pilots."""
        calls = length * (self.streams * self.design.calls_per_index)
        if self.problem.pieces is not None:
            calls *= self.problem.pieces.calls
        return calls + self.spent

    def _closed(self, record: Record, length: Count) -> Round:
        summary = summarize(record)
        summary = summary if self.review is None else self.review(summary, record)
        xp, last = namespace(summary.value), self.longest
        if self.tolerance is None:
            return Round(summary.estimate(record), length, length, xp.zeros(()))
        room = float(self.last) / length.as_float() if self.may_give_up else None
        doublings = 4 if self.sampler._may_stop_anywhere else 1
        flags, growth, shortfall = judge(summary, record, self.tolerance, room, doublings)
        multiples = xp.ceil(xp.minimum(length.as_float() * growth, 2.0**41) / ROUND_MULTIPLE)
        target = Count.of(ROUND_MULTIPLE * multiples)
        next_length = select(growth == 1, length, select(target < last, target, last))
        return Round(summary._replace(flags=flags).estimate(record), length, next_length, shortfall)


@library_settings()
def _bound(sampler: Sampler, problem: Problem, proposal: Proposal | None) -> Sampler:
    """Bind the sampler before any trace, while the structure of a concrete rotation can still be seen."""
    extra = 0 if proposal is None else proposal._extra
    return (sampler if is_traced(sampler) else to_host(sampler))._bind(problem.space, extra)


def _pieces(problem: Problem, plan: Plan) -> Pieces | None:
    """A plan's, if they fit the problem."""
    if (pieces := plan.pieces) is None or len(pieces.rounding) != problem.model.outputs.size:
        return None
    if problem.has_callback or problem.boundary is not None or not problem.margin_count():
        return None
    if (proposal := plan.proposal) is not None:  # the pieces' chances are those of unweighted draws
        if not isinstance(proposal, Tuned):
            return None
        pieces = replace(pieces, count=pieces.count * proposal._is_neutral())
    return stop_gradient(pieces) if is_traced(pieces) else rounded(to_host(pieces))


def _baseline(problem: Problem, baseline: Array | None, design: Design) -> Array | None:
    """A plan's, if it fits the problem. It is rounded as the values are, so that they can equal it."""
    has_no_use = problem.log_offset is not None or design.weighting == "self"
    if baseline is None or np.shape(baseline) != (design.columns,) or has_no_use:
        return None
    if is_traced(baseline):
        return finite_or_zero(stop_gradient(baseline).astype(float))
    return finite_or_zero(np.asarray(baseline, float if problem.is_hosted else float_dtype()))
