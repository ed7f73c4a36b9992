"""Distributions that are given by a table of values."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.arrays import float_dtype, namespace
from jaxvr._support.data import as_floats, as_samples
from jaxvr._support.labels import aligned
from jaxvr._support.pytree import is_traced, pytree, static
from jaxvr._support.warning import warn
from jaxvr.dist.base import Distribution
from jaxvr.dist.parameters import PROBABILITY, REAL, Mask, Parameter, Shape, as_shape, check_domain, real
from jaxvr.tracing import continuous

_ROUNDING = 1e-4  # of a sum of probabilities


class _Table(Distribution):
    _is_discrete = True
    _is_whole = False

    def _is_coarse(self) -> Mask:
        return False

    def _nudged(self, x: Array) -> Array:
        return x


@pytree
class Categorical(_Table):
    """`values[k]` with probability `probs[k]`. By default the values are 0, 1, 2, …, as floats.

    The categories lie along the last axis of both, and any other axes broadcast with `shape`. If `probs` is a
    Series or a dict, as from `value_counts(normalize=True)`, its labels are the default values.

    >>> Categorical([0.2, 0.5, 0.3], [10, 20, 50]).icdf([0.1, 0.6, 0.9]).tolist()
    [10.0, 20.0, 50.0]
    """

    probs: Parameter
    values: Parameter = None
    shape: Shape = static(default=())

    _has_neighbours = True

    def __post_init__(self) -> None:
        given, labels = aligned("Categorical", {"probs": self.probs, "values": self.values})
        probs, categories = as_floats("Categorical's probs", given["probs"]), labels.pop(-1, None)
        count = probs.shape[-1] if probs.ndim else 0
        values = as_floats(
            "Categorical's values",
            _default_values(categories, count) if self.values is None else given["values"],
        )
        if not count or values.shape[-1:] != (count,):
            raise ValueError(
                "Categorical's probs and values need a last axis with an entry for each category, but have "
                f"shapes {probs.shape} and {values.shape}."
            )
        check_domain("Categorical's probs", probs, PROBABILITY)
        check_domain("Categorical's values", values, REAL)
        if (
            not is_traced(probs)
            and (is_off := abs((sums := np.asarray(probs).sum(-1)) - 1) > _ROUNDING).any()
        ):
            raise ValueError(f"Categorical's probs must sum to 1, but sum to {sums[is_off].flat[0]:g}.")
        shape = np.broadcast_shapes(as_shape(self.shape), probs.shape[:-1], values.shape[:-1])
        self.__dict__.update(probs=probs, values=values, shape=shape)
        self.__dict__["_given_labels"] = {axis + 1: names for axis, names in labels.items()}

    def _shares(self) -> Array:
        return real(self.probs) / jnp.sum(real(self.probs), axis=-1, keepdims=True)

    def _mass(self, counts: Array) -> Array:
        return jnp.sum(jnp.where(counts, self._shares(), 0), axis=-1)

    def _from_tail(self, p: Array, upper: Array) -> Array:
        values, shares = jnp.broadcast_arrays(real(self.values), lax.stop_gradient(self._shares()))
        order = jnp.argsort(values, axis=-1)
        values, shares = (jnp.take_along_axis(table, order, axis=-1) for table in (values, shares))
        below = jnp.cumsum(shares, axis=-1)[..., :-1]
        above = lax.cumsum(shares, shares.ndim - 1, reverse=True)[..., 1:]
        p, upper = real(p)[..., None], jnp.asarray(upper)[..., None]
        index = jnp.sum(jnp.where(upper, p < above, p > below), axis=-1, keepdims=True)
        return jnp.sum(jnp.where(index == np.arange(values.shape[-1]), values, 0), axis=-1)

    def _neighbours(self, x: Array) -> tuple[Array, Array]:
        values, own = real(self.values), x[..., None]
        lower, upper = jnp.where(values < own, values, -jnp.inf), jnp.where(values > own, values, jnp.inf)
        low, high = self._bounds()
        return jnp.maximum(lower.max(axis=-1), low), jnp.minimum(upper.min(axis=-1), high)

    def _cdf(self, x: Array) -> Array:
        return self._mass(real(self.values) <= x[..., None])

    def _above(self, x: Array) -> Array:
        return self._mass(real(self.values) > x[..., None])

    def _log_prob(self, x: Array) -> Array:
        mass = self._mass(real(self.values) == x[..., None])
        return jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1)), -jnp.inf)

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return real(self.values).min(axis=-1), real(self.values).max(axis=-1)

    def _allowed(self) -> Array:
        return (real(self.probs) >= 0).all(axis=-1) & (jnp.sum(real(self.probs), axis=-1) > 0)


def _default_values(labels: list[Any] | None, count: int) -> Any:
    if labels is not None and all(isinstance(label, numbers.Number | np.bool_) for label in labels):
        return labels
    if labels is not None:
        warn(
            f"Categorical's probs has labels that are not numbers, so each draw is a position: 0 for "
            f"{labels[0]!r}, and so on. Pass values= to say what each label is worth."
        )
    return np.arange(count)


@pytree
class Empirical(_Table):
    """One of the numbers in `data`, each as likely as the others; or one whole row, if it is a table.

    >>> Empirical([3.0, 1.0, 2.0, 8.0]).icdf([0.2, 0.9]).tolist()
    [1.0, 8.0]
    """

    data: Parameter
    shape: Shape = static(default=())

    @continuous()
    def __post_init__(self) -> None:
        data = as_samples("Empirical's data", self.data)
        check_domain("Empirical's data", data, REAL)
        # In order, so that a draw rises with its normal, and evenly spread points help.
        order = namespace(data).argsort(data.reshape(len(data), -1).sum(axis=1))
        self.__dict__.update(data=data[order], shape=as_shape(self.shape))

    def _example(self) -> Any:
        return jax.ShapeDtypeStruct(self.shape + self.data.shape[1:], float_dtype())

    def _from_tail(self, p: Array, upper: Array) -> Array:
        count = len(self.data)
        index = jnp.where(upper, count - 1 - jnp.floor(p * count), jnp.ceil(p * count) - 1)
        return real(self.data).at[jnp.maximum(index, 0).astype(np.int32)].get(mode="clip")

    def _count(self, x: Array, side: str) -> Array:
        if self.data.ndim > 1:
            raise TypeError("An Empirical of rows has no cdf or log_prob for each entry.")
        return jnp.searchsorted(real(self.data), x, side=side)

    def _cdf(self, x: Array) -> Array:
        return real(self._count(x, "right")) / len(self.data)

    def _above(self, x: Array) -> Array:
        return real(len(self.data) - self._count(x, "right")) / len(self.data)

    def _log_prob(self, x: Array) -> Array:
        return jnp.log(real(self._count(x, "right") - self._count(x, "left")) / len(self.data))

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return real(self.data).min(axis=0), real(self.data).max(axis=0)

    def _allowed(self) -> Array:
        return jnp.isfinite(self.data).all()
