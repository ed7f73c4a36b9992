"""Running sums over draws, whose size does not grow with their number.

Three things keep float32 accurate. Values are centred before they are summed, so a large mean does not
cancel. Powers are in units of the largest value, so tiny ones do not vanish. Sums carry their own rounding
error, so they do not stall at 2²⁴.

A tally's arrays may have a further axis in front, which stacks the tallies of several threads or runs.
"""

import dataclasses
import functools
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
    """What a tally's columns and independent units are. The columns are the outputs, then the controls."""

    outputs: int
    controls: int = 0
    weighting: Literal["none", "ratio", "self"] = "none"  # by likelihood ratios, or self-normalised
    replicated: bool = False  # a unit is a whole stream, and not one index
    streams: int = 1
    calls_per_index: int = 1  # 2 for antithetic pairs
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
        """Whether each draw is an independent unit."""
        return not self.replicated and self.calls_per_index == 1

    @property
    def batches(self) -> int:
        """Independent sums, which show how the columns' errors move together. One column needs none."""
        if self.replicated:
            return self.streams
        return 0 if self.columns == 1 else max(_BATCHES, min(_BATCHES_PER_CONTROL * self.controls, 1024))


class Totals(NamedTuple):
    """The named rows of a tally's sums.

    For a value f of weight w, y = w·f, d = y − centre and m = 1. If self-normalised, y = d = w·(f − centre)
    and m = w. d and m are averaged over an antithetic pair.
    """

    deviation: Array  # Σ d
    square: Array  # Σ (d / scale)²
    cube: Array  # Σ (d / scale)³, unless self-normalised
    plain_square: Array  # Σ w (f − centre)² / scale, or Σ w f² / scale for likelihood ratios
    magnitude: Array  # Σ |y|
    raw_square: Array  # Σ (y / scale)²
    hits: Array  # draws at which f and w are not zero
    non_finite: Array  # draws at which any column is NaN or infinite
    undecided: Array  # Σ w, where an event's indicator is NaN
    overruns: Array  # draws at which the model read past the end of an array
    perturbation: Array  # Σ of the changes in y when the inputs move by their rounding error
    spread: Array  # Σ of the variance that was integrated out of f, over the scale
    unknown: Array  # zero, with a derivative of NaN where that of the squares is not known
    indices: Array
    mass: Array  # Σ m
    mass_square: Array  # Σ m²
    deviation_mass: Array  # Σ m d / scale


_TOTALS = len(Totals._fields)


def _for_each_total(**powers: int) -> np.ndarray:
    return np.array([[powers.get(name, 0)] for name in Totals._fields], np.int32)


# The power of 1/scale in each total, and that of a common factor in self-normalised weights.
_SCALE_POWERS = _for_each_total(square=2, cube=3, plain_square=1, raw_square=2, spread=1, deviation_mass=1)
_WEIGHT_POWERS = _for_each_total(
    deviation=1, magnitude=1, perturbation=1, mass=1, mass_square=2, deviation_mass=1
)


