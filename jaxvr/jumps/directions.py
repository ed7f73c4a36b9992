"""The law of a line's direction u, and the weight that makes its crossings unbiased.

A crossing of a margin with gradient n gets a factor w(u, n), such that E[w · (n·u)] = 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array
from jaxvr._support.linalg import matmul, safe_divide, unit
from jaxvr._support.threefry import wrapped

Levels = Callable[[Array], tuple[Array, Any]]
"""From a step of the proposal's point: some margins, and whatever else the run gave."""

_LEAST_SHARE = 0.05  # of each kind of direction
_ALONG_AN_AXIS = 0.999  # the least cosine
_DEEP = 3.0  # deviations
_PEERS = 4  # directions among which a line's is one. With fewer than 3, the weights have no variance
_ISOTROPIC = 0.3  # the length of the part of a direction that the pilot's normals do not span
_EXACT = 1e-4  # a relative error


class Directions(NamedTuple):
    """What a pilot has shown: the normals of some margins, and how often to take a coordinate's axis."""

    normals: Array  # rows
    axis_share: Array

    @staticmethod
    def of(normals: Array) -> "Directions":
        """Return the directions for some unit normals, of which any may be zero."""
        is_found = normals.any(axis=1)
        count = is_found.sum()
        normals = normals[jnp.argsort(~is_found)[np.arange(len(normals)) % jnp.maximum(count, 1)]]
        # Σn⁴ is 1 for a margin of one coordinate, which is best crossed along its axis.
        share = jnp.clip(jnp.mean(jnp.sum(normals**4, axis=1)), _LEAST_SHARE, 1 - _LEAST_SHARE)
        # A step of power iteration draws similar normals together, which evens out their weights.
        normals = unit(matmul(matmul(normals, normals.T), normals), axis=1)
        return Directions(normals, jnp.where(count > 0, share, 1))


class Weights(NamedTuple):
    """An entry for each margin."""

    factors: Array
    lengths: Array  # of its gradient, or roughly so


class ByGradient(NamedTuple):
    """u is a pilot's normal or an axis. With M = E[uuᵀ], the factor is (n·u) / (nᵀMn).

    That stays bounded even where the line grazes the boundary.
    """

    directions: Directions
    axes: np.ndarray  # each as often as its chance requires
    uniform: Array
    jacobian: Callable[..., Any]

    def direction(self) -> Array:
        normals, share = self.directions
        axis = np.arange(normals.shape[1]) == _entry(self.axes, self.uniform / share)
        normal = _entry(normals, safe_divide(self.uniform - share, 1 - share))
        return jnp.where(self.uniform < share, axis, normal)

    def weigh(
        self, levels: Levels, place: Callable[[Array], Array], z: Array, u: Array
    ) -> tuple[Weights, Any]:
        """Return the weights of a crossing at `z`, and what else the `levels` gave."""
        gradients, rest = self.jacobian(levels, has_aux=True)(jnp.zeros_like(z))
        _, pull_back = jax.vjp(place, z)
        (normals,) = jax.vmap(pull_back)(gradients)
        factors = jax.vmap(lambda normal: self._factor(normal, u, z))(normals)
        return Weights(factors, jnp.sum(normals * unit(normals, axis=1), axis=1)), rest

    def _factor(self, normal: Array, u: Array, z: Array) -> Array:
        """Few other lines reach a crossing that lies deep in one coordinate, so it counts only on an axis."""
        normals, share = self.directions
        size = jnp.max(jnp.abs(normal))  # so that nothing underflows
        n = safe_divide(normal, size)
        is_deep = is_axis(unit(n)) & (jnp.abs(matmul(n, z)) > _DEEP)
        along_axes = matmul(n**2, _chances(self.axes, n))
        along_normals = jnp.where(is_deep & ~is_axis(normals), 0, matmul(normals, n) ** 2).mean()
        spread = (1 - share) * along_normals + share * along_axes
        return jnp.where(is_deep & ~is_axis(u), 0, safe_divide(matmul(n, u), spread * size))


