"""Sums over draws whose size does not grow with their number.

Three things keep float32 accurate. Values are centred before they are summed, so a large mean does not
cancel. Squares are in units of the largest value, so tiny ones do not vanish. Totals carry their own
rounding error, so they do not stall at 2²⁴.
"""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.arrays import float_dtype
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import pytree, replace, static

LANES = 1021  # a prime, so that the power-of-two patterns of Sobol points spread over all lanes


@dataclasses.dataclass(frozen=True)
class Design:
    """How draws are grouped. The columns of a tally are the outputs, then the controls."""

    outputs: int
    controls: int = 0
    weighting: Literal["none", "ratio", "self"] = "none"
    replicated: bool = False
    streams: int = 1
    calls_per_index: int = 1
    lanes: int = LANES

    @property
    def columns(self) -> int:
        """Under self-normalisation, a last column holds the weights."""
        return self.outputs + self.controls + (self.weighting == "self")

    @property
    def control_columns(self) -> slice:
        return slice(self.outputs, self.outputs + self.controls)


class Chunk(NamedTuple):
    """Consecutive points of one stream. Antithetic partners follow in a second half of `values`."""

    values: Array  # (outputs + controls, calls), not yet weighted
    log_weights: Array | None  # (calls,)
    used: Array | np.ndarray  # (indices,), False for the padding at either end of a run
    stream: Array | int
    lanes: Array  # the lane of each equal group of consecutive indices


class Anchor(NamedTuple):
    """What the sums are measured from. No result depends on it, so it carries no gradient."""

    centre: Array
    scale: Array
    log_offset: Array  # subtracted from self-normalised log weights


class Totals(NamedTuple):
    """Sums for each column. With y a weighted value, d is y less the centre, and m the mass of a point:
    its weight if self-normalised, and otherwise 1. d and m are averaged over an antithetic pair."""

    deviation: Array  # Σ d
    square: Array  # Σ (d / scale)²
    plain_square: Array  # Σ w (f − centre)² / scale, for the variance of plain Monte Carlo
    magnitude: Array  # Σ |y|
    raw_square: Array  # Σ (y / scale)²
    hits: Array
    non_finite: Array
    indices: Array
    mass: Array  # Σ m
    mass_square: Array  # Σ m²
    deviation_mass: Array  # Σ m d / scale


# How each total grows with 1/scale, and with a common factor in self-normalised weights.
_SCALE_POWERS = np.array(Totals(0, 2, 1, 0, 2, 0, 0, 0, 0, 0, 1))[:, None]  # type: ignore[arg-type]
_WEIGHT_POWERS = np.array(Totals(1, 0, 0, 1, 0, 0, 0, 0, 1, 2, 1))[:, None]  # type: ignore[arg-type]


class Sums(NamedTuple):
    """The part of a tally that is linear in its draws, and so can be differentiated chunk by chunk."""

    totals: Array  # (len(Totals), columns)
    cross: Array  # (columns, controls): Σ of the products of d / scale
    batches: Array  # (streams or lanes, columns + 1): Σ d, then Σ m


class Extremes(NamedTuple):
    """For each column."""

    lowest: Array  # of f if self-normalised, and otherwise of y
    highest: Array
    step: Array  # a bound on the jump in y where f leaves zero


