"""Adding a chunk of draws to a tally, in two passes: one for its extremes, and one for its sums.

Within a pass, arrays have the axes (columns, partners, groups, indices in each).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, assign, branch, namespace
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import replace
from jaxvr._support.threefry import materialize
from jaxvr.moments.reductions import joint_maxima, joint_sums
from jaxvr.moments.tally import Anchor, Design, Sums, Tally, Totals, folded

_WITHIN_GROUPS, _ALL_DRAWS = (1, 3), (1, 2, 3)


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


class Weighed(NamedTuple):
    """Each is zero where a point does not count."""

    values: Array
    weights: Array | None
    used: Array

    def in_groups(self, count: int) -> "Weighed":
        return jax.tree.map(lambda part: part.reshape(*part.shape[:2], count, -1), self)


def add(tally: Tally, produce: Callable[[], Chunk]) -> Tally:
    """Count a chunk. This is not for differentiation: see `add_sums`.

    The chunk is made here, so that XLA stores it once. A pass into which it was fused would not vectorise.
    """
    xp, design, centre = namespace(tally), tally.design, tally.anchor.centre
    is_centred = Totals(*tally.sums.totals).mass > 0

    def weigh() -> tuple[Chunk, Weighed, Array]:
        chunk, log_offset = produce(), tally.anchor.log_offset
        if design.weighting == "self" and chunk.log_weights is not None:
            log_weights = xp.where(
                chunk.used.ravel(), chunk.log_weights.reshape(-1, chunk.used.size), -np.inf
            )
            log_offset = xp.maximum(log_offset, log_weights.max())
        return chunk._replace(values=None), _weighed(chunk, log_offset, design), log_offset

    chunk, weighed, log_offset = weigh() if xp is np else materialize(weigh)
    if design.weighting == "self":  # the first chunk with any mass sets the centre
        tally, at_heaviest = (
            tally.reweighted(log_offset),
            weighed.values.reshape(design.columns, -1)[:, xp.argmax(weighed.weights)],
        )
        centre = xp.where(is_centred, centre, assign(at_heaviest, -1, 0))
    extremes, peaks = _maxima(weighed.in_groups(len(chunk.used)), centre, design)
    highest, lowest = extremes[0], -extremes[1]
    if design.weighting != "self":
        nearest_zero = xp.where(highest == -np.inf, 0, xp.minimum(xp.maximum(lowest, 0), highest))
        centre = xp.where(is_centred, centre, nearest_zero)
    tally = tally.rescaled(xp.maximum(tally.anchor.scale, xp.maximum(highest, -lowest)))
    anchor = tally.anchor._replace(centre=centre)

    new, (totals, cross, _) = _chunk_sums(tally.sums.batches, chunk, weighed, anchor, design), tally.sums
    assert tally.lost is not None
    totals, lost_totals = _compensated(totals, tally.lost.totals, new.totals)
    cross, lost_cross = (None, None) if cross is None else _compensated(cross, tally.lost.cross, new.cross)
    return replace(
        tally,
        anchor=anchor,
        sums=Sums(totals, cross, new.batches),
        lost=Sums(lost_totals, lost_cross, None),
        extremes=xp.maximum(tally.extremes, extremes),
        peaks=_scattered(tally.peaks, chunk.bins, peaks, is_sum=False),
    )


def add_sums(sums: Sums, chunk: Chunk, anchor: Anchor, design: Design) -> Sums:
    """Add a chunk about a fixed anchor. Reverse mode needs nothing from earlier chunks to undo this."""
    weighed = _weighed(chunk, anchor.log_offset, design)
    totals, cross, batches = _chunk_sums(sums.batches, chunk, weighed, anchor, design)
    return Sums(sums.totals + totals, None if cross is None else sums.cross + cross, batches)


def _laid_out(rows: Array, partners: int = 1) -> Array:
    """From a row for each column, or one for all, to the axes of a pass."""
    return rows.reshape(len(rows), partners, 1, -1)


def _weighed(chunk: Chunk, log_offset: Array, design: Design) -> Weighed:
    xp, values, partners = namespace(chunk, log_offset), chunk.values, design.calls_per_index
    if design.weighting == "self":
        values = xp.concatenate([values, xp.ones_like(values[:1])])
    values, used = _laid_out(values, partners), _laid_out(chunk.used.reshape(1, -1))
    if chunk.log_weights is None:
        return Weighed(_where(used, values, 0), None, used.astype(values.dtype))
    log_weights = _laid_out(chunk.log_weights[None], partners)
    live = used & (log_weights != -np.inf)
    log_weights = log_weights - log_offset if design.weighting == "self" else log_weights
    weights = _where(live, xp.exp(_where(live, log_weights, 0)), 0)
    return Weighed(_where(live, values, 0), weights, used.astype(values.dtype))


def _where(counts: Array, values: Array, otherwise: float) -> Array:
    """Most chunks have nothing to mask, and NumPy can be spared the pass."""
    xp = namespace(counts, values)
    return values if xp is np and counts.all() else xp.where(counts, values, otherwise)


def _maxima(weighed: Weighed, centre: Array, design: Design) -> tuple[Array, Array]:
    """A chunk's `Tally.extremes`, and the first two rows of them for each group."""
    xp, (values, weights, used) = namespace(weighed), weighed
    values = _where(~xp.isnan(values), values, 0) if design.is_event else values
    masked = lambda counts, *rows: [
        xp.broadcast_to(_where(counts, row, -np.inf), values.shape) for row in rows
    ]
    if design.weighting == "self":
        y, others = weights * (values - _laid_out(centre[:, None])), masked(weights != 0, values, -values)
    else:
        y, others = values if weights is None else weights * values, []
        if not design.is_plain:  # only evenly spread points can hide a jump
            others = masked(y != 0, -xp.abs(values), *([] if weights is None else [weights]))
    peaks = xp.stack(joint_maxima(masked(used > 0, y, -y), _WITHIN_GROUPS))
    rest = [part[None] for part in joint_maxima(others, _ALL_DRAWS)]
    ones = xp.ones((2 - len(rest), design.columns), values.dtype)
    return xp.concatenate([peaks.max(axis=2), *rest, ones]), peaks.transpose(2, 0, 1)