class ByProbes(NamedTuple):
    """For a `while_loop` over many coordinates, whose whole gradient would take a pass for each.

    A margin of one coordinate counts only on that axis. Any other counts only on a direction that is the
    first of a few independent ones, with the factor (n·u) / mean (n·uₖ)². By symmetry that is unbiased.
    """

    directions: Directions
    axes: np.ndarray
    uniform: Array
    seed: Array  # a further uniform number

    @property
    def _share(self) -> Array:
        return jnp.minimum(self.directions.axis_share, 1 - _LEAST_SHARE)

    def direction(self) -> Array:
        peers = self._peers()
        axis = np.arange(peers.shape[1]) == _entry(self.axes, self.uniform / self._share)
        return jnp.where(self.uniform < self._share, axis, peers[0])

    def weigh(
        self, levels: Levels, place: Callable[[Array], Array], z: Array, u: Array
    ) -> tuple[Weights, Any]:
        """Return the weights of a crossing at `z`, and what else the `levels` gave."""
        peers = self._peers()
        probes = jnp.vstack([jnp.ones_like(z), jnp.arange(len(z), dtype=z.dtype), peers])

        def along(probe: Array) -> tuple[Array, Any]:
            _, step = jax.jvp(place, (z,), (probe,))
            return jax.jvp(levels, (jnp.zeros_like(z),), (step,), has_aux=True)[1:]

        slopes, rest = jax.vmap(along, out_axes=(1, None))(probes)
        factors = jax.vmap(lambda own: self._factor(own[0], own[1], own[2:], peers, u))(slopes)
        lengths = jnp.maximum(jnp.abs(slopes[:, 0]), jnp.abs(slopes[:, 2:]).max(axis=1) * len(z) ** 0.5)
        return Weights(factors, lengths), rest

    def _factor(self, total: Array, moment: Array, slopes: Array, peers: Array, u: Array) -> Array:
        """If n has one entry, Σnᵢ is that entry, and Σi·nᵢ / Σnᵢ is its place."""
        place = jnp.clip(jnp.round(safe_divide(moment, total)), 0, len(u) - 1).astype(np.int32)
        is_single = jnp.all(
            jnp.abs(slopes - total * peers[:, place]) <= _EXACT * jnp.abs(total * peers[:, place]).max()
        )
        chance = self._share * jnp.asarray(_chances(self.axes, u))[place]
        on_axis = jnp.where(is_single, safe_divide(u[place], chance * total), 0)
        size = jnp.abs(slopes).max()  # so that nothing underflows
        scaled = safe_divide(slopes, size)
        on_peer = safe_divide(scaled[0], (1 - self._share) * jnp.mean(scaled**2) * size)
        return jnp.where(self.uniform < self._share, on_axis, jnp.where(is_single, 0, on_peer))

    def _peers(self) -> Array:
        normals = self.directions.normals
        key = wrapped((jnp.stack([self.uniform, self.seed]) * 2.0**31).astype(np.uint32))
        noise = jax.random.normal(key, (_PEERS, sum(normals.shape)), normals.dtype)
        spanned = matmul(noise[:, : len(normals)], normals) / len(normals) ** 0.5
        return unit(
            spanned + _ISOTROPIC * noise[:, len(normals) :] * np.sqrt(_chances(self.axes, normals[0])), axis=1
        )


def is_axis(directions: Array) -> Array:
    return jnp.max(jnp.abs(directions), axis=-1) > _ALONG_AN_AXIS


def _chances(axes: np.ndarray, like: Array) -> np.ndarray:
    return (np.bincount(axes, minlength=len(like)) / len(axes)).astype(like.dtype)


def _entry(table: Array, uniform: Array) -> Array:
    return jnp.take(table, (uniform * len(table)).astype(np.int32), axis=0, mode="clip")