@pytree
class Tally:
    anchor: Anchor
    sums: Sums
    lost: tuple[Array, Array]  # what rounding has dropped from `sums.totals` and `sums.cross`
    peaks: Array  # (lanes, 4, columns): the maxima in each lane of `_peak_terms`
    design: Design = static()

    @staticmethod
    def empty(design: Design) -> "Tally":
        dtype, columns = float_dtype(), design.columns
        zeros = lambda *shape: np.zeros(shape, dtype)
        anchor = (zeros(columns), np.full(columns, np.finfo(dtype).tiny), np.array(np.finfo(dtype).min))
        squares = (zeros(len(Totals._fields), columns), zeros(columns, design.controls))
        batches = zeros(design.streams if design.replicated else design.lanes, columns + 1)
        peaks = np.full((design.lanes, 4, columns), -np.inf, dtype)
        return Tally(Anchor(*anchor), Sums(*squares, batches), squares, peaks, design)  # type: ignore[arg-type]

    def add(self, chunk: Chunk) -> "Tally":
        """Count a chunk. This is not for differentiation: see `add_sums`."""
        design, used = self.design, jnp.tile(chunk.used, self.design.calls_per_index)
        if design.weighting == "self":
            assert chunk.log_weights is not None
            heaviest = jnp.max(chunk.log_weights, where=used, initial=-jnp.inf)
            self = self._reweighted(jnp.maximum(self.anchor.log_offset, heaviest))
        values, weights = _weighed(chunk, self.anchor, design)

        # The first chunk with any mass sets the centre, since every sum before it is zero.
        is_centred, centre = Totals(*self.sums.totals).mass > 0, self.anchor.centre
        if design.weighting == "self":
            assert weights is not None
            centre = jnp.where(is_centred, centre, values[:, jnp.argmax(weights)].at[-1].set(0))
        terms = _peak_terms(values, weights, centre, used, design)
        peaks = terms.reshape(*terms.shape[:2], design.calls_per_index, len(chunk.lanes), -1).max(axis=(2, 4))
        highest, minus_lowest = peaks[:2].max(axis=-1)
        if design.weighting != "self":
            nearest_zero = jnp.where(
                highest == -jnp.inf, 0, jnp.minimum(jnp.maximum(-minus_lowest, 0), highest)
            )
            centre = jnp.where(is_centred, centre, nearest_zero)

        self = self._rescaled(jnp.maximum(self.anchor.scale, jnp.maximum(highest, minus_lowest)))
        anchor = self.anchor._replace(centre=centre)
        totals, cross, batches = _chunk_sums(self.sums.batches, chunk, anchor, design)
        totals, lost_totals = _two_sum(self.sums.totals, totals)
        cross, lost_cross = _two_sum(self.sums.cross, cross)
        lost = (self.lost[0] + lost_totals, self.lost[1] + lost_cross)
        peaks = _scatter(lax.scatter_max, self.peaks, chunk.lanes, peaks.transpose(2, 0, 1))
        return Tally(anchor, Sums(totals, cross, batches), lost, peaks, design)

    def extremes(self) -> Extremes:
        first, second, third, fourth = lax.stop_gradient(self.peaks).max(axis=0)
        if self.design.weighting == "self":
            return Extremes(-fourth, third, jnp.zeros_like(first))
        return Extremes(-second, first, -third * fourth)

    def moved(self, delta: Array) -> Sums:
        """The sums about `centre + delta`."""
        t, scale = Totals(*(self.sums.totals + self.lost[0])), self.anchor.scale
        step, controls = delta / scale, self.design.control_columns
        plain_change = 0 if self.design.weighting == "ratio" else step * (delta * t.mass - 2 * t.deviation)
        deviation_mass = t.deviation_mass - step * t.mass_square
        totals = t._replace(
            deviation=t.deviation - delta * t.mass,
            square=t.square - step * (t.deviation_mass + deviation_mass),
            plain_square=t.plain_square + plain_change,
            deviation_mass=deviation_mass,
        )
        cross = self.sums.cross + self.lost[1]
        cross -= jnp.outer(step, t.deviation_mass[controls]) + jnp.outer(deviation_mass, step[controls])
        batches = self.sums.batches - self.sums.batches[:, -1:] * jnp.append(delta, 0)[None]
        return Sums(jnp.stack(totals), cross, batches)

    def _reweighted(self, log_offset: Array) -> "Tally":
        factor = jnp.exp(self.anchor.log_offset - log_offset)
        growth = _powers(factor, _WEIGHT_POWERS)
        scale = jnp.maximum(self.anchor.scale * factor, jnp.finfo(factor.dtype).tiny)
        # Where the factor underflows, so must the sums that are in units of the scale.
        alive = self.anchor.scale * factor >= scale
        growth = jnp.where((_SCALE_POWERS > 0) & ~alive[None], 0, growth)
        is_weighted = np.arange(4)[None, :, None] < 2
        both = jnp.outer(alive, alive[self.design.control_columns])
        return replace(
            self,
            anchor=self.anchor._replace(scale=scale, log_offset=log_offset),
            sums=Sums(self.sums.totals * growth, self.sums.cross * both, self.sums.batches * factor),
            lost=(self.lost[0] * growth, self.lost[1] * both),
            peaks=jnp.where(is_weighted & (self.peaks != -jnp.inf), self.peaks * factor, self.peaks),
        )

    def _rescaled(self, scale: Array) -> "Tally":
        factor = self.anchor.scale / scale
        growth = _powers(factor[None], _SCALE_POWERS)
        both = jnp.outer(factor, factor[self.design.control_columns])
        return replace(
            self,
            anchor=self.anchor._replace(scale=scale),
            sums=self.sums._replace(totals=self.sums.totals * growth, cross=self.sums.cross * both),
            lost=(self.lost[0] * growth, self.lost[1] * both),
        )


