"""Rejection sampling, for a density that has no quantile function."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvr._support.arrays import float_dtype
from jaxvr._support.checks import check_args, check_callable, check_count, check_key
from jaxvr._support.pytree import pytree
from jaxvr.dist.base import Distribution
from jaxvr.dist.elementary import Exponential
from jaxvr.dist.foreign import as_distribution
from jaxvr.dist.parameters import REAL, as_parameter, check_domain, real
from jaxvr.results import Result, Status, flag
from jaxvr.tracing import Traced, compiled, may_jump, trace

_MOST_TRIALS = 2**30  # they are counted in int32


@pytree
class RejectionSample(Result):
    """What `rejection_sample` returns.

    Attributes:
        samples: The draws, along the first axis. Slots that were never filled hold NaN.
        count: How many slots were filled.
        trials: How many candidates were tried.
        acceptance_rate: The share of them that passed.
        max_log_ratio: The largest log(density / proposal) seen. A valid `log_bound` is at least this.
    """

    samples: Array
    count: Array
    trials: Array
    acceptance_rate: Array
    max_log_ratio: Array
    status: Array

    def __repr__(self) -> str:
        if not self._is_printable():
            return "RejectionSample(...)"
        rate = float(jnp.mean(self.acceptance_rate))
        return f"RejectionSample(shape {self.samples.shape}, {rate:.2%} accepted){self._status_note()}"

    def _advice(self, status: Status) -> str:
        if status == Status.BOUND_TOO_LOW:
            return (
                f"log(density / proposal) reached {float(self.max_log_ratio):.6g}, above log_bound, so the "
                "draws have the wrong distribution. Raise log_bound, or use a proposal with heavier tails."
            )
        if status == Status.TRIALS_EXHAUSTED:
            return (
                f"Only {int(self.count):,} of {len(self.samples):,} draws were accepted in "
                f"{int(self.trials):,} trials, and the largest log(density / proposal) was "
                f"{float(self.max_log_ratio):.6g}. Lower log_bound, move the proposal to where the density "
                "is, or raise max_trials."
            )
        if status == Status.NON_FINITE:
            return "log_density was NaN or +inf at a candidate. Return -inf where the density is zero."
        return super()._advice(status)


def rejection_sample(
    key: Array,
    log_density: Callable[..., ArrayLike],
    proposal: Any,
    log_bound: ArrayLike,
    n: int,
    *,
    args: tuple[Any, ...] = (),
    max_trials: int | None = None,
) -> RejectionSample:
    """`n` exact draws from a density p known up to a constant, given that p ≤ exp(log_bound) · proposal.

    `log_density(x, *args)` is log p at one draw of `proposal`. A candidate is kept with probability
    p / (exp(log_bound) · proposal). The search ends after `max_trials` candidates, by default 1,000 for each
    draw and at least 100,000, or as soon as the density is NaN.

    Slots that were not filled hold NaN, and the result is flagged. A candidate that breaks the bound is
    flagged `BOUND_TOO_LOW`, but a bound that fails only where no candidate landed cannot be detected.

    >>> from jaxvr.dist import Laplace
    >>> normal = rejection_sample(jax.random.key(0), lambda x: -x * x / 2, Laplace(), 0.5 + jnp.log(2), 10**5)
    >>> round(float(normal.acceptance_rate), 2)
    0.76
    """
    key, n = check_key(key), check_count("n", n, most=_MOST_TRIALS)
    check_callable("log_density", log_density)
    args = check_args(args)
    log_bound = as_parameter("log_bound", log_bound)
    check_domain("log_bound", log_bound, REAL)
    if jnp.ndim(log_bound):
        raise ValueError(f"log_bound must be a single number, but has shape {jnp.shape(log_bound)}.")
    if max_trials is None:
        max_trials = min(max(1000 * n, 100_000), _MOST_TRIALS)
    max_trials = check_count("max_trials", max_trials, least=n, most=_MOST_TRIALS)
    proposal = as_distribution(proposal)
    draw = jax.ShapeDtypeStruct(proposal.shape, float_dtype())
    target = trace("log_density", lambda x, args: _one_number(log_density(x, *args)), draw, args)
    with may_jump():
        return _run(key, target, proposal, log_bound, args, n, max_trials)._warn()


def _one_number(output: Any) -> Array:
    target = real(output)
    if target.size != 1:
        raise ValueError(
            f"log_density must return one number for a draw, but returned shape {target.shape}. Sum it over "
            "the coordinates."
        )
    return target.reshape(())


class _State(NamedTuple):
    samples: Array
    accepted: Array
    trials: Array
    max_log_ratio: Array
    status: Array


@functools.partial(compiled, static_argnums=(5, 6))
def _run(
    key: Array,
    log_density: Traced,
    proposal: Distribution,
    log_bound: Array,
    args: Any,
    n: int,
    max_trials: int,
) -> RejectionSample:
    batch = min(max(n, 64), 16_384)

    def weigh(x: Array) -> tuple[Array, Array]:
        """The log ratio of the densities, and how much of it may be rounding error."""
        target, envelope = log_density(x, args), jnp.sum(proposal.log_prob(x))
        return target - envelope, 16 * jnp.finfo(x.dtype).eps * (1 + abs(target) + abs(envelope))

    def try_batch(state: _State) -> _State:
        draw_key, test_key = jax.random.split(jax.random.fold_in(key, state.trials))
        candidates = proposal.sample(draw_key, batch)
        log_ratio, rounding = jax.vmap(weigh)(candidates)
        counted = state.trials + jnp.arange(batch, dtype=jnp.int32) < max_trials
        log_ratio = jnp.where(counted, log_ratio, -jnp.inf)
        finite = log_ratio < jnp.inf
        kept = finite & (Exponential().sample(test_key, batch) > log_bound - log_ratio)
        slots = jnp.where(kept, state.accepted + jnp.cumsum(kept, dtype=jnp.int32) - 1, n)
        return _State(
            state.samples.at[slots].set(candidates, mode="drop"),
            state.accepted + jnp.sum(kept, dtype=jnp.int32),
            state.trials + jnp.sum(counted, dtype=jnp.int32),
            jnp.fmax(state.max_log_ratio, jnp.nanmax(log_ratio)),
            state.status
            | flag(Status.NON_FINITE, ~jnp.all(finite))
            | flag(Status.BOUND_TOO_LOW, jnp.any(log_ratio - rounding > log_bound)),
        )

    def wanting(state: _State) -> Array:
        return (state.accepted < n) & (state.status & int(Status.NON_FINITE | Status.BAD_PARAMETER) == 0)

    refused = flag(Status.BAD_PARAMETER, ~(proposal._is_valid() & jnp.isfinite(log_bound)))
    empty, zero = real(jnp.full((n, *proposal.shape), jnp.nan)), jnp.int32(0)
    start = _State(empty, zero, zero, real(-jnp.inf), jnp.asarray(refused))
    end = lax.while_loop(lambda state: wanting(state) & (state.trials < max_trials), try_batch, start)
    return RejectionSample(
        samples=end.samples,
        count=jnp.minimum(end.accepted, n),
        trials=end.trials,
        acceptance_rate=real(end.accepted) / jnp.maximum(end.trials, 1),
        max_log_ratio=end.max_log_ratio,
        status=end.status | flag(Status.TRIALS_EXHAUSTED, wanting(end)),
    )
