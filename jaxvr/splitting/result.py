"""From the replicates to an estimate: the engine's interval, with the checks and advice of splitting."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, library_settings, namespace, to_host
from jaxvr._support.linalg import safe_divide
from jaxvr._support.pytree import is_traced, pytree, replace
from jaxvr.moments.record import Record
from jaxvr.moments.summary import Summary, summarize
from jaxvr.results import Count, Estimate, Status, flag
from jaxvr.results.intervals import binomial_interval
from jaxvr.samples.tallied import mean_of_rows
from jaxvr.splitting.chain import ENDED, PASSED
from jaxvr.splitting.runs import Run

# Replicates that carry the estimate. With fewer, the ones not yet seen decide the variance.
_LEAST_EFFECTIVE = 25

_BETTER_SCORE = "give a score that tells better how likely a state is to pass."
_ADVICE = {
    Status.NO_HITS: (
        "No path passed the threshold, so the event is impossible, or too rare to find. Check that the score "
        "grows toward the event and can exceed the threshold; otherwise raise n."
    ),
    Status.NOT_CONVERGED: (
        "The pilot's paths stopped rising before the threshold, so the levels do not lead there. The score "
        "may be flat or lead to a dead end, or the chance may be below 1e-30. Raise n, or " + _BETTER_SCORE
    ),
    Status.DEGENERATE_WEIGHTS: (
        "The paths that passed descend from a few, so the interval is unreliable, and the value is probably "
        "too low. Raise n, or " + _BETTER_SCORE
    ),
    Status.HEAVY_TAIL: (
        "A few paths had far more successful copies than the rest, so the interval may be too narrow. Raise "
        "n, or " + _BETTER_SCORE
    ),
    Status.FEW_HITS: "The answer rests on a handful of paths, too few for a reliable interval. Raise n.",
    Status.TRIALS_EXHAUSTED: (
        "The calls ran out before every path had ended, so the value is too low. The paths are too long for "
        "n, or their copies multiplied faster than the pilot foresaw. Raise n, or " + _BETTER_SCORE
    ),
    Status.NON_FINITE: (
        "The score was NaN on some paths, which count as neither passed nor ended. Make it a number there, "
        "or ±inf."
    ),
    Status.INDEX_OUT_OF_RANGE: (
        "On some paths step, score or stop read past the end of an array, and those paths were dropped. Make "
        'the array longer; if that is meant, use x.at[i].get(mode="clip").'
    ),
}


@pytree
class Context:
    """What a summary needs besides the record."""

    start_fate: Array
    plain_cost: Array  # calls for a path of plain Monte Carlo
    roots: Array  # in a replicate, on average


@pytree
class Passage(Estimate):
    """An `Estimate` whose units are the replicates of a splitting."""

    _context: Any = dataclasses.field(default=None)

    __repr__ = Estimate.__repr__

    @staticmethod
    def of(summary: Summary, record: Record, context: Context) -> "Passage":
        result = replace(Passage(**vars(summary.estimate(record))), _context=context)
        return result if is_traced(result) else result._on_device()

    def _from_whole(self, whole: Estimate) -> "Passage":
        """`merge` calls this on the first of its estimates, with the record of them all."""
        parts = whole._record, self._context
        record, context = parts if is_traced(parts) else to_host(parts)
        with library_settings():
            context = jax.tree.map(lambda leaf: leaf.ravel()[0], context)
            return Passage.of(reviewed(record, context), record, context)

    def _advice(self, status: Status) -> str:
        if status == Status.NO_HITS and np.all(np.asarray(self._context.start_fate) == ENDED):
            return "stop(start) is true, so every path ended before its first step. Start a step later."
        return _ADVICE.get(status) or super()._advice(status)

    def _explain(self) -> str:
        codes = np.asarray(self.status)
        if codes.ndim == 0:
            return super()._explain()
        return "\n".join(
            f"In {np.count_nonzero(codes & status):,} of {codes.size:,} results: {self._advice(status)}"
            for status in Status(int(np.bitwise_or.reduce(codes, axis=None)))
        )


def recorded(run: Run, key_data: Array, level: float, is_sequential: bool) -> tuple[Record, Context]:
    xp, ladder = namespace(run), run.ladder
    values = safe_divide(run.passed, run.roots) * xp.exp(-ladder.importance[-1])
    record = replace(
        mean_of_rows(values, None, None, None, level)._record,
        calls=Count.of(run.calls),
        status=run.status,
        keys=key_data[None],
        is_sequential=is_sequential,
    )
    context = Context(ladder.start_fate, ladder.plain_cost, run.roots.mean())
    return (record if is_traced(record) else to_host(record)), context


def reviewed(record: Record, context: Context) -> Summary:
    summary = summarize(record)
    xp, value, flags, evidence = namespace(summary), summary.value, summary.flags, summary.diagnostics
    is_sure, replicates = context.start_fate == PASSED, record.tally.totals.indices
    # If every path passed, the replicates agree exactly, yet a rare one that does not cannot be ruled out.
    is_unanimous = (flags & Status.NO_VARIATION != 0) & (abs(value - 1) < 16 * np.finfo(float_dtype()).eps)
    surely_above = binomial_interval(xp.ones_like(value), replicates * context.roots, record.level)[0]
    low = xp.where(is_sure, 1, xp.where(is_unanimous, surely_above, xp.maximum(summary.low, 0)))
    high = xp.where(flags & Status.TRIALS_EXHAUSTED != 0, np.inf, summary.high)
    is_degenerate = (evidence.hits > 0) & (evidence.ess < _LEAST_EFFECTIVE)
    flags = flags & ~flag(Status.NO_VARIATION, is_unanimous) | flag(Status.DEGENERATE_WEIGHTS, is_degenerate)

    # p(1 − p) / (calls / plain_cost) over stderr², in an order that does not underflow.
    paths = record.calls.as_float() / xp.maximum(context.plain_cost, 1)
    ratio = safe_divide(value, summary.stderr) * safe_divide(xp.maximum(1 - value, 0), summary.stderr * paths)
    return summary._replace(
        low=low,
        high=xp.minimum(high, xp.maximum(value, 1)),
        flags=flags,
        variance_ratio=xp.where((value > 0) & (summary.stderr > 0), ratio, 1),
    )