def add_sums(sums: Sums, chunk: Chunk, anchor: Anchor, design: Design) -> Sums:
    """Add a chunk about a fixed anchor. Reverse mode needs nothing from earlier chunks to undo this."""
    totals, cross, batches = _chunk_sums(sums.batches, chunk, anchor, design)
    return Sums(sums.totals + totals, sums.cross + cross, batches)


def combine(parts: Tally, joins_streams: bool = False) -> Tally:
    """One tally from several that are stacked along a first axis. They share their streams, or join them."""
    design = parts.design
    if design.weighting == "self":
        parts = jax.vmap(Tally._reweighted, (0, None))(parts, parts.anchor.log_offset.max())
    mass = lax.stop_gradient(parts.sums.totals[:, Totals._fields.index("mass"), 0])
    centre = jnp.asarray(parts.anchor.centre)[jnp.argmax(mass)]
    deltas = jnp.where(mass[:, None] > 0, centre[None] - parts.anchor.centre, 0)
    scale = jnp.maximum(parts.anchor.scale, jnp.abs(deltas) if design.weighting == "self" else 0).max(axis=0)
    sums = jax.vmap(lambda part, delta: part._rescaled(scale).moved(delta))(parts, deltas)
    batches = sums.batches.reshape(-1, design.columns + 1) if joins_streams else sums.batches.sum(axis=0)
    sums = Sums(sums.totals.sum(axis=0), sums.cross.sum(axis=0), batches)
    anchor = Anchor(centre, scale, parts.anchor.log_offset.max())
    lost = (jnp.zeros_like(sums.totals), jnp.zeros_like(sums.cross))
    return Tally(anchor, sums, lost, parts.peaks.max(axis=0), design)


def stack(parts: list[Tally]) -> Tally:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


def _weighed(chunk: Chunk, anchor: Anchor, design: Design) -> tuple[Array, Array | None]:
    """The values and a row of weights, both zero where a point does not count."""
    used = jnp.tile(chunk.used, design.calls_per_index)[None]
    if chunk.log_weights is None:
        return jnp.where(used, chunk.values, 0), None
    live = used & (chunk.log_weights != -jnp.inf)[None]
    values, log_weights = chunk.values, chunk.log_weights[None]
    if design.weighting == "self":
        values, log_weights = (
            jnp.vstack([values, jnp.ones_like(log_weights)]),
            log_weights - anchor.log_offset,
        )
    return jnp.where(live, values, 0), jnp.where(live, jnp.exp(jnp.where(live, log_weights, 0)), 0)


