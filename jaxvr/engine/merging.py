"""Joining estimates from independent keys."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import float_dtype
from jaxvr._support.checks import describe
from jaxvr._support.pytree import is_traced, replace
from jaxvr.engine import compiling
from jaxvr.moments.summary import Record, summarize
from jaxvr.moments.tally import combine
from jaxvr.results import Count, Estimate, Status, flag

# A tuner may raise this after the draws were summed, and more draws from its plan do not cure it.
_LASTING = np.int32(Status.MISSED_REGION)


def merge(*estimates: Any) -> Estimate:
    """The estimate that one run over all these runs' independent units would give.

    Pass estimates of the same model, made with different keys: as arguments, as a list, or batched by
    `vmap`. Their lengths may differ. Controls are fitted again to all the draws. Runs that share a key share
    draws, and are refused; under a trace the result is flagged `SHARED_KEY`.

    >>> import jax, jaxvr
    >>> runs = [jaxvr.estimate(key, lambda z: z[0], 1, 1000) for key in jax.random.split(jax.random.key(0))]
    >>> int(jaxvr.merge(*runs).n)
    2000
    """
    if len(estimates) == 1 and isinstance(estimates[0], list | tuple):
        estimates = tuple(estimates[0])
    if not estimates:
        raise ValueError("merge needs at least one estimate.")
    for estimate in estimates:
        if not isinstance(estimate, Estimate):
            raise TypeError(f"merge takes estimates, not {describe(estimate)}.")
        if estimate._record is None:
            raise ValueError(
                "merge takes whole results of estimate, auto_estimate, probability or sensitivities. For "
                "stored samples, join the samples."
            )
    for estimate in estimates[1:]:
        _check_alike(estimates[0]._record, estimate._record)
    if estimates[0]._record.outputs.epsilon < np.finfo(float_dtype()).eps:
        raise ValueError(
            'These estimates were made in float64. Call jax.config.update("jax_enable_x64", True) before '
            "loading or merging them."
        )

    runs, keys, filled = _gathered([(estimate._record, estimate.status) for estimate in estimates])
    status = _check_runs(runs, keys)
    merged = _merge(replace(runs, keys=None), status, filled)
    merged = replace(merged, _record=replace(merged._record, keys=keys))
    # A result with several parts keeps one record for them all.
    return getattr(estimates[0], "_from_whole", lambda whole: whole)(merged)._warn()


def _check_alike(first: Record, other: Record) -> None:
    def traits(record: Record) -> dict[str, Any]:
        design, outputs = dataclasses.replace(record.tally.design, streams=1), record.outputs
        return {
            "outputs": (outputs.structure, outputs.shapes, outputs.is_boolean),
            "precision": (record.tally.peaks.dtype, outputs.epsilon),
            "level": record.level,
            "kind of sampler, proposal or controls": (design, jax.tree.structure(record.correction)),
        }

    for (name, own), others in zip(traits(first).items(), traits(other).values(), strict=True):
        if own != others:
            raise ValueError(f"Estimates can be merged only if they have the same {name}, and these do not.")


def _gathered(results: list[tuple[Record, Any]]) -> tuple[Record, Any, Any]:
    """One record with a first axis over runs, their keys, and which of its streams are not padding.

    Outside a trace this works on the host, so the runs may lie on any devices, and nothing is compiled.
    """
    xp: Any = jnp if is_traced(results) else np
    results = jax.tree.map(xp.asarray, results)
    most_rows = max(record.tally.sums.batches.shape[-2] for record, _ in results)
    is_sequential = any(record.is_sequential for record, _ in results)
    stacks, keys, rows = [], [], []
    for record, status in results:
        keys.append(record.keys.reshape(-1, 2))
        record = replace(record, keys=None, status=record.status | (status & _LASTING))
        record = jax.tree.map(lambda leaf, at=status: leaf.reshape(at.size, *leaf.shape[at.ndim :]), record)
        sums, design = record.tally.sums, dataclasses.replace(record.tally.design, streams=1)
        rows += [sums.batches.shape[1]] * status.size
        padded = xp.pad(sums.batches, ((0, 0), (0, most_rows - rows[-1]), (0, 0)))
        tally = replace(record.tally, sums=sums._replace(batches=padded), design=design)
        stacks.append(
            replace(record, tally=tally, outputs=results[0][0].outputs, is_sequential=is_sequential)
        )
    runs = jax.tree.map(lambda *leaves: xp.concatenate(leaves), *stacks)
    filled = np.flatnonzero(np.arange(most_rows) < np.array(rows)[:, None]) if design.replicated else None
    return runs, xp.concatenate(keys), filled


def _check_runs(runs: Record, keys: Any) -> Any:
    """Raise if the runs share a key or disagree on the controls' means. Under a trace, return flags."""
    xp: Any = jnp if is_traced(keys) else np
    ordered = keys[xp.lexsort(keys.T)]
    is_shared = xp.any(xp.all(ordered[1:] == ordered[:-1], axis=1))
    means_differ = False
    if runs.correction is not None:
        means_differ = ~xp.all(xp.isclose(runs.correction.mean, runs.correction.mean[:1], 1e-6, 0))
    if is_traced(keys):
        return flag(Status.SHARED_KEY, is_shared) | flag(Status.CONTROL_MISMATCH, means_differ)
    if is_shared:
        raise ValueError(
            "Two of these estimates were made with the same key, so they share draws, and merging them "
            "would understate the error. Give each run a key of its own, from jax.random.split."
        )
    if means_differ:
        raise ValueError(
            "Estimates can be merged only if they have the same controls' means, and these do not."
        )
    return np.int32(0)


def _summarize_runs(runs: Record, status: Any, filled: Any) -> Estimate:
    tally = combine(runs.tally, joins_streams=filled is not None)
    if filled is not None:
        design = dataclasses.replace(tally.design, streams=len(filled))
        tally = replace(tally, sums=tally.sums._replace(batches=tally.sums.batches[filled]), design=design)
    merged = replace(
        runs,
        tally=tally,
        calls=jax.tree.map(lambda words: words[-1], jax.lax.associative_scan(Count.__add__, runs.calls)),
        correction=jax.tree.map(lambda leaf: leaf[0], runs.correction),
        status=jnp.bitwise_or.reduce(runs.status) | status,
        is_weighted=jnp.any(runs.is_weighted),
    )
    return summarize(merged).estimate


_merge = compiling.TunedJit(_summarize_runs, compiling.FAST_TO_COMPILE)
