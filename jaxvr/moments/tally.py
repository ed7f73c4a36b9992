"""Sums over draws whose size does not grow with their number.

Three things keep float32 accurate. Values are centred before they are summed, so a large mean does not
cancel. Powers are in units of the largest value, so tiny ones do not vanish. Totals carry their own
rounding error, so they do not stall at 2²⁴.

A tally's arrays may have further axes in front, which stack the tallies of several threads or runs.
"""

import dataclasses
import operator
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace, stop_gradient
from jaxvr._support.pytree import pytree, replace, static

_BATCHES = 128  # they give a standard error to 6%
_BATCHES_PER_CONTROL = 32
_FEWEST_BATCHES = 32


@dataclasses.dataclass(frozen=True)
class Design:
    """How draws are grouped. The columns of a tally are the outputs, then the controls."""

    outputs: int
    controls: int = 0
    weighting: Literal["none", "ratio", "self"] = "none"
    replicated: bool = False
    streams: int = 1
    calls_per_index: int = 1
    is_event: bool = False  # the output is 0 or 1, so what a NaN could hide is bounded by its weight

    @property
    def columns(self) -> int:
        """Under self-normalisation, a last column holds the weights."""
        return self.outputs + self.controls + (self.weighting == "self")

    @property
    def control_columns(self) -> slice:
        return slice(self.outputs, self.outputs + self.controls)

    @property
    def is_plain(self) -> bool:
        """Whether each call is an independent unit."""
        return not self.replicated and self.calls_per_index == 1

    @property
    def batches(self) -> int:
        """Independent sums, which show how the columns' errors move together. One column needs none."""
        if self.replicated:
            return self.streams
        return 0 if self.columns == 1 else max(_BATCHES, min(_BATCHES_PER_CONTROL * self.controls, 1024))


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
    cube: Array  # Σ (d / scale)³, unless self-normalised
    plain_square: Array  # Σ w (f − centre)² / scale, for the variance of plain Monte Carlo
    magnitude: Array  # Σ |y|
    raw_square: Array  # Σ (y / scale)²
    hits: Array
    non_finite: Array  # draws at which any column is
    undecided: Array  # Σ w, where an event's indicator is NaN
    overruns: Array  # draws at which the model read past the end of an array
    nudge: Array  # Σ of the changes in y when the inputs move by their rounding
    indices: Array
    mass: Array  # Σ m
    mass_square: Array  # Σ m²
    deviation_mass: Array  # Σ m d / scale


def _for_each_total(**powers: int) -> np.ndarray:
    return np.array([[powers.get(name, 0)] for name in Totals._fields], np.int32)


# How each total grows with 1/scale, and with a common factor in self-normalised weights.
_SCALE_POWERS = _for_each_total(square=2, cube=3, plain_square=1, raw_square=2, deviation_mass=1)
_WEIGHT_POWERS = _for_each_total(deviation=1, magnitude=1, nudge=1, mass=1, mass_square=2, deviation_mass=1)


class Sums(NamedTuple):
    """The part of a tally that is linear in its draws, and so can be differentiated chunk by chunk."""

    totals: Array  # (len(Totals), columns)
    cross: Array | None  # (columns, controls): Σ of the products of d / scale
    batches: Array | None  # (batches, columns + 1): Σ d, then Σ m


