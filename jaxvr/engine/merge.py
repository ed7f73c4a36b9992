"""`merge`: joining estimates from independent keys."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, library_settings, namespace, to_host
from jaxvr._support.checks import describe
from jaxvr._support.pytree import is_traced, replace
from jaxvr.moments.record import Record
from jaxvr.moments.summary import summarize
from jaxvr.moments.tails import Tail
from jaxvr.moments.tally import combine
from jaxvr.results import Estimate, Flags, Status, flag, union
from jaxvr.tracing import compiled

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
        if getattr(estimate._record, "keys", None) is None:
            raise ValueError(
                "merge takes whole results of estimate, auto_estimate, probability, first_passage or "
                "sensitivities. For stored samples, join the samples."
            )
    for estimate in estimates[1:]:
        _check_alike(estimates[0]._record, estimate._record)
    if estimates[0]._record.outputs.epsilon < np.finfo(float_dtype()).eps:
        raise ValueError(
            'These estimates were made in float64. Call jax.config.update("jax_enable_x64", True) before '
            "loading or merging them."
        )

    results = [(estimate._record, estimate.status) for estimate in estimates]
    # Outside a trace this works on the host, so the runs may lie on any devices, and nothing is compiled.
    with library_settings():
        merged = _compiled(results) if is_traced(results) else _merged(to_host(results))._on_device()
    # A result with several parts keeps one record for them all.
    return getattr(estimates[0], "_from_whole", lambda whole: whole)(merged)._warn()


def _check_alike(first: Record, other: Record) -> None:
    def traits(record: Record) -> dict[str, Any]:
        design, outputs = dataclasses.replace(record.tally.design, streams=1), record.outputs
        return {
            "outputs": (outputs.structure, outputs.shapes, outputs.is_boolean),
            "precision": (record.tally.extremes.dtype, outputs.epsilon),
            "level": record.level,
            "kind of sampler, proposal or controls": (design, jax.tree.structure(record.correction)),
        }

    for (name, own), others in zip(traits(first).items(), traits(other).values(), strict=True):
        if own != others:
            raise ValueError(f"Estimates can be merged only if they have the same {name}, and these do not.")


def _merged(results: list[tuple[Record, Array]]) -> Estimate:
    xp, first = namespace(results), results[0][0]
    design = dataclasses.replace(first.tally.design, streams=1)
    keys = xp.concatenate([xp.reshape(record.keys, (-1, 2)) for record, _ in results])
    is_sequential = any(record.is_sequential for record, _ in results)

    def along_runs(record: Record, status: Array) -> Record:
        alike = {"outputs": first.outputs, "is_sequential": is_sequential, "keys": None}
        record = replace(record, status=record.status | (status & _LASTING), **alike)
        record = replace(record, tally=replace(record.tally, design=design))
        return jax.tree.map(lambda leaf: leaf.reshape(status.size, *leaf.shape[status.ndim :]), record)

    # Runs may differ in their number of batches. Padding makes them stack, and is then taken out.
    stacks = [along_runs(*result) for result in results]
    counts = [0 if stack.tally.batches is None else stack.tally.batches.shape[1] for stack in stacks]
    stacks = [_with_batches(stack, max(counts)) for stack in stacks]
    runs = jax.tree.map(lambda *leaves: xp.concatenate(leaves), *stacks)
    steps = runs.baseline - runs.baseline[0]  # every run is measured from the first one's baseline
    tally = combine(runs.tally.shifted(steps), joins_batches=True)
    if tally.batches is not None:
        each = np.repeat(counts, [status.size for _, status in results])
        filled = np.flatnonzero(np.arange(max(counts)) < each[:, None])
        design = dataclasses.replace(design, streams=len(filled) if design.replicated else 1)
        tally = replace(tally, batches=tally.batches[filled], design=design)
    merged = replace(
        runs,
        tally=tally,
        tail=Tail(*(sums.sum(axis=0) for sums in runs.tail))._replace(
            origin=(runs.tail.origin + steps).mean(axis=0)
        ),
        baseline=runs.baseline[0],
        calls=runs.calls.total(),
        correction=jax.tree.map(lambda leaf: leaf[0], runs.correction),
        status=union(runs.status) | _check_runs(runs, keys),
        keys=keys,
        is_weighted=xp.any(runs.is_weighted),
        rounding=runs.rounding.max(axis=0),
    )
    return summarize(merged).estimate(merged)


_compiled = compiled(_merged)


def _with_batches(runs: Record, count: int) -> Record:
    if (batches := runs.tally.batches) is None:
        return runs
    padded = namespace(batches).pad(batches, ((0, 0), (0, count - batches.shape[1]), (0, 0)))
    return replace(runs, tally=replace(runs.tally, batches=padded))


def _check_runs(runs: Record, keys: Array) -> Flags:
    """Raise if the runs share a key or disagree on the controls' means. Under a trace, return flags."""
    xp = namespace(keys)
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