def _peak_terms(values: Array, weights: Array | None, centre: Array, used: Array, design: Design) -> Array:
    """y and −y; then f and −f if self-normalised, and otherwise −|f| and the weight where f is not zero."""
    weights = used[None].astype(values.dtype) if weights is None else weights
    if design.weighting == "self":
        y, counts, others = weights * (values - centre[:, None]), weights != 0, (values, -values)
    else:
        y, counts, others = weights * values, (weights != 0) & (values != 0), (-jnp.abs(values), weights)
    rows = [jnp.where(used[None], row, -jnp.inf) for row in (y, -y)]
    return jnp.stack(rows + [jnp.where(counts, row, -jnp.inf) for row in others])


def _chunk_sums(batches: Array, chunk: Chunk, anchor: Anchor, design: Design) -> tuple[Array, Array, Array]:
    """A chunk's totals and cross products, and `batches` with the chunk added."""
    values, weights = _weighed(chunk, anchor, design)
    used = jnp.tile(chunk.used, design.calls_per_index)[None].astype(values.dtype)
    centre, unit = anchor.centre[:, None], 1 / anchor.scale[:, None]
    if design.weighting == "ratio":
        assert weights is not None
        y = weights * values
        deviation, mass, plain_square = y - used * centre, used, y * unit * values
    else:
        mass = used if weights is None else weights
        deviation = mass * (values - centre)
        y, plain_square = values if weights is None else deviation, deviation * unit * (values - centre)

    def per_unit(terms: Array) -> Array:
        halves = jnp.split(terms, design.calls_per_index, axis=-1)
        return sum(halves[1:], halves[0]) / len(halves)

    d, m, calls = per_unit(deviation), per_unit(mass), design.calls_per_index
    is_broken = ~jnp.all(jnp.isfinite(y), axis=0, keepdims=True)
    is_hit = (values != 0) if weights is None else (values != 0) & (weights != 0)
    terms = {
        "square": (d * unit) ** 2,
        "plain_square": per_unit(plain_square),
        "magnitude": per_unit(jnp.abs(y)),
        "raw_square": per_unit((y * unit) ** 2),
        "hits": calls * per_unit(is_hit.astype(d.dtype)),
        "non_finite": calls * per_unit(is_broken.astype(d.dtype)),
    }
    if design.weighting == "self":
        terms |= {"indices": per_unit(used), "mass_square": m * m, "deviation_mass": m * d * unit}
    # Summed one by one, since a stack of them all would not fit in the cache.
    groups = [term.reshape(len(term), len(chunk.lanes), -1).sum(axis=-1) for term in (d, m)]
    summed = {name: jnp.broadcast_to(term.sum(axis=-1), len(d)) for name, term in terms.items()}
    deviations, masses = (jnp.broadcast_to(group.sum(axis=-1), len(d)) for group in groups)
    summed |= {"deviation": deviations, "mass": masses}
    if design.weighting != "self":
        summed |= {"indices": masses, "mass_square": masses, "deviation_mass": deviations * unit[:, 0]}
    if design.replicated:
        rows, additions = jnp.reshape(chunk.stream, 1), jnp.append(deviations, masses[0])[None]
    else:
        rows, additions = chunk.lanes, jnp.vstack(groups).T
    cross = matmul(d * unit, (d * unit)[design.control_columns].T)
    return jnp.stack(Totals(**summed)), cross, _scatter(lax.scatter_add, batches, rows, additions)


def _scatter(operation: Any, table: Array, rows: Array, updates: Array) -> Array:
    """Update rows of a table. Unlike `.at`, it spends no kernel on indices that are known to be in range."""
    axes = lax.ScatterDimensionNumbers(tuple(range(1, table.ndim)), (0,), (0,))
    return operation(table, rows[:, None], updates, axes, mode="promise_in_bounds")


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b, and the error made in rounding it (Knuth)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _powers(factor: Array, exponents: np.ndarray) -> Array:
    return jnp.where(exponents > 0, factor, 1) * jnp.where(exponents > 1, factor, 1)
