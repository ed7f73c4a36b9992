"""Adding a chunk of draws to a tally, in two passes: one for its extremes, and one for its sums."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, assign, branch, namespace
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import replace
from jaxvr.moments.tally import Anchor, Design, Sums, Tally, Totals, folded


class Chunk(NamedTuple):
    """Consecutive points of one stream. Antithetic partners follow in a second half of `values`.

    It is cut into equal groups of consecutive indices, each of which goes to one bin and one batch.
    """

    values: Array  # (outputs + controls, calls), not yet weighted
    log_weights: Array | None  # (calls,)
    used: Array  # (groups, indices in each), False for the padding at either end of a run
    bins: Array | None = None  # of each group. None if the chunk is the whole run, so they fill in order
    batches: Array | None = None  # likewise; or one for all, if it is the stream
    overran: Array | None = None  # (calls,): whether the model read past the end of an array
    nudges: Array | None = None  # like `values`: how far the inputs' rounding may have moved them


def add(tally: Tally, chunk: Chunk) -> Tally:
    """Count a chunk. This is not for differentiation: see `add_sums`."""
    xp, design = namespace(tally, chunk), tally.design
    is_centred, centre = Totals(*tally.sums.totals).mass > 0, tally.anchor.centre
    if design.weighting == "self":
        heaviest = xp.max(xp.where(chunk.used, _grouped(chunk.log_weights, chunk), -np.inf))
        tally = tally.reweighted(xp.maximum(tally.anchor.log_offset, heaviest))
    values, weights = _weighed(chunk, tally.anchor, design)
    if design.is_event:
        values = xp.where(xp.isnan(values), 0, values)
    if design.weighting == "self":  # the first chunk with any mass sets the centre
        at_heaviest = values.reshape(len(values), -1)[:, xp.argmax(weights)]
        centre = xp.where(is_centred, centre, assign(at_heaviest, -1, 0))

    maxima = _group_maxima(values, weights, centre, chunk.used, design)
    extremes = maxima.max(axis=0)
    highest, lowest = extremes[0], -extremes[1]
    if design.weighting != "self":
        nearest_zero = xp.where(highest == -np.inf, 0, xp.minimum(xp.maximum(lowest, 0), highest))
        centre = xp.where(is_centred, centre, nearest_zero)
    tally = tally.rescaled(xp.maximum(tally.anchor.scale, xp.maximum(highest, -lowest)))
    anchor = tally.anchor._replace(centre=centre)

    new, (totals, cross, _) = _chunk_sums(tally.sums.batches, chunk, anchor, design), tally.sums
    assert tally.lost is not None
    totals, lost_totals = _compensated(totals, tally.lost.totals, new.totals)
    cross, lost_cross = (None, None) if cross is None else _compensated(cross, tally.lost.cross, new.cross)
    return replace(
        tally,
        anchor=anchor,
        sums=Sums(totals, cross, new.batches),
        lost=Sums(lost_totals, lost_cross, None),
        extremes=xp.maximum(tally.extremes, extremes),
        peaks=_scattered(tally.peaks, chunk.bins, maxima[:, :2], is_sum=False),
    )


def add_sums(sums: Sums, chunk: Chunk, anchor: Anchor, design: Design) -> Sums:
    """Add a chunk about a fixed anchor. Reverse mode needs nothing from earlier chunks to undo this."""
    totals, cross, batches = _chunk_sums(sums.batches, chunk, anchor, design)
    return Sums(sums.totals + totals, None if cross is None else sums.cross + cross, batches)


def _grouped(rows: Array, chunk: Chunk) -> Array:
    """With its last axis as (partners, groups, indices in each)."""
    return rows.reshape(*rows.shape[:-1], -1, *chunk.used.shape)


def _weighed(chunk: Chunk, anchor: Anchor, design: Design) -> tuple[Array, Array | None]:
    """The grouped values and weights, both zero where a point does not count."""
    xp, values = namespace(chunk, anchor), _grouped(chunk.values, chunk)
    if chunk.log_weights is None:
        return xp.where(chunk.used, values, 0), None
    log_weights = _grouped(chunk.log_weights, chunk)[None]
    live = chunk.used & (log_weights != -np.inf)
    if design.weighting == "self":
        values, log_weights = (
            xp.concatenate([values, xp.ones_like(log_weights)]),
            log_weights - anchor.log_offset,
        )
    return xp.where(live, values, 0), xp.where(live, xp.exp(xp.where(live, log_weights, 0)), 0)


def _group_maxima(values: Array, weights: Array | None, centre: Array, used: Array, design: Design) -> Array:
    """(groups, 4, columns), with the rows of `Tally.extremes`."""
    xp = namespace(values)
    masked = lambda counts, *rows: [
        xp.broadcast_to(xp.where(counts, row, -np.inf), values.shape) for row in rows
    ]
    if design.weighting == "self":
        y = weights * (values - centre[:, None, None, None])
        terms = masked(used, y, -y) + masked(weights != 0, values, -values)
    else:
        y = values if weights is None else weights * values
        terms = masked(used, y, -y)
        if not design.is_plain:  # only evenly spread points can hide a jump
            terms += masked(y != 0, -xp.abs(values), *([] if weights is None else [weights]))
    maxima = _reduced(terms, (1, 3), is_sum=False)
    return xp.stack([*maxima, *[xp.ones_like(maxima[0])] * (4 - len(maxima))]).transpose(2, 0, 1)


def _chunk_sums(batches: Array | None, chunk: Chunk, anchor: Anchor, design: Design) -> Sums:
    """A chunk's totals and cross products, and `batches` with the chunk added."""
    values, weights = _weighed(chunk, anchor, design)
    xp, terms, calls = namespace(values), {}, design.calls_per_index
    number = lambda condition: condition.astype(values.dtype)
    is_broken = ~xp.isfinite(values if weights is None else weights * values)
    if design.is_event:
        terms["undecided"] = xp.where(xp.isnan(values), 1 if weights is None else weights, 0)
        values = xp.where(xp.isnan(values), 0, values)
    centre, unit = anchor.centre[:, None, None, None], 1 / anchor.scale[:, None, None, None]
    used = number(chunk.used)[None, None]
    if design.weighting == "self":
        mass, y = weights, weights * (values - centre)
        deviation = y
    else:
        mass, y = used, values if weights is None else weights * values
        deviation = y - used * centre

    per_unit = lambda term: term if term.shape[1] == 1 else (term[:, :1] + term[:, 1:]) / 2
    d, m = per_unit(deviation), per_unit(mass)
    scaled = d * unit
    is_hit = (values != 0) if weights is None else (values != 0) & (weights != 0)
    terms |= {
        "deviation": d,
        "square": scaled * scaled,
        "magnitude": xp.abs(y),
        "hits": calls * number(is_hit),
    }
    if design.columns == 1:
        terms["non_finite"] = calls * number(is_broken)
    if design.weighting != "none" or calls > 1:
        origin = 0 if design.weighting == "ratio" else centre
        terms["plain_square"] = (y if design.weighting == "ratio" else deviation) * unit * (values - origin)
    if design.weighting == "self":
        terms["deviation_mass"] = m * scaled
    elif not design.replicated:
        terms["cube"] = scaled * scaled * scaled
    if chunk.overran is not None:
        terms["overruns"] = number(
            _grouped(chunk.overran, chunk) & ((used if weights is None else weights) > 0)
        )
    if chunk.nudges is not None:
        nudges = _weighed(chunk._replace(values=chunk.nudges), anchor, design)[0]
        terms["nudge"] = nudges if weights is None else weights * nudges
    if calls > 1:
        terms["raw_square"] = (y * unit) ** 2

    is_grouped = batches is not None and not design.replicated
    axes = (1, 3) if is_grouped else (1, 2, 3)
    partial = _reduced(
        [xp.broadcast_to(per_unit(term), d.shape) for term in terms.values()], axes, is_sum=True
    )
    parts = dict(zip(terms, partial, strict=True)) | {"mass": m.sum(axis=axes)}
    summed = {name: part.sum(axis=-1) if is_grouped else part for name, part in parts.items()}
    if design.columns > 1:  # a further pass, which a finite chunk is spared
        count = lambda: number(is_broken.any(axis=0)).sum()
        is_finite = xp.isfinite(summed["magnitude"]).all()
        summed["non_finite"] = branch(is_finite, lambda: xp.zeros((), values.dtype), count)
    if design.weighting == "self":
        summed |= {"indices": used.sum(), "mass_square": (m * m).sum()}
    if batches is not None:
        rows = xp.concatenate([parts["deviation"], parts["mass"]])
        batches = _scattered(batches, chunk.batches, rows.T if is_grouped else rows[None], is_sum=True)
    flat = scaled.reshape(len(d), -1)
    cross = matmul(flat, flat[design.control_columns].T) if design.controls else None
    return Sums(_completed(summed, anchor, design), cross, batches)


