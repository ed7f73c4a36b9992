"""Adding a chunk of draws to a tally, in two passes: one for its extremes, and one for its sums.

Within a pass, arrays have the axes (columns, antithetic partners, groups, indices in each).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, assign, branch, namespace
from jaxvr._support.kernels import materialize
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import replace
from jaxvr.moments.reductions import joint_maxima, joint_sums, row_sums
from jaxvr.moments.tally import Design, Tally, Totals, folded

_WITHIN_GROUPS, _ALL_DRAWS = (1, 3), (1, 2, 3)
_FEW_COLUMNS = 4  # so few that each can repeat the sums that all share, which saves those their own kernels


class Chunk(NamedTuple):
    """The values at consecutive indices of a stream. Antithetic partners follow in a second half.

    The indices are cut into equal groups, each of which goes to one bin and one batch. By default every
    index is a group, and they are dealt to the bins and batches in turn.
    """

    values: Array  # (outputs + controls, draws), not yet weighted
    log_weights: Array | None = None  # (draws,)
    overran: Array | None = None  # (draws,): whether the model read past the end of an array
    perturbations: Array | None = None  # how far the inputs' rounding errors may have moved `values`
    boundary: Array | None = None  # (columns, draws): terms of a derivative, which are already weighted
    spread: Array | None = None  # the variance that was integrated out of `values`
    unknown: Array | None = None  # (columns, draws): for `Totals.unknown`
    used: Array | None = None  # (groups, indices in each): False for the padding at either end of a round
    bins: Array | None = None  # of each group
    batches: Array | None = None  # of each group, or one for all


def add(tally: Tally, produce: Callable[[], Chunk]) -> Tally:
    """With the chunk `produce()` counted. This is not for differentiation: see `linear_part`.

    The chunk is made here, so that XLA stores it once. A pass into which it was fused would not vectorise.
    """
    xp, design, centre = namespace(tally.sums), tally.design, tally.centre
    has_centre = Totals(*tally.sums[: len(Totals._fields)]).mass > 0

    def masked() -> tuple[Chunk, Array | None, Array]:
        chunk, log_offset = produce(), tally.log_offset
        if design.weighting == "self" and chunk.log_weights is not None:
            used = _used(chunk, design).ravel()
            log_weights = xp.where(used, chunk.log_weights.reshape(-1, used.size), -np.inf)
            log_offset = xp.maximum(log_offset, log_weights.max())
        return *_masked(chunk, log_offset, design), log_offset

    chunk, weights, log_offset = masked() if xp is np else materialize(masked)
    if design.weighting == "self":  # the heaviest draw of the first chunk sets the centre
        heaviest = chunk.values.reshape(design.columns, -1)[:, xp.argmax(weights)]
        tally, centre = tally.reweighted(log_offset), xp.where(has_centre, centre, assign(heaviest, -1, 0))
    extremes, peaks = _maxima(chunk, weights, centre, design)
    highest, lowest = extremes[0], -extremes[1]
    if design.weighting != "self":
        in_range = xp.minimum(xp.maximum(lowest, _repeated_or_zero(chunk.values, weights)), highest)
        centre = xp.where(has_centre, centre, xp.where(highest == -np.inf, 0, in_range))
    tally = replace(tally.rescaled(xp.maximum(tally.scale, xp.maximum(highest, -lowest))), centre=centre)

    new, batches = _sums(chunk, weights, tally)
    assert tally.lost is not None and tally.peaks is not None
    # Knuth's two-sum finds the error made in rounding each addition.
    sums = tally.sums + new
    from_new = sums - tally.sums
    lost = tally.lost + ((tally.sums - (sums - from_new)) + (new - from_new))
    return replace(
        tally,
        sums=sums,
        lost=lost,
        batches=batches,
        extremes=xp.maximum(tally.extremes, extremes),
        peaks=_scattered(tally.peaks, chunk.bins, peaks, is_sum=False),
    )


def linear_part(chunk: Chunk, tally: Tally) -> tuple[Array, Array | None]:
    """What a chunk adds to the `sums` and `batches` of a tally whose centre and scale stay fixed."""
    zeros = None if tally.batches is None else np.zeros(tally.batches.shape, tally.batches.dtype)
    return _sums(*_masked(chunk, tally.log_offset, tally.design), replace(tally, batches=zeros))


def _used(chunk: Chunk, design: Design) -> Array:
    indices = chunk.values.shape[-1] // design.calls_per_index
    return np.ones((indices, 1), bool) if chunk.used is None else chunk.used


def _laid_out(rows: Array, partners: int = 1) -> Array:
    """From a row for each column, or one for all, to the axes of a pass."""
    return rows.reshape(len(rows), partners, 1, -1)


def _masked(chunk: Chunk, log_offset: Array, design: Design) -> tuple[Chunk, Array | None]:
    """The chunk and its weights on the axes of a pass, with zeros where a draw does not count."""
    xp, partners, used = namespace(chunk.values, log_offset), design.calls_per_index, _used(chunk, design)
    counts, weights = _laid_out(used.reshape(1, -1)), None
    if chunk.log_weights is not None:
        log_weights = _laid_out(chunk.log_weights[None], partners)
        counts = counts & (log_weights != -np.inf)
        log_weights = log_weights - log_offset if design.weighting == "self" else log_weights
        weights = _where(counts, xp.exp(_where(counts, log_weights, 0)), 0)

    def columns(rows: Array, of_weights: int) -> Array:
        if design.weighting == "self":
            rows = xp.concatenate([rows, xp.full_like(rows[:1], of_weights)])
        return _where(counts, _laid_out(rows, partners), 0)

    values = columns(chunk.values, 1)
    perturbations = None if chunk.perturbations is None else columns(chunk.perturbations, 0)
    if chunk.spread is not None:
        chunk = chunk._replace(spread=columns(chunk.spread, 0))
    if chunk.boundary is not None:
        is_used = _laid_out(used.reshape(1, -1))
        chunk = chunk._replace(boundary=_where(is_used, _laid_out(chunk.boundary, partners), 0))
    if chunk.unknown is not None:
        chunk = chunk._replace(unknown=_laid_out(chunk.unknown, partners))
    used = used.astype(values.dtype)
    return chunk._replace(values=values, log_weights=None, perturbations=perturbations, used=used), weights


def _where(counts: Array, values: Array, otherwise: float) -> Array:
    """Most chunks have nothing to mask, and NumPy can be spared the pass."""
    xp = namespace(counts, values)
    return values if xp is np and counts.all() else xp.where(counts, values, otherwise)


def _repeated_or_zero(values: Array, weights: Array | None) -> Array:
    """A y that two of the first three draws share. Rare departures from it then lose no digits."""
    places = (min(place, values.shape[-1] - 1) for place in range(3))
    a, b, c = (values[:, 0, 0, i] * (1 if weights is None else weights[0, 0, 0, i]) for i in places)
    xp = namespace(values)
    return xp.where((a == b) | (a == c), a, xp.where(b == c, b, 0))


def _maxima(chunk: Chunk, weights: Array | None, centre: Array, design: Design) -> tuple[Array, Array]:
    """A chunk's `Tally.extremes`, and its groups' `Tally.peaks`."""
    xp, used = namespace(chunk.values), _used(chunk, design)
    in_groups = lambda part: part.reshape(*part.shape[:2], *used.shape)
    values, weights = in_groups(chunk.values), None if weights is None else in_groups(weights)
    values = _where(~xp.isnan(values), values, 0) if design.is_event else values
    only = lambda counts, *rows: [xp.broadcast_to(_where(counts, row, -np.inf), values.shape) for row in rows]
    if design.weighting == "self" and weights is not None:
        y, others = weights * (values - _laid_out(centre[:, None])), only(weights != 0, values, -values)
    else:
        y, others = values if weights is None else weights * values, []
        y = y if chunk.boundary is None else y + in_groups(chunk.boundary)
        if not design.is_plain:  # for the error of a jump, which only evenly spread points can hide
            others = only(y != 0, -xp.abs(values), *([] if weights is None else [weights]))
    sides = joint_maxima(only(used[None, None] > 0, y, -y), _WITHIN_GROUPS)
    extremes = joint_maxima([side[:, None, :, None] for side in sides], _ALL_DRAWS)
    extremes += joint_maxima(others, _ALL_DRAWS)
    extremes += [xp.ones(design.columns, values.dtype)] * (4 - len(extremes))
    return xp.stack(extremes), xp.stack([side.T for side in sides], axis=1)


def _sums(chunk: Chunk, weights: Array | None, tally: Tally) -> tuple[Array, Array | None]:
    """A chunk's `Tally.sums`, and the tally's batches with the chunk added."""
    xp, design, values, batches = namespace(chunk.values), tally.design, chunk.values, tally.batches
    used = _used(chunk, design)
    groups = 1 if batches is None else len(used if chunk.batches is None else chunk.batches)
    terms, scaled, mass = _terms(chunk, weights, tally)
    in_groups = lambda term: term.reshape(*term.shape[:2], groups, -1)
    whole = lambda term: term if term.shape == scaled.shape else xp.broadcast_to(term, scaled.shape)
    filled = [in_groups(whole(_pair_mean(term))) for term in terms.values()]
    parts = dict(zip(terms, joint_sums(filled, _WITHIN_GROUPS), strict=True))
    summed = dict(zip(parts, row_sums(*parts.values()), strict=True))
    if "mass" not in parts:
        parts["mass"] = in_groups(mass).sum(axis=_WITHIN_GROUPS)
        summed["mass"] = parts["mass"].sum(axis=-1)
    if design.columns > _FEW_COLUMNS:  # a further pass, which a finite chunk is spared
        count = lambda: _is_non_finite(values, weights).any(axis=0).sum(dtype=values.dtype)
        is_finite = xp.isfinite(summed["magnitude"]).all()
        summed["non_finite"] = branch(is_finite, lambda: xp.zeros((), values.dtype), count)
    if design.weighting == "self":
        summed |= {"indices": used.sum(), "mass_square": (mass * mass).sum()}
    if batches is not None:
        rows = xp.concatenate([parts["deviation"], parts["mass"][:1]])
        batches = _scattered(batches, chunk.batches, rows.T, is_sum=True)
    sums, flat = _stacked_totals(summed, tally), scaled.reshape(design.columns, -1)
    if design.controls:
        sums = xp.concatenate([sums, matmul(flat, flat[design.control_columns].T).T])
    return sums, batches


def _pair_mean(term: Array) -> Array:
    return term if term.shape[1] == 1 else (term[:, :1] + term[:, 1:]) / 2


def _terms(chunk: Chunk, weights: Array | None, tally: Tally) -> tuple[dict[str, Array], Array, Array]:
    """What each draw adds, by the name of its total; then each index's d / scale, and its m."""
    xp, design, values, terms = namespace(chunk.values), tally.design, chunk.values, {}
    used, calls = _laid_out(_used(chunk, design).reshape(1, -1)), design.calls_per_index
    counted = lambda condition: calls * condition.astype(values.dtype)
    weighted = lambda term: term if weights is None else weights * term
    if design.columns <= _FEW_COLUMNS:
        terms["non_finite"] = counted(_is_non_finite(values, weights).any(axis=0, keepdims=True))
    if design.is_event:
        terms["undecided"] = weighted(counted(xp.isnan(values)))
        values = _where(~xp.isnan(values), values, 0)
    centre, unit = _laid_out(tally.centre[:, None]), _laid_out(1 / tally.scale[:, None])
    is_hit = (values != 0) if weights is None else (values != 0) & (weights != 0)
    y = weighted(values - centre if design.weighting == "self" else values)
    if chunk.boundary is not None:
        y, is_hit = y + chunk.boundary, is_hit | (chunk.boundary != 0)
    if design.weighting == "self":
        deviation = y
        mass = _pair_mean(weighted(used) if chunk.boundary is None else weighted(used) + chunk.boundary[-1:])
    else:
        deviation, mass = y - used * centre, used
    scaled = _pair_mean(deviation) * unit
    terms |= {"deviation": deviation, "square": scaled * scaled, "magnitude": abs(y), "hits": counted(is_hit)}
    if design.columns <= _FEW_COLUMNS:
        terms["mass"] = mass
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
    if chunk.perturbations is not None:
        terms["perturbation"] = weighted(chunk.perturbations)
    if chunk.spread is not None:
        terms["spread"] = chunk.spread * unit
    if chunk.unknown is not None:
        terms["unknown"] = chunk.unknown
    return terms, scaled, mass


