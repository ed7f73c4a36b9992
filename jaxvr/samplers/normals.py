"""From random bits to standard normals, in arithmetic that vectorises.

On a CPU, XLA evaluates float64 logarithms and sines one number at a time, and its `ndtri` evaluates three
branches. These polynomials are several times faster, and good to 2e-12 in float64.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype, jit_if_traced, namespace
from jaxvr._support.kernels import materialize
from jaxvr._support.threefry import reverse_bits

# Least-squares rational fits of Φ⁻¹(1 − q/2) / (1 − q) in s = √(1 − log(q(2 − q))), for 2⁻³³ ≤ q ≤ 1.
# fmt: off
_QUANTILE_FITS = {
    "float32": (
        (0.9590452250988354, -0.5829126560477644, 0.5688852679953197, -0.30536723025166734,
         0.18890002526447827, -0.06253490818425374, 0.014018035753721507),
        (1.0, -0.5364717189099041, 0.11684973639688286, 0.06839202190954194, -0.035972983329082456,
         0.009579789675988083),
    ),
    "float64": (
        (0.9447876285289469, -0.7548713713627566, 0.5865437255461925, -0.25805272809224844,
         0.1131017756685626, -0.03594070702820584, 0.0151590914191306, -0.005777007852588951,
         0.002182874708137233, -0.0004901815102431531, 6.417706702552005e-05),
        (1.0, -0.7973661421917816, 0.3106092050243793, -0.014919584308847262, -0.026361618769909747,
         0.01615127379345625, -0.005423641242862318, 0.0016987245870014338, -0.0003513885314999381,
         4.554095822871413e-05),
    ),
}
# fmt: on
_NODES_PER_UNIT = 64
_NODES = np.arange(-9 * _NODES_PER_UNIT, 9 * _NODES_PER_UNIT + 1) / _NODES_PER_UNIT
_CDF = np.array([math.erfc(-node * 0.5**0.5) / 2 for node in _NODES.tolist()])
_DENSITY = np.exp(-(_NODES**2) / 2) / math.sqrt(2 * math.pi)


def tails_from_bits(bits: Array, dtype: np.dtype | None = None) -> Array:
    """The middle of cell `bits` of 2³², as its distance to the nearer end of (0, 1), negative near 0.

    Unlike a uniform, it cannot round to 1, and keeps its precision in the upper tail.
    """
    signed = bits.view(np.int32).astype(float_dtype() if dtype is None else dtype)
    return (signed + 0.5) * -(2.0**-32)


@jit_if_traced
def normal_from_tail(tail: Array) -> Array:
    """The inverse normal CDF at the points of `tails_from_bits`. It reaches ±6.34."""
    xp, (numerator, denominator) = namespace(tail), _QUANTILE_FITS[tail.dtype.name]
    q = 2 * xp.abs(tail)
    root = lambda: xp.sqrt(1 - _log(q * (2 - q)))
    # In one kernel, the float64 chain of dependent operations is too long for a CPU to overlap two of them.
    s = materialize(root) if xp is jnp and tail.dtype == np.float64 else root()
    return xp.where(tail > 0, 1 - q, q - 1) * _polynomial(numerator, s) / _polynomial(denominator, s)


def coarse_normals(reversed_bits: Array) -> Array:
    """From 16 bits, with the most significant lowest. They end at ±4.3, and NumPy can look them up."""
    return _coarse_table().take(reversed_bits) if namespace(reversed_bits) is np else _coarse(reversed_bits)


def _coarse(reversed_bits: Array) -> Array:
    tails = tails_from_bits(reverse_bits(reversed_bits) | np.uint32(0x8000))
    return normal_from_tail(tails.astype(np.float32))


@functools.cache
def _coarse_table() -> np.ndarray:
    return np.asarray(_coarse(np.arange(2**16, dtype=np.uint32)), float)


def normal_cdf(z: Array) -> Array:
    """NumPy has no erfc, so there it is a Taylor series about the nearest node of a table."""
    if namespace(z) is not np:
        return lax.erfc(z * -(0.5**0.5)) / 2
    z = np.clip(z, _NODES[0], _NODES[-1])
    places = np.rint((z - _NODES[0]) * _NODES_PER_UNIT).astype(np.intp)
    node = _NODES[places]
    step = z - node
    return _CDF[places] + _DENSITY[places] * step * (1 - step * (node / 2 - step * (node * node - 1) / 6))


@jax.jit
def box_muller(radius_bits: Array, angle_bits: Array) -> tuple[Array, Array]:
    """Two independent normals from two words. They reach ±6.76."""
    dtype = float_dtype()
    radius = jnp.sqrt(-2 * _log((radius_bits.astype(dtype) + 0.5) * 2.0**-32))
    # The last bit picks a half of the circle, so that the series need only cover [−π/2, π/2].
    radius = jnp.where((angle_bits & 1) == 1, radius, -radius)
    angle = lax.bitcast_convert_type(angle_bits | 1, jnp.int32).astype(dtype) * (math.pi * 2.0**-32)
    terms = range(9 if dtype == np.float64 else 7)
    sine = angle * _polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in terms], angle * angle)
    cosine = _polynomial([(-1) ** k / math.factorial(2 * k) for k in terms], angle * angle)
    return radius * sine, radius * cosine


def _log(x: Array) -> Array:
    """The logarithm of a positive normal number."""
    if (xp := namespace(x)) is np or x.dtype != np.float64:
        return xp.log(x)
    return lax.platform_dependent(x, cpu=_log_from_bits, default=jnp.log)  # a TPU cannot bitcast 64 bits


def _log_from_bits(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)  # in [√½, √2)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = ratio * _polynomial([2 / (2 * k + 1) for k in range(8)], ratio * ratio)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + series


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, lowest power first. `jnp.polyval` is a loop, which does not fuse."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total
