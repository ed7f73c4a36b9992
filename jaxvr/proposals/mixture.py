"""A mixture of normals over the driving normals, for events with several regions."""

import dataclasses
from operator import itemgetter
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, logsumexp, namespace, stop_gradient
from jaxvr._support.data import as_floats
from jaxvr._support.linalg import einsum, matmul
from jaxvr._support.pytree import is_traced, pytree, replace
from jaxvr.inputs import InputSpace, as_coordinates
from jaxvr.proposals.base import Component, Proposal
from jaxvr.samplers.normals import normal_cdf
from jaxvr.samplers.orthogonal import Rotation, is_orthonormal
from jaxvr.samplers.rotations import as_rotation_matrix

_SMALL_MATRIX = 64


@pytree
class Mixture(Proposal):
    """Draw the driving normals from Σ weights[k] · N(means[k], scales[k]²), and weight by the whole sum.

    It is unbiased, and helps when several regions make the answer: give each a component. A scale below
    0.71 can make the variance infinite, unless a wider component backs it. `probability` fits a mixture.

    Args:
        means: Shaped like the inputs, or like a flat vector of them, with a first axis over components.
        weights: One for each component, in any unit. They are equal by default, and carry no gradient.
        scales: A standard deviation for each component, or one for all.
        defensive: The share of draws left as the inputs give them. No weight then exceeds `1 / defensive`.
        axes: Orthonormal columns for each component, of shape (components, coordinates, axes). The
            sampler's first coordinates are laid along them, as by the rotation of `Sobol`.
        axis_scales: The standard deviations along `axes`, of shape (components, axes). `scales` then holds
            across them.

    >>> import jax, jaxvr
    >>> both_sides = Mixture([[4.0], [-4.0]])
    >>> result = jaxvr.estimate(jax.random.key(0), lambda z: abs(z[0]) > 4, 1, 10_000, proposal=both_sides)
    >>> bool(abs(result.value - 6.334e-5) < 4 * result.stderr)
    True
    """

    means: Any
    weights: Any = None
    scales: Any = 1.0
    defensive: Any = 0.0
    axes: Any = dataclasses.field(default=None, kw_only=True)
    axis_scales: Any = dataclasses.field(default=None, kw_only=True)
    _rotations: Rotation | None = dataclasses.field(default=None, init=False, repr=False)
    _extra: ClassVar[int] = 1  # picks the component
    _is_elementwise: ClassVar[bool] = False

    def __post_init__(self) -> None:
        means = as_coordinates("means", self.means)
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(means)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ValueError(
                "means must have a first axis that counts components, as in [[4.0], [-4.0]], but has shape "
                f"{jax.tree.map(np.shape, means)}."
            )
        (each,) = lengths
        weights = _checked("weights", 1.0 if self.weights is None else self.weights, each, may_be_zero=True)
        if not is_traced(weights) and not np.any(weights):
            raise ValueError("weights are all zero.")
        defensive = _checked("defensive", self.defensive, (), may_be_zero=True)
        if not is_traced(defensive) and np.asarray(defensive) > 1:
            raise ValueError(f"defensive is a share, so it must be at most 1, got {self.defensive}.")
        scales = _checked("scales", self.scales, each)
        self.__dict__.update(
            means=means, weights=weights, scales=scales, defensive=defensive, _rotations=None
        )
        if self.axes is None:
            if self.axis_scales is not None:
                raise ValueError("axis_scales needs axes.")
            return
        axes = self.__dict__["axes"] = as_floats("axes", self.axes)
        if axes.ndim != 3 or axes.shape[:1] != each:
            raise ValueError(f"axes must have shape ({each[0]}, coordinates, axes), got {axes.shape}.")
        try:
            for columns in axes[:1] if is_traced(axes) else np.asarray(axes):
                as_rotation_matrix(columns)
        except ValueError as error:
            raise ValueError(f"axes must hold a rotation for each component, and a {error}") from None
        if self.axis_scales is not None:
            self.__dict__["axis_scales"] = _checked("axis_scales", self.axis_scales, axes.shape[::2])

    @property
    def delta(self) -> Any:
        """The shift of its draws on average, for code that expects a plan to hold a `Shift`."""
        shares = self.weights * np.ones(len(jax.tree.leaves(self.means)[0]))
        shares = shares / shares.sum() * (1 - self.defensive)
        return jax.tree.map(lambda means: einsum("k,k...->...", shares, means), self.means)

    def _bind(self, space: InputSpace) -> Self:
        if getattr(self.means, "ndim", None) == 1 and space.dim > 1:
            raise ValueError(
                f"means must have a row of {space.dim:,} numbers for each component, but is a vector."
            )
        if self.axes is not None and self.axes.shape[1] != space.dim:
            raise ValueError(f"axes has {self.axes.shape[1]:,} coordinates, but inputs has {space.dim:,}.")
        means = self.means
        if getattr(means, "shape", ())[1:] != (space.dim,):
            count = len(jax.tree.leaves(means)[0])
            rows = [space.flatten("each of means", jax.tree.map(itemgetter(k), means)) for k in range(count)]
            means = namespace(rows).stack(rows)
        return replace(self, means=means)._completed()

    def _completed(self) -> Self:
        """Given flat `means`, make every field a full array, and the defensive share a last component."""
        xp = namespace(self)
        count, dim = self.means.shape

        def extended(values: Any, last: Any, *shape: int) -> Array:
            parts = (xp.broadcast_to(values, (count, *shape)), xp.broadcast_to(last, (1, *shape)))
            return xp.concatenate(parts).astype(float)

        weights = xp.broadcast_to(self.weights, (count,))
        # The choice of a component has no derivative, so its probability must not have one either.
        weights = stop_gradient(extended(weights / weights.sum() * (1 - self.defensive), self.defensive))
        whole = replace(self, means=extended(self.means, 0, dim), weights=weights, defensive=0.0)
        whole = replace(whole, scales=extended(self.scales, 1))
        if self.axes is None:
            return whole
        rank = self.axes.shape[2]
        axes = stop_gradient(extended(self.axes, self.axes[0], dim, rank))
        along = whole.scales[:-1, None] if self.axis_scales is None else self.axis_scales
        return replace(whole, axes=axes, axis_scales=extended(along, 1, rank), _rotations=Rotation.of(axes))

    def _is_valid(self) -> Array:
        is_valid = (
            namespace(self).isfinite(self.means).all() & ((self.weights >= 0) & (self.scales > 0)).all()
        )
        if self.axes is None:
            return is_valid
        return is_valid & (self.axis_scales > 0).all() & is_orthonormal(self.axes)

    def _shares(self) -> Array:
        """Of the draws, for each row of `_log_terms`."""
        return self.weights

    def _without_spares(self) -> Self:
        """A completed mixture in NumPy, less its components of no weight."""
        return jax.tree.map(lambda leaf: leaf[self.weights > 0] if np.ndim(leaf) else leaf, self)

    def _move(self, z: Array) -> tuple[Array, Array]:
        chosen = self._choose(namespace(z).minimum(normal_cdf(z[0]), 1 - np.finfo(z.dtype).eps))
        points = self._place(chosen, z[1:])
        return points, self._log_weights(points)

    def _log_weights(self, points: Array) -> Array:
        """Return log p/q at `points`, wherever they came from."""
        return -logsumexp(self._log_terms(points), axis=0)

    def _component(self, uniform: Array) -> Component:
        chosen = self._choose(uniform[None])
        log_weight = lambda point: -logsumexp(self._log_terms(point[:, None]))
        return Component(lambda z: self._place(chosen, z[:, None])[:, 0], log_weight)

    def _choose(self, uniforms: Array) -> Array:
        if namespace(self, uniforms) is np:
            ends = np.cumsum(self._shares())
            return np.searchsorted(ends[:-1], uniforms * ends[-1], side="right")
        # A product compiles to less than a running sum, and comparisons to less than a search.
        edges = matmul(shares := self._shares(), jnp.tri(len(shares)).T)
        return jnp.sum(uniforms * edges[-1] >= edges[:-1, None], axis=0)

    def _place(self, chosen: Array, z: Array) -> Array:
        """Points of the `chosen` components, from a column of normals for each."""
        xp = namespace(self, z)
        chosen = xp.minimum(chosen, len(self.weights) - 1)
        own = lambda table: xp.take(table, chosen, axis=0, mode="clip")
        rows, scales = z.T, own(self.scales)[:, None]
        if self._rotations is None:
            return (own(self.means) + scales * rows).T
        rank, (left, right) = self.axes.shape[2], self._rotations
        scaled = xp.concatenate([own(self.axis_scales) * rows[:, :rank], scales * rows[:, rank:]], axis=1)

        def product(table: Array, vectors: Array) -> Array:
            if xp is not np or table[0].size <= _SMALL_MATRIX:
                return einsum("nij,nj->ni", own(table), vectors)
            products = np.empty((len(vectors), table.shape[1]), vectors.dtype)
            for component in np.unique(chosen):  # so that no point needs a copy of its matrix
                products[chosen == component] = matmul(vectors[chosen == component], table[component].T)
            return products

        turned = product(left, scaled) if right is None else scaled - product(left, product(right, scaled))
        points = (own(self.means) + turned).T
        # Without the barrier, XLA folds the transpose into the density's matrix products, and in jax 0.10 on
        # a CPU that fusion gives wrong numbers for all but the first tile of a long batch.
        return np.ascontiguousarray(points) if xp is np else lax.optimization_barrier(points)

    def _log_terms(self, points: Array) -> Array:
        """log(weight · density / the inputs' density), with a row for each component."""
        xp, means, scales = namespace(self, points), self.means, self.scales[:, None]
        constant = xp.log(self.weights)[:, None] - len(points) * xp.log(scales)
        if self.axes is None:
            standard = (points[None] - means[:, :, None]) / scales[:, None]
            return constant + xp.sum((points[None] - standard) * (points[None] + standard), axis=1) / 2
        # Expanded into matrix products, which are many times faster for a large mixture.
        pull = matmul(means, points) - xp.sum(means**2, axis=1, keepdims=True) / 2
        isotropic = (1 - scales**-2) * xp.sum(points**2, axis=0, keepdims=True) / 2 + pull / scales**2
        along = offsets_along(self.axes, means, points)
        squeezes = (self.axis_scales**-2 - scales**-2) / 2
        if xp is np:
            isotropic -= np.einsum("kr,krn,krn->kn", squeezes, along, along)
        else:
            isotropic -= xp.sum(squeezes[:, :, None] * along**2, axis=1)
        return isotropic + (constant - xp.sum(xp.log(self.axis_scales / scales), 1, keepdims=True))


def offsets_along(axes: Array, means: Array, points: Array) -> Array:
    """(components, axes, points): how far each point lies from each mean, along its component's axes."""
    count, dim, rank = axes.shape
    along = matmul(axes.mT.reshape(count * rank, dim), points).reshape(count, rank, -1)
    return along - einsum("kdr,kd->kr", axes, means)[:, :, None]


def _checked(name: str, value: Any, shape: tuple[int, ...], may_be_zero: bool = False) -> Any:
    """Positive numbers of the given shape, or one for all."""
    array = as_floats(name, value)
    if array.shape not in ((), shape):
        wanted = f"have shape {shape}, to match the components, or " if shape else ""
        raise ValueError(f"{name} must {wanted}be a single number, but has shape {array.shape}.")
    if not is_traced(array):
        host = np.asarray(array)
        if not np.all(np.isfinite(host) & (host >= 0 if may_be_zero else host > 0)):
            raise ValueError(f"{name} must be finite and {'not negative' if may_be_zero else 'positive'}.")
    return array
