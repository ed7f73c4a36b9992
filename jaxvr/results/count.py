"""Counts that stay exact past 2³¹, although JAX's default integers have 32 bits."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvr._support.arrays import float_dtype
from jaxvr._support.pytree import is_traced, pytree

_BITS = 20


@pytree
class Count:
    """The whole number `high · 2²⁰ + low`, from two int32 words."""

    high: ArrayLike
    low: ArrayLike

    @staticmethod
    def of(n: ArrayLike) -> "Count":
        """From a Python integer, or an array of whole numbers of any dtype."""
        if isinstance(n, int):
            return Count(np.int32(n >> _BITS), np.int32(n % 2**_BITS))
        high = jnp.floor_divide(n, 2**_BITS)
        return Count(high.astype(jnp.int32), (n - high * 2**_BITS).astype(jnp.int32))

    def __add__(self, other: "Count") -> "Count":
        return _carried(self.high + other.high, self.low + other.low)

    def __mul__(self, factor: int) -> "Count":
        """The product with a factor below 2¹¹."""
        return _carried(self.high * factor, self.low * factor)

    def __lt__(self, other: "Count") -> Array:
        return jnp.where(
            self.high == other.high, jnp.less(self.low, other.low), jnp.less(self.high, other.high)
        )

    def split(self, size: int) -> tuple[Array, Array]:
        """Quotient and remainder for a power of two up to 2²⁰."""
        bits = size.bit_length() - 1
        high, low = jnp.asarray(self.high), jnp.asarray(self.low)
        return (high << (_BITS - bits)) | (low >> bits), low & (size - 1)

    def as_float(self) -> Array:
        return jnp.asarray(self.high, float_dtype()) * 2**_BITS + self.low

    def value(self) -> Array:
        """An exact int64 outside tracing or under float64; a float32 when traced without it."""
        if not is_traced(self):
            return np.asarray(self.high, np.int64) * 2**_BITS + np.asarray(self.low)
        if jax.dtypes.canonicalize_dtype(np.int64) == np.int64:
            return jnp.asarray(self.high, jnp.int64) * 2**_BITS + self.low
        return self.as_float()


def _carried(high: ArrayLike, low: ArrayLike) -> Count:
    return Count(high + (low >> _BITS), low & (2**_BITS - 1))  # type: ignore[operator]