def _chunk_sums(
    batches: Array | None, chunk: Chunk, weighed: Weighed, anchor: Anchor, design: Design
) -> Sums:
    """A chunk's totals and cross products, and `batches` with the chunk added."""
    groups = 1 if batches is None else len(chunk.used if chunk.batches is None else chunk.batches)
    xp, (values, weights, used) = namespace(weighed), weighed
    per_unit = lambda term: term if term.shape[1] == 1 else (term[:, :1] + term[:, 1:]) / 2
    terms, scaled, mass = _terms(chunk, weighed, anchor, design, per_unit)
    grouped = lambda term: term.reshape(*term.shape[:2], groups, -1)
    filled = [grouped(xp.broadcast_to(per_unit(term), scaled.shape)) for term in terms.values()]
    parts = dict(zip(terms, joint_sums(filled, _WITHIN_GROUPS), strict=True))
    parts["mass"] = grouped(mass).sum(axis=_WITHIN_GROUPS)
    summed = {name: part.sum(axis=-1) for name, part in parts.items()}
    if design.columns > 1:  # a further pass, which a finite chunk is spared
        count = lambda: _is_broken(values, weights).any(axis=0).sum(dtype=values.dtype)
        is_finite = xp.isfinite(summed["magnitude"]).all()
        summed["non_finite"] = branch(is_finite, lambda: xp.zeros((), values.dtype), count)
    if design.weighting == "self":
        summed |= {"indices": used.sum(), "mass_square": (mass * mass).sum()}
    if batches is not None:
        rows = xp.concatenate([parts["deviation"], parts["mass"]])
        batches = _scattered(batches, chunk.batches, rows.T, is_sum=True)
    flat = scaled.reshape(design.columns, -1)
    cross = matmul(flat, flat[design.control_columns].T) if design.controls else None
    return Sums(_completed(summed, anchor, design), cross, batches)


def _terms(
    chunk: Chunk, weighed: Weighed, anchor: Anchor, design: Design, per_unit: Callable[[Array], Array]
) -> tuple[dict[str, Array], Array, Array]:
    """By the name of its total, what each point adds; then each unit's scaled deviation, and its mass."""
    xp, (values, weights, used), calls, terms = namespace(weighed), weighed, design.calls_per_index, {}
    counted = lambda condition: calls * condition.astype(values.dtype)
    weighted = lambda term: term if weights is None else weights * term
    if design.columns == 1:
        terms["non_finite"] = counted(_is_broken(values, weights))
    if design.is_event:
        terms["undecided"] = weighted(counted(xp.isnan(values)))
        values = _where(~xp.isnan(values), values, 0)
    centre, unit = _laid_out(anchor.centre[:, None]), _laid_out(1 / anchor.scale[:, None])
    y = weighted(values - centre if design.weighting == "self" else values)
    deviation, mass = (y, per_unit(weights)) if design.weighting == "self" else (y - used * centre, used)
    scaled = per_unit(deviation) * unit
    is_hit = (values != 0) if weights is None else (values != 0) & (weights != 0)
    terms |= {"deviation": deviation, "square": scaled * scaled, "magnitude": abs(y), "hits": counted(is_hit)}
    if design.weighting == "ratio":
        terms["plain_square"] = y * unit * values
    elif design.weighting == "self" or calls > 1:
        terms["plain_square"] = deviation * unit * (values - centre)
    if design.weighting == "self":
        terms["deviation_mass"] = mass * scaled
    elif not design.replicated:
        terms["cube"] = terms["square"] * scaled
    if calls > 1:
        terms["raw_square"] = (y * unit) ** 2
    if chunk.overran is not None:
        terms["overruns"] = counted(_laid_out(chunk.overran[None], calls) & (weighted(used) > 0))
    if chunk.nudges is not None:
        terms["nudge"] = weighted(
            _weighed(chunk._replace(values=chunk.nudges), anchor.log_offset, design).values
        )
    return terms, scaled, mass


def _is_broken(values: Array, weights: Array | None) -> Array:
    return ~namespace(values).isfinite(values if weights is None else weights * values)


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


def _scattered(table: Array, rows: Array | None, updates: Array, is_sum: bool) -> Array:
    if rows is None:
        return (
            folded(updates, len(table), 0).sum(0) if is_sum else folded(updates, len(table), -np.inf).max(0)
        )
    if namespace(table, rows, updates) is np:
        table, width = table.copy(), table[0].size
        places = (rows[:, None] * width + np.arange(width)).ravel()  # `at` is fast only on vectors
        (np.add if is_sum else np.maximum).at(table.reshape(-1), places, updates.ravel())
        return table
    # Unlike `.at`, this spends no kernel on indices that are known to be in range.
    axes = lax.ScatterDimensionNumbers(tuple(range(1, table.ndim)), (0,), (0,))
    scatter = lax.scatter_add if is_sum else lax.scatter_max
    return scatter(jnp.asarray(table), rows[:, None], updates, axes, mode="promise_in_bounds")


def _compensated(total: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """`total + term`, and `lost` plus the error made in rounding that (Knuth's two-sum)."""
    new = total + term
    from_term = new - total
    return new, lost + ((total - (new - from_term)) + (term - from_term))