def _completed(summed: dict[str, Array], anchor: Anchor, design: Design) -> Array:
    """The stacked totals. Those that follow from the others were not summed."""
    xp, square, mass = namespace(summed), summed["square"], summed["mass"]
    first = summed["deviation"] / anchor.scale
    centre = 0 if design.weighting == "self" else anchor.centre / anchor.scale
    implied = {
        "plain_square": square * anchor.scale,
        "raw_square": square + centre * (2 * first + centre * mass),
        "indices": mass,
        "mass_square": mass,
        "deviation_mass": first,
    }
    rows = [summed.get(name, implied.get(name, xp.zeros_like(square))) for name in Totals._fields]
    return xp.stack([xp.broadcast_to(row, square.shape) for row in rows])


def _reduced(terms: list[Array], axes: tuple[int, ...], is_sum: bool) -> list[Array]:
    if namespace(terms) is np:
        return [(np.sum if is_sum else np.max)(term, axis=axes) for term in terms]
    if is_sum:
        return _sums(terms, axes)
    return _in_one_pass(terms, -np.inf, lax.max, axes)


def _in_one_pass(
    terms: list[Array], start: float, operation: jax.stages.Wrapped, axes: tuple[int, ...]
) -> list:
    """One kernel for all the terms: it reads the values once, and compiles in the time of one."""
    starts = [np.array(start, term.dtype) for term in terms]
    return list(lax.reduce(terms, starts, lambda a, b: list(map(operation, a, b)), axes))


_sums = jax.custom_jvp(lambda terms, axes: _in_one_pass(terms, 0, lax.add, axes), nondiff_argnums=(1,))
_sums.defjvp(lambda axes, *pair: tuple([term.sum(axis=axes) for term in terms] for (terms,) in pair))


def _scattered(table: Array, rows: Array | None, updates: Array, is_sum: bool) -> Array:
    if rows is None:
        return (
            folded(updates, len(table), 0).sum(0) if is_sum else folded(updates, len(table), -np.inf).max(0)
        )
    # Unlike `.at`, this spends no kernel on indices that are known to be in range.
    axes = lax.ScatterDimensionNumbers(tuple(range(1, table.ndim)), (0,), (0,))
    scatter = lax.scatter_add if is_sum else lax.scatter_max
    return scatter(jnp.asarray(table), rows[:, None], updates, axes, mode="promise_in_bounds")


def _compensated(total: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """`total + term`, and `lost` plus the error made in rounding that (Knuth's two-sum)."""
    new = total + term
    from_term = new - total
    return new, lost + ((total - (new - from_term)) + (term - from_term))
