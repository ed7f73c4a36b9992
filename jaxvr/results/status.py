"""What can go wrong at run time, and how a result says so."""

import enum
from typing import Any, Self, TypeAlias

import numpy as np

from jaxvr._support.arrays import Array, ArrayLike, namespace
from jaxvr._support.pytree import is_traced
from jaxvr._support.warning import warn
from jaxvr.results.plain import plain, public_fields

Flags: TypeAlias = Array | np.int32
"""The bits of some statuses, as int32."""


class Status(enum.IntFlag):
    """The bits of a result's `.status`. Test one with `result.status & Status.NO_HITS`.

    >>> Status(6)
    <Status.NON_FINITE|NO_HITS: 6>
    """

    OK = 0
    BAD_PARAMETER = 1 << 0
    NON_FINITE = 1 << 1
    NO_HITS = 1 << 2
    FEW_HITS = 1 << 3
    NO_VARIATION = 1 << 4
    HEAVY_TAIL = 1 << 5
    DEGENERATE_WEIGHTS = 1 << 6
    MISSED_REGION = 1 << 7
    CONTROL_MISMATCH = 1 << 8
    INFEASIBLE = 1 << 9
    NOT_CONVERGED = 1 << 10
    PRECISION_LIMIT = 1 << 11
    TOLERANCE_NOT_MET = 1 << 12
    INTERRUPTED = 1 << 13
    DISCONTINUOUS = 1 << 14
    SHARED_KEY = 1 << 15
    BOUND_TOO_LOW = 1 << 16
    TRIALS_EXHAUSTED = 1 << 17
    SERIAL_CORRELATION = 1 << 18
    CHAINS_DISAGREE = 1 << 19
    NOT_LINEAR = 1 << 20
    INDEX_OUT_OF_RANGE = 1 << 21
    INTEGER_OVERFLOW = 1 << 22
    NO_ERROR_BAR = 1 << 23


ADVICE = {
    Status.BAD_PARAMETER: (
        "A traced parameter is impossible: a distribution's or proposal's parameter out of range, a "
        "rotation that is not orthogonal, or a zero direction. Call outside jit to see which."
    ),
    Status.NON_FINITE: (
        "Some values were NaN or infinite. Find the input that causes them, and make the model or data "
        "finite there."
    ),
    Status.NO_HITS: (
        "Every value was zero, so the event was never seen. Try jaxvr.probability, or pass "
        "proposal=optimize_is_shift(...).proposal."
    ),
    Status.FEW_HITS: (
        "The answer rests on a handful of draws, too few for a reliable interval. Use more draws; for a "
        "rare event, try jaxvr.probability."
    ),
    Status.NO_VARIATION: (
        "Every draw gave the same value, so a rare different one cannot be ruled out. If there is one, "
        "estimate the departure from this value with jaxvr.auto_estimate."
    ),
    Status.HEAVY_TAIL: (
        "The largest values fall off so slowly that the variance may be infinite, and then no interval "
        "holds. Use more draws or a proposal that reaches the tail, or cap the output."
    ),
    Status.DEGENERATE_WEIGHTS: (
        "A few importance weights dominate, so they cannot support the interval. Use a wider or better "
        "placed proposal; for a rare event, try jaxvr.probability."
    ),
    Status.MISSED_REGION: (
        "A region that matters lies where the proposal does not reach, so the value would be too low. "
        "jaxvr.probability covers several regions; if you used it, raise n."
    ),
    Status.CONTROL_MISMATCH: (
        "A control's sample mean lies many standard errors from its stated mean. The stated mean is "
        "probably wrong; otherwise the draws rarely reach where the control varies."
    ),
    Status.INFEASIBLE: (
        "No positive weights give the stated means: they lie outside the range of the samples. Check the "
        "means, or use more samples."
    ),
    Status.NOT_CONVERGED: "The search ended before it converged. Raise n, or try another optimizer.",
    Status.PRECISION_LIMIT: (
        "Rounding error is larger than the accuracy asked for. Loosen the tolerance, or enable float64 "
        'with jax.config.update("jax_enable_x64", True). Scale up any output that is near the smallest float.'
    ),
    Status.TOLERANCE_NOT_MET: (
        "The run reached n before the tolerance, or saw that it would. Raise n, or loosen rtol or atol."
    ),
    Status.INTERRUPTED: "The run was interrupted. This is the estimate from the draws made so far.",
    Status.DISCONTINUOUS: (
        "The model, its slope or an input's support jumps as the argument moves, and that jump was not "
        "followed, so the pathwise derivative is wrong. The default method follows jumps at order 1 and "
        "kinks at order 2, if comparisons make them, but not in a simulator's draws that have no coordinate. "
        "Otherwise smooth the jump with jaxvr.integrate_out."
    ),
    Status.SHARED_KEY: "Estimates made with the same key were merged. Give each run a key of its own.",
    Status.BOUND_TOO_LOW: (
        "The density or rate exceeded its stated bound, so the draws have the wrong distribution. Raise "
        "the bound."
    ),
    Status.TRIALS_EXHAUSTED: (
        "The trials ran out before enough were accepted. Allow more trials or gaps, or tighten the bound."
    ),
    Status.SERIAL_CORRELATION: (
        "Neighbouring rows are correlated, as in a Markov chain or a time series, so the interval is too "
        "narrow. Pass chains= to sample_mean or control_variates; elsewhere, thin the rows. If they are "
        "independent and only their order is not, shuffle them."
    ),
    Status.CHAINS_DISAGREE: (
        "The chains, or the halves of one, differ in mean or spread, so they have not converged. Drop the "
        "warm-up, and run them for longer. The rows must hold one whole chain after another."
    ),
    Status.NOT_LINEAR: (
        "The function is far from linear, or has no derivative, within the means' own error, as when a "
        "denominator may be zero. So its interval does not hold. Use more draws. If the means are "
        "huge or tiny, the derivative may have overflowed: rescale them."
    ),
    Status.INDEX_OUT_OF_RANGE: (
        "On some draws the model read past the end of an array, as when a loop outruns its inputs, and JAX "
        'gave it the last entry again. Give it more inputs; if that is meant, use x.at[i].get(mode="clip").'
    ),
    Status.INTEGER_OVERFLOW: (
        "The model reads NumPy integers that are too large for int32, from args or from outside itself, and "
        "JAX wraps them. Convert them to floats."
    ),
    Status.NO_ERROR_BAR: (
        "One scramble gives a value, but cannot show its error. For an interval, leave scrambles out, or "
        "merge runs from several keys."
    ),
}