def _is_non_finite(values: Array, weights: Array | None) -> Array:
    return ~namespace(values).isfinite(values if weights is None else weights * values)


def _stacked_totals(summed: dict[str, Array], tally: Tally) -> Array:
    """With those that were not summed, since they follow from the others."""
    square, mass = summed["square"], summed["mass"]
    xp, unit = namespace(square), 1 / tally.scale
    first = summed["deviation"] * unit
    centre = 0 if tally.design.weighting == "self" else tally.centre * unit
    implied = {
        "plain_square": square * tally.scale,
        "raw_square": square + centre * (2 * first + centre * mass),
        "indices": mass,
        "mass_square": mass,
        "deviation_mass": first,
    }
    known, zeros = implied | summed, xp.zeros_like(square)
    return xp.stack([zeros + known[name] if name in known else zeros for name in Totals._fields])


def _scattered(table: Array, rows: Array | None, updates: Array, is_sum: bool) -> Array:
    """`table` with each of `updates` added to its row, or else taken as a maximum with it."""
    xp = namespace(table, rows, updates)
    if rows is None:
        dealt = folded(updates, len(table), 0 if is_sum else -np.inf)
        return table + dealt.sum(axis=0) if is_sum else xp.maximum(table, dealt.max(axis=0))
    if xp is np:
        table, width = np.array(table), table[0].size
        places = (rows[:, None] * width + np.arange(width)).ravel()  # `at` is fast only on vectors
        (np.add if is_sum else np.maximum).at(table.reshape(-1), places, updates.ravel())
        return table
    # Unlike `.at`, this spends no kernel on indices that are known to be in range.
    axes = lax.ScatterDimensionNumbers(tuple(range(1, table.ndim)), (0,), (0,))
    scatter = lax.scatter_add if is_sum else lax.scatter_max
    return scatter(jnp.asarray(table), rows[:, None], updates, axes, mode="promise_in_bounds")
