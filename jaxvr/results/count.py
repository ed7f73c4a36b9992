"""Counts that stay exact past 2³¹, although JAX's default integers have 32 bits."""

import jax
import numpy as np

from jaxvr._support.arrays import Array, namespace
from jaxvr._support.pytree import is_traced, pytree

_BITS = 20


@pytree
class Count:
    """The whole number `high · 2²⁰ + low`, from two int32s."""

    high: Array
    low: Array

    @staticmethod
    def of(n: Array | int) -> "Count":
        """From a Python integer, or an array of whole numbers of any dtype."""
        if isinstance(n, int):
            return Count(np.array(n >> _BITS, np.int32), np.array(n % 2**_BITS, np.int32))
        high = n // 2**_BITS
        return Count(high.astype(np.int32), (n - high * 2**_BITS).astype(np.int32))

    def __add__(self, other: "Count") -> "Count":
        return _carried(self.high + other.high, self.low + other.low)

    def __mul__(self, factor: Array | int) -> "Count":
        """The product with a factor below 2¹¹."""
        return _carried(self.high * factor, self.low * factor)

    def __lt__(self, other: "Count") -> Array:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def total(self) -> "Count":
        """The sum of an array of counts. `low` is summed in halves, since the whole would overflow."""
        upper, lower = ((half % 2**10).sum(dtype=np.int32) for half in (self.low >> 10, self.low))
        return _carried(self.high.sum(dtype=np.int32) + (upper >> 10), ((upper % 2**10) << 10) + lower)

    def split(self, size: int) -> tuple[Array, Array]:
        """Quotient and remainder for a power of two up to 2²⁰."""
        bits = size.bit_length() - 1
        return (self.high << (_BITS - bits)) | (self.low >> bits), self.low & (size - 1)

    def as_float(self) -> Array:
        high, low = (namespace(self).asarray(part, float) for part in (self.high, self.low))
        return high * 2**_BITS + low

    def value(self) -> Array:
        """An exact int64 outside tracing or under float64; a float32 when traced without it."""
        if not is_traced(self):
            return np.asarray(self.high, np.int64) * 2**_BITS + np.asarray(self.low)
        if jax.dtypes.canonicalize_dtype(np.int64) == np.int64:
            return self.high.astype(np.int64) * 2**_BITS + self.low.astype(np.int64)
        return self.as_float()


def _carried(high: Array, low: Array) -> Count:
    return Count(high + (low >> _BITS), low & (2**_BITS - 1))
