"""Joining estimates from independent keys."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.checks import describe
from jaxvr._support.pytree import is_traced, replace
from jaxvr.moments.summary import Record, summarize
from jaxvr.moments.tally import combine
from jaxvr.results import Count, Estimate, Status, flag


def merge(*estimates: Any) -> Estimate:
    """The estimate that one run over all these runs' independent units would give.

    Pass estimates of the same model, made with different keys: as arguments, as a list, or batched by
    `vmap`. Their lengths may differ. Controls are fitted again to all the draws. Runs that share a key share
    draws, and are refused.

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
                "merge takes results of estimate, auto_estimate or probability. For stored samples, join the samples."
            )
    records = [estimate._record for estimate in estimates]
    for record in records[1:]:
        _check_alike(records[0], record)
    if not is_traced([record.keys for record in records]):
        keys = np.concatenate([np.reshape(record.keys, (-1, 2)) for record in records])
        if len(np.unique(keys, axis=0)) < len(keys):
            raise ValueError(
                "Two of these estimates were made with the same key, so they share draws, and merging them "
                "would understate the error. Give each run a key of its own, from jax.random.split."
            )
    return _merge(records)._warn()


def _check_alike(first: Record, other: Record) -> None:
    designs = [dataclasses.replace(record.tally.design, streams=1) for record in (first, other)]
    corrections = [jax.tree.structure(record.correction) for record in (first, other)]
    differences = {
        "outputs": (first.outputs.structure, first.outputs.shapes)
        != (other.outputs.structure, other.outputs.shapes),
        "precision": first.tally.peaks.dtype != other.tally.peaks.dtype,
        "level": first.level != other.level,
        "kind of sampler, proposal or controls": designs[0] != designs[1] or corrections[0] != corrections[1],
    }
    if not any(differences.values()) and first.correction is not None and not is_traced((first, other)):
        differences["controls' means"] = not np.allclose(
            first.correction.mean, other.correction.mean, 1e-6, 0
        )
    for name, differs in differences.items():
        if differs:
            raise ValueError(f"Estimates can be merged only if they have the same {name}, and these do not.")


@jax.jit
def _merge(records: list[Record]) -> Estimate:
    rows = [record.tally.sums.batches.shape[-2] for record in records]

    def as_stack(record: Record) -> Record:
        """With one leading axis over runs, and as many batches as any other record."""
        axes, runs = record.tally.anchor.log_offset.ndim, record.tally.anchor.log_offset.size
        record = jax.tree.map(lambda leaf: leaf.reshape(runs, *leaf.shape[axes:]), record)
        sums, design = record.tally.sums, dataclasses.replace(record.tally.design, streams=1)
        padded = jnp.pad(sums.batches, ((0, 0), (0, max(rows) - sums.batches.shape[1]), (0, 0)))
        return replace(record, tally=replace(record.tally, sums=sums._replace(batches=padded), design=design))

    stacks = list(map(as_stack, records))
    join = lambda parts: jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    tallies = join([stack.tally for stack in stacks])
    tally = combine(tallies, joins_streams=tallies.design.replicated)
    if tallies.design.replicated:
        counts = np.repeat(rows, [len(stack.keys) for stack in stacks])
        filled = np.flatnonzero(np.arange(max(rows)) < counts[:, None])
        design = dataclasses.replace(tally.design, streams=len(filled))
        tally = replace(tally, sums=tally.sums._replace(batches=tally.sums.batches[filled]), design=design)

    calls, statuses, is_weighted = join([(stack.calls, stack.status, stack.is_weighted) for stack in stacks])
    keys = jnp.concatenate([stack.keys.reshape(-1, 2) for stack in stacks])
    ordered = keys[jnp.lexsort(keys.T)]
    is_shared = jnp.any(jnp.all(ordered[1:] == ordered[:-1], axis=1))
    merged = replace(
        records[0],
        tally=tally,
        calls=jax.tree.map(lambda words: words[-1], jax.lax.associative_scan(Count.__add__, calls)),
        correction=jax.tree.map(lambda leaf: leaf[0], stacks[0].correction),
        status=jnp.bitwise_or.reduce(statuses) | flag(Status.SHARED_KEY, is_shared),
        keys=keys,
        is_weighted=jnp.any(is_weighted),
        is_sequential=any(record.is_sequential for record in records),
    )
    return summarize(merged).estimate