@pytree
class Tally:
    """No result depends on `centre`, `scale` or `log_offset`, so they carry no gradient."""

    centre: Array
    scale: Array
    log_offset: Array  # subtracted from self-normalised log weights
    sums: Array  # the rows of `Totals`; then for each control, Σ of its d / scale times each column's
    lost: Array | None  # what rounding has dropped from `sums`
    batches: Array | None  # (batches, columns + 1): Σ d, then Σ m
    # (4, columns): the maxima of y and −y. Then those of f and −f if self-normalised, and otherwise those of
    # −|f| and w where y is not zero.
    extremes: Array
    peaks: Array | None  # (bins, 2, columns): the maxima of y and −y in each bin
    design: Design = static()

    @staticmethod
    def empty(design: Design, bins: int, dtype: np.dtype | None = None) -> "Tally":
        info, columns = np.finfo(float_dtype() if dtype is None else dtype), design.columns
        full = lambda value, *shape: np.full(shape, value, info.dtype)
        zeros = full(0, _TOTALS + design.controls, columns)
        return Tally(
            centre=full(0, columns),
            scale=full(np.finfo(float_dtype()).tiny, columns),
            log_offset=full(info.min),
            sums=zeros,
            lost=zeros,
            batches=full(0, design.batches, columns + 1) if design.batches else None,
            extremes=full(-np.inf, 4, columns),
            peaks=full(-np.inf, bins, 2, columns),
            design=design,
        )

    @property
    def totals(self) -> Totals:
        return Totals(*self.settled().sums.swapaxes(0, -2)[:_TOTALS])

    @property
    def products(self) -> Array:
        """The rows of `sums` that belong to the controls."""
        return self.settled().sums[..., _TOTALS:, :]

    def range(self) -> tuple[Array, Array]:
        """The least and greatest value in each column: of f if self-normalised, and otherwise of y."""
        rows = stop_gradient(self.extremes)[2 * (self.design.weighting == "self") :]
        return -rows[1], rows[0]

    def settled(self) -> "Tally":
        """With the lost digits put back."""
        return self if self.lost is None else replace(self, sums=self.sums + self.lost, lost=None)

    def recentred(self, delta: Array) -> "Tally":
        """The same draws, about `centre + delta`."""
        xp = namespace(self.sums, delta)
        totals, products, batches = self.about(delta)
        sums = xp.concatenate([xp.stack(totals, axis=-2), products], axis=-2)
        return replace(self, centre=self.centre + delta, sums=sums, lost=None, batches=batches)

    def about(self, delta: Array) -> tuple[Totals, Array, Array | None]:
        """Return the totals, the controls' products and the batches, measured from `centre + delta`."""
        t = self.totals
        step = delta / self.scale
        plain_change = 0 if self.design.weighting == "ratio" else step * (delta * t.mass - 2 * t.deviation)
        deviation_mass = t.deviation_mass - step * t.mass_square
        totals = t._replace(
            deviation=t.deviation - delta * t.mass,
            square=t.square - step * (t.deviation_mass + deviation_mass),
            cube=t.cube - step * (3 * t.square - step * (2 * t.deviation_mass + deviation_mass)),
            plain_square=t.plain_square + plain_change,
            deviation_mass=deviation_mass,
        )
        products, batches = self.products, self.batches
        if self.design.controls:
            products = products - self._outer(step, t.deviation_mass) - self._outer(deviation_mass, step)
        if batches is not None:
            masses = batches[..., -1:]
            deviations = batches[..., :-1] - masses * delta[..., None, :]
            batches = namespace(deviations).concatenate([deviations, masses], axis=-1)
        return totals, products, batches

    def shifted(self, step: Array) -> "Tally":
        """With `step` added to every y. The hits and the effective size stay as they were."""
        t, xp = self.totals, namespace(self.sums, step)
        if self.design.weighting == "ratio":  # the weights have mean 1
            total = t.deviation + self.centre * t.mass
            t = t._replace(plain_square=t.plain_square + step / self.scale * (2 * total + step * t.mass))
        sums = xp.concatenate([xp.stack(t, axis=-2), self.products], axis=-2)
        extremes = self.extremes + xp.stack([step, -step, 0 * step, 0 * step], axis=-2)
        return replace(self, centre=self.centre + step, sums=sums, lost=None, extremes=extremes)

    def rescaled(self, scale: Array) -> "Tally":
        """The same draws, in units of a larger scale."""
        factor = self.scale / scale
        return replace(self._times(_powers(factor, _SCALE_POWERS), factor), scale=scale)

    def reweighted(self, log_offset: Array) -> "Tally":
        """The same self-normalised draws, with a larger number taken from their log weights."""
        xp = namespace(self.sums, log_offset)
        factor = xp.exp(self.log_offset - log_offset)[..., None]
        scale = xp.maximum(self.scale * factor, np.finfo(float_dtype()).tiny)
        # Where the factor underflows, so must the sums that are in units of the scale.
        is_kept = self.scale * factor >= scale
        growth = xp.where((_SCALE_POWERS > 0) & ~is_kept[..., None, :], 0, _powers(factor, _WEIGHT_POWERS))
        shrunk = lambda maxima, by: xp.where(maxima == -np.inf, maxima, maxima * by)
        return replace(
            self._times(growth, is_kept),
            scale=scale,
            log_offset=log_offset,
            batches=self.batches * factor[..., None],
            extremes=shrunk(self.extremes, xp.where(np.arange(4)[:, None] < 2, factor[..., None], 1)),
            peaks=None if self.peaks is None else shrunk(self.peaks, factor[..., None, None]),
        )

    def lean(self) -> "Tally":
        """What a result keeps: no peaks, and for a single output only as many batches as `merge` needs."""
        design, batches = self.design, self.batches
        if batches is not None and not design.replicated:
            count = _FEWEST_BATCHES if design.outputs == 1 and design.controls <= 2 else design.batches
            batches = batches if count == len(batches) else folded(batches, count, 0).sum(axis=0)
        return replace(self.settled(), batches=batches, peaks=None)

    def _times(self, of_totals: Array, of_columns: Array) -> "Tally":
        growth = of_totals
        if self.design.controls:
            growth = namespace(growth).concatenate([growth, self._outer(of_columns, of_columns)], axis=-2)
        return replace(self, sums=self.sums * growth, lost=None if self.lost is None else self.lost * growth)

    def _outer(self, of_columns: Array, of_controls: Array) -> Array:
        return of_columns[..., None, :] * of_controls[..., self.design.control_columns, None]


def combine(parts: Tally, joins_batches: bool = False) -> Tally:
    """One tally from several that are stacked. Their batches are added row by row, or else joined."""
    xp, design, log_offset = namespace(parts), parts.design, parts.log_offset.max()
    if design.weighting == "self":
        parts = parts.reweighted(log_offset)
    mass = stop_gradient(parts.totals.mass[:, :1])
    centre = parts.centre[xp.argmax(mass[:, 0])]
    deltas = xp.where(mass > 0, centre - parts.centre, 0)
    scale = xp.maximum(parts.scale, xp.abs(deltas) if design.weighting == "self" else 0).max(axis=0)
    parts = parts.rescaled(scale).recentred(deltas)
    if (batches := parts.batches) is not None:
        batches = batches.reshape(-1, design.columns + 1) if joins_batches else batches.sum(axis=0)
    peaks = None if parts.peaks is None else parts.peaks.max(axis=0)
    sums, extremes = parts.sums.sum(axis=0), parts.extremes.max(axis=0)
    return Tally(centre, scale, log_offset, sums, None, batches, extremes, peaks, design)


def stacked(parts: list[Tally]) -> Tally:
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *parts)


def joined(*parts: Tally) -> Tally:
    """`combine`, of tallies that are not yet stacked."""
    if not parts[1:]:
        return parts[0].settled()
    peaks = functools.reduce(namespace(parts).maximum, [part.peaks for part in parts])  # too many to stack
    return replace(combine(stacked([replace(part.settled(), peaks=None) for part in parts])), peaks=peaks)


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
