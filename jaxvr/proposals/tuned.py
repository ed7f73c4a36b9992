"""The tuner's proposal. It has one shape whatever was found, and unused parts have no weight."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, branch, float_dtype, logsumexp, namespace, repeat
from jaxvr._support.linalg import matmul, safe_divide, squared_lengths
from jaxvr._support.pytree import is_traced, pytree, replace
from jaxvr.inputs import InputSpace
from jaxvr.proposals import monotone
from jaxvr.proposals.base import Component
from jaxvr.proposals.mixture import Mixture
from jaxvr.proposals.sheared import Sheared
from jaxvr.proposals.shift import Shift
from jaxvr.samplers.normals import normal_cdf, normal_from_tail

SHIFT, MAP, FITTED, LOOSER, WIDE = range(PARTS := 5)
_COPIES = PARTS - FITTED
_LOOSENING, _WIDENING = 0.8, 8


@pytree
class Tuned(Mixture):
    """A mixture of three families: a shift, fitted normals, and a monotone map of each coordinate.

    `Mixture`'s fields describe the normals, of which those with weight come first. Each is drawn as fitted, a
    little wider, or many times wider up to the inputs' width, since a fit's tails are too light.
    """

    shift: Sheared = dataclasses.field(kw_only=True)
    knots: Array | None = dataclasses.field(kw_only=True)  # of the map
    shares: Array = dataclasses.field(kw_only=True)  # of the shift, the map, and the normals' three copies
    lead: Array = dataclasses.field(kw_only=True)  # the direction of the sampler's first coordinate
    mean: Any = dataclasses.field(kw_only=True)
    _extra: ClassVar[int] = 0

    @staticmethod
    def of(**fields: Any) -> "Tuned":
        return replace(object.__new__(Tuned), defensive=np.float32(0), _rotations=None, mean=None, **fields)

    @property
    def delta(self) -> Any:
        """The mean shift of its draws, shaped like the inputs."""
        return self.mean

    @property
    def scale(self) -> None:
        """As for a `Shift` with none."""

    def _bind(self, space: InputSpace) -> Any:
        if len(self.lead) != space.dim:
            raise ValueError(f"The plan is for {len(self.lead):,} inputs, but inputs has {space.dim:,}.")
        shift = self.shift
        if is_traced(self) or np.asarray(self.shares)[MAP:].any():
            return self
        return shift if np.asarray(shift.frame).any() else replace(Shift(0.0), delta=shift.delta)

    def _without_spares(self) -> "Tuned":
        return self

    def _is_valid(self) -> Array:
        return self.shift._is_valid()

    def _is_neutral(self) -> Array:
        return (self.shares[SHIFT] == 1) & self.shift._is_neutral()

    def _move(self, z: Array) -> tuple[Array, Array]:
        def mixed() -> tuple[Array, Array]:
            points = self._placed(z)[0]
            return points, self._log_weights(points)

        return branch(self.shares[SHIFT] < 1, mixed, lambda: self.shift._move(z))

    def _move_beside(self, z: Array, others: Array) -> tuple[Array, Array, Array]:
        """Return what `_move` does, and the log weights of some `others`, with the density compiled once."""
        xp = namespace(self, z)
        if xp is np:
            return *self._move(z), self._log_weights(others)
        points = branch(self.shares[SHIFT] < 1, lambda: self._placed(z)[0], lambda: self.shift._move(z)[0])
        log_weights, of_others = xp.split(self._log_weights(xp.hstack([points, others])), [z.shape[1]])
        return points, log_weights, of_others

    def _placed(self, z: Array) -> tuple[Array, Array, Array]:
        """The points; for each, its entry of `shares`; and its normal, or −1."""
        xp = namespace(self, z)
        parts, z = _chosen(self._shares(), self.lead, z)
        normals, copies = (
            xp.where(parts < FITTED, -1, (parts - FITTED) // _COPIES),
            (parts - FITTED) % _COPIES,
        )

        def place(normal: Array, points: Array) -> Array:
            return _with_columns(
                points, normals == normal, functools.partial(self._of_normal, normal), z, copies
            )

        points = repeat(self._live(), place, self.shift._move(z)[0])
        if (knots := self.knots) is not None:
            with_map = lambda: _with_columns(points, parts == MAP, lambda z: monotone.mapped(knots, z), z)
            points = branch(self.shares[MAP] > 0, with_map, lambda: points)
        return points, xp.where(parts < FITTED, parts, FITTED + copies), normals

    def _shares(self) -> Array:
        """Of the shift, the map, and each copy of each normal."""
        xp = namespace(self)
        return xp.concatenate([self.shares[:FITTED], xp.outer(self.weights, self.shares[FITTED:]).ravel()])

    def _of_normal(self, normal: Array, z: Array, copies: Array) -> Array:
        axes, own = (
            self.axes[normal],
            namespace(self, z).take(self._deviations(normal), copies, axis=1, mode="clip"),
        )
        across = own[-1] * (axes.shape[1] < len(z))
        along = matmul(axes, (own[:-1] - across) * matmul(axes.T, z))
        return self.means[normal][:, None] + across * z + along

    def _component(self, uniform: Array) -> Component:
        """Without the shear, which only helps Sobol points."""
        own = jax.tree.map(jnp.asarray, replace(self, mean=None))
        own = replace(own, shift=replace(Shift(0.0), delta=own.shift.delta))
        part = own._choose(uniform[None])[0]
        normal, copy = jnp.divmod(jnp.maximum(part - FITTED, 0), _COPIES)
        fitted = lambda z: own._of_normal(normal, z[:, None], copy[None])[:, 0]

        def bent(z: Array, point: Array) -> Array:
            if (knots := own.knots) is None:
                return point
            mapped = lambda: jnp.where(part == MAP, monotone.mapped(knots, z[:, None])[:, 0], point)
            return branch(own.shares[MAP] > 0, mapped, lambda: point)

        affine = lambda z: jnp.where(part < FITTED, z + own.shift.delta, fitted(z))
        return Component(affine, lambda point: own._log_weights(point[:, None])[0], bent)

    def _log_weights(self, points: Array) -> Array:
        """log p/q at `points`, wherever they came from."""
        xp = namespace(self, points)
        if xp is np and self.shares[SHIFT] == 1 and not self.shares[MAP:].any():
            return self.shift._log_weights(points)
        return -xp.logaddexp(*self._log_ratios(points))

    def _log_ratios(self, points: Array) -> tuple[Array, Array]:
        """log q/p, in two parts: that of the shift and the normals, and that of the map."""
        xp, (_, dim, rank) = namespace(self, points), self.axes.shape
        counts, half_lengths = np.append(np.ones(rank), dim - rank), squared_lengths(points) / 2

        def add(normal: Array, total: Array) -> Array:
            offsets, deviations = points - self.means[normal][:, None], self._deviations(normal)
            squares = matmul(self.axes[normal].T, offsets) ** 2
            across = (squared_lengths(offsets) - squares.sum(axis=0)) * (rank < dim)
            heights = xp.log(self.weights[normal] * self.shares[FITTED:]) - matmul(counts, xp.log(deviations))
            logs = heights[:, None] - matmul(deviations.T**-2 / 2, xp.vstack([squares, across]))
            return xp.logaddexp(total, logsumexp(logs, axis=0) + half_lengths)

        total = repeat(self._live(), add, xp.log(self.shares[SHIFT]) - self.shift._log_weights(points))
        nothing = xp.full_like(total, -np.inf)
        if (knots := self.knots) is None:
            return total, nothing
        of_map = lambda: xp.log(self.shares[MAP]) + monotone.log_ratio(knots, points)
        return total, branch(self.shares[MAP] > 0, of_map, lambda: nothing)

    def _live(self) -> Array:
        """How many normals have weight. A loop over so many stays short under `vmap`, unlike a branch."""
        return (self.weights > 0).sum() * self.shares[FITTED:].any()

    def _deviations(self, normal: Array) -> Array:
        """A row for each axis and one for across them, and a column for each copy."""
        xp = namespace(self)
        fitted = xp.append(self.axis_scales[normal], self.scales[normal])
        # Widening k axes by a share s costs a factor of about exp(k s²) in the second moment.
        loosening = 1 + _LOOSENING / xp.sqrt(xp.maximum(xp.sum(fitted < 1), 1))
        return xp.stack(
            [fitted, xp.clip(1, fitted, loosening * fitted), xp.clip(1, fitted, _WIDENING * fitted)], axis=1
        )


def _chosen(shares: Array, lead: Array, z: Array) -> tuple[Array, Array]:
    """Choose parts by the normal along `lead`, and stretch each part's share of it to a whole normal again.

    Every part then has an evenly spread first coordinate, and the choice needs no coordinate of its own.
    """
    xp, along, epsilon = namespace(shares, z), matmul(lead, z), np.finfo(float_dtype()).eps.item()
    ends = xp.cumsum(shares)
    uniforms = xp.minimum(normal_cdf(along), 1 - epsilon) * ends[-1]
    parts = ends.searchsorted(uniforms, "right") if xp is np else (uniforms >= ends[:, None]).sum(axis=0)
    above = xp.clip(safe_divide(ends[parts] - uniforms, shares[parts]), 0, 1)
    tails = xp.maximum(xp.minimum(above, 1 - above), max(epsilon / 4, 2.0**-33))
    return parts, z + lead[:, None] * (normal_from_tail(xp.where(above < 0.5, tails, -tails)) - along)


def _with_columns(points: Array, is_chosen: Array, function: Any, *columns: Array) -> Array:
    """`points`, with `function(*columns)` in the chosen columns. NumPy computes only those, in place."""
    xp = namespace(points, is_chosen)
    if xp is not np:
        return xp.where(is_chosen, function(*columns), points)
    points[:, is_chosen] = function(*(part[..., is_chosen] for part in columns))
    return points