class StatusError(RuntimeError):
    """`.check()` was called on a result that is not ok."""


def flag(status: Status, condition: ArrayLike) -> Array:
    """`status` where `condition` holds, and OK elsewhere. Combine flags with `|`."""
    return namespace(condition).where(condition, np.int32(status), np.int32(0))


def union(flags: Flags, axis: int | None = None) -> Array:
    """The flags that any entry has."""
    return namespace(flags).bitwise_or.reduce(flags, axis=axis)


class Result:
    """What every result shares. Subclasses are pytrees with a `status` field."""

    status: Array

    @property
    def ok(self) -> Array:
        """True where nothing was flagged."""
        return self.status == 0

    def check(self) -> Self:
        """Raise `StatusError`, with the cause and what to try, unless the result is ok."""
        if is_traced(self.status):
            raise TypeError("check() cannot run under jit or vmap. Return the result, then check it.")
        if message := self._explain():
            raise StatusError(message)
        return self

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain numbers, lists and dicts, for `json.dumps` or `pandas.DataFrame`.

        NaN and infinity become `None`. `flags` names the bits of `status`.
        """
        if is_traced(self):
            raise TypeError("to_dict() cannot run under jit or vmap. Return the result, then convert it.")
        codes = np.asarray(self.status)
        names = np.vectorize(lambda code: Status(int(code)).name if code else "", otypes=[object])(codes)
        calls = {"n": self.n} if hasattr(self, "n") else {}
        return plain(self._figures() | calls | {"status": codes, "ok": codes == 0, "flags": names.tolist()})

    def _figures(self) -> dict[str, Any]:
        """The answer, without the evidence and the methods behind it."""
        left_out = ("diagnostics", "plan", "history", "estimates")
        return {name: value for name, value in public_fields(self).items() if name not in left_out}

    def _warn(self) -> Self:
        """Warn, outside tracing, unless the result is ok. Public functions end with this."""
        if not is_traced(self.status) and (message := self._explain()) and not is_traced(self):
            warn(message)
        return self

    def _advice(self, status: Status) -> str:
        """The message for one flag of an unbatched result. Subclasses add their figures."""
        return ADVICE[status]

    def _explain(self) -> str:
        codes = np.asarray(self.status)
        if codes.ndim == 0:
            return "\n".join(self._advice(status) for status in Status(int(codes)))
        return "\n".join(
            f"In {np.count_nonzero(codes & status):,} of {codes.size:,} results: {ADVICE[status]}"
            for status in Status(int(np.bitwise_or.reduce(codes, axis=None)))
        )

    def _status_note(self) -> str:
        """The end of a printed result: nothing when ok."""
        codes = np.asarray(self.status)
        if not codes.any():
            return ""
        names = Status(int(np.bitwise_or.reduce(codes, axis=None))).name
        share = f" in {np.count_nonzero(codes):,} of {codes.size:,}" if codes.ndim else ""
        return f" [{names}{share}]"

    def _is_printable(self) -> bool:
        """False under tracing, and where `jax.tree.map` has replaced the arrays."""
        return not is_traced(self) and np.asarray(self.status).dtype == np.int32