@pytree
class Tally:
    anchor: Anchor
    sums: Sums
    lost: Sums | None  # what rounding has dropped from the totals and cross products
    extremes: Array  # (4, columns): the maxima of y and −y; then, if self-normalised, of f and −f, and
    # otherwise of −|f| and the weight where f is not zero
    peaks: Array | None  # (bins, 2, columns): the maxima of y and −y in each bin, for the tail index
    design: Design = static()

    @staticmethod
    def empty(design: Design, bins: int, dtype: type[float] | np.dtype | None = None) -> "Tally":
        info, columns = np.finfo(dtype or float_dtype()), design.columns
        full = lambda value, *shape: np.full(shape, value, info.dtype)
        sums = Sums(
            full(0, len(Totals._fields), columns),
            full(0, columns, design.controls) if design.controls else None,
            full(0, design.batches, columns + 1) if design.batches else None,
        )
        anchor = Anchor(full(0, columns), full(np.finfo(float_dtype()).tiny, columns), full(info.min))
        lost = sums._replace(batches=None)
        return Tally(anchor, sums, lost, full(-np.inf, 4, columns), full(-np.inf, bins, 2, columns), design)

    @property
    def totals(self) -> Totals:
        return Totals(*self.settled().sums.totals.swapaxes(0, -2))

    def range(self) -> tuple[Array, Array]:
        """The least and greatest value in each column: of f if self-normalised, and otherwise of y."""
        rows = stop_gradient(self.extremes)[2 * (self.design.weighting == "self") :]
        return -rows[1], rows[0]

    def moved(self, delta: Array) -> "Tally":
        """The same draws, about `centre + delta`."""
        t, scale, (_, cross, batches) = self.totals, self.anchor.scale, self.settled().sums
        xp, step, controls = namespace(t, delta), delta / scale, self.design.control_columns
        plain_change = 0 if self.design.weighting == "ratio" else step * (delta * t.mass - 2 * t.deviation)
        deviation_mass = t.deviation_mass - step * t.mass_square
        totals = t._replace(
            deviation=t.deviation - delta * t.mass,
            square=t.square - step * (t.deviation_mass + deviation_mass),
            cube=t.cube - step * (3 * t.square - step * (2 * t.deviation_mass + deviation_mass)),
            plain_square=t.plain_square + plain_change,
            deviation_mass=deviation_mass,
        )
        if cross is not None:
            outer = lambda a, b: a[..., :, None] * b[..., None, controls]
            cross = cross - outer(step, t.deviation_mass) - outer(deviation_mass, step)
        if batches is not None:
            masses = batches[..., -1:]
            batches = xp.concatenate([batches[..., :-1] - masses * delta[..., None, :], masses], axis=-1)
        anchor = self.anchor._replace(centre=self.anchor.centre + delta)
        return replace(self, anchor=anchor, sums=Sums(xp.stack(totals, axis=-2), cross, batches), lost=None)

    def rescaled(self, scale: Array) -> "Tally":
        """The same draws, in units of a larger scale."""
        factor = self.anchor.scale / scale
        return self._times(_powers(factor, _SCALE_POWERS), factor, self.anchor._replace(scale=scale))

    def reweighted(self, log_offset: Array) -> "Tally":
        """The same self-normalised draws, with a larger number taken from their log weights."""
        xp = namespace(self, log_offset)
        factor = xp.exp(self.anchor.log_offset - log_offset)[..., None]
        scale = xp.maximum(self.anchor.scale * factor, np.finfo(float_dtype()).tiny)
        # Where the factor underflows, so must the sums that are in units of the scale.
        alive = self.anchor.scale * factor >= scale
        growth = xp.where((_SCALE_POWERS > 0) & ~alive[..., None, :], 0, _powers(factor, _WEIGHT_POWERS))
        tally = self._times(growth, alive, self.anchor._replace(scale=scale, log_offset=log_offset))
        shrunk = lambda maxima, by: xp.where(maxima == -np.inf, maxima, maxima * by)
        return replace(
            tally,
            sums=tally.sums._replace(batches=tally.sums.batches * factor[..., None]),
            extremes=shrunk(self.extremes, xp.where(np.arange(4)[:, None] < 2, factor[..., None], 1)),
            peaks=None if self.peaks is None else shrunk(self.peaks, factor[..., None, None]),
        )

    def _times(self, growth: Array, factor: Array, anchor: Anchor) -> "Tally":
        def grown(sums: Sums | None) -> Sums | None:
            if sums is None:
                return None
            if (cross := sums.cross) is not None:
                cross = cross * factor[..., :, None] * factor[..., None, self.design.control_columns]
            return Sums(sums.totals * growth, cross, sums.batches)

        return replace(self, anchor=anchor, sums=grown(self.sums), lost=grown(self.lost))

    def settled(self) -> "Tally":
        """With the lost digits put back."""
        if self.lost is None:
            return self
        totals, cross, _ = jax.tree.map(operator.add, self.sums._replace(batches=None), self.lost)
        return replace(self, sums=Sums(totals, cross, self.sums.batches), lost=None)

    def lean(self) -> "Tally":
        """What a result keeps: no peaks, and for a single output only as many batches as `merge` needs."""
        design, batches = self.design, self.sums.batches
        if batches is not None and not design.replicated:
            is_small = design.outputs == 1 and design.controls <= 2
            batches = folded(batches, _FEWEST_BATCHES if is_small else design.batches, 0).sum(axis=0)
        return replace(self, sums=self.sums._replace(batches=batches), peaks=None).settled()


def combine(parts: Tally, joins_batches: bool = False) -> Tally:
    """One tally from several that are stacked along a first axis. They share their batches, or join them."""
    xp, design, log_offset = namespace(parts), parts.design, parts.anchor.log_offset.max()
    if design.weighting == "self":
        parts = parts.reweighted(log_offset)
    mass = stop_gradient(parts.totals.mass[:, :1])
    centre = parts.anchor.centre[xp.argmax(mass[:, 0])]
    deltas = xp.where(mass > 0, centre - parts.anchor.centre, 0)
    scale = xp.maximum(parts.anchor.scale, xp.abs(deltas) if design.weighting == "self" else 0).max(axis=0)
    each = parts.rescaled(scale).moved(deltas).sums
    sums = jax.tree.map(lambda leaf: leaf.sum(axis=0), each)
    if joins_batches and each.batches is not None:
        sums = sums._replace(batches=each.batches.reshape(-1, design.columns + 1))
    peaks = None if parts.peaks is None else parts.peaks.max(axis=0)
    return Tally(Anchor(centre, scale, log_offset), sums, None, parts.extremes.max(axis=0), peaks, design)


def joined(*parts: Tally) -> Tally:
    """`combine`, of tallies that are not yet stacked."""
    xp, settled = namespace(parts), [part.settled() for part in parts]
    return combine(jax.tree.map(lambda *leaves: xp.stack(leaves), *settled)) if parts[1:] else settled[0]


def folded(rows: Array, count: int, fill: float) -> Array:
    """With row i at `[i // count, i % count]`, so that reducing the first axis leaves `count` rows."""
    if spare := -len(rows) % count:
        xp = namespace(rows)
        rows = xp.concatenate([rows, xp.full((spare, *rows.shape[1:]), fill, rows.dtype)])
    return rows.reshape(-1, count, *rows.shape[1:])


def _powers(factor: Array, exponents: np.ndarray) -> Array:
    """A row for each total."""
    first, second, third = (namespace(factor).where(exponents > k, factor[..., None, :], 1) for k in range(3))
    return first * second * third
