"""How many draws an accuracy costs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvr._support.arrays import float_dtype
from jaxvr._support.checks import check_fraction, describe
from jaxvr._support.pytree import is_traced
from jaxvr.results.intervals import normal_quantile


def required_n(stdev: ArrayLike, half_width: ArrayLike, level: float = 0.95) -> Array:
    """Independent draws needed for an interval of the given half-width: (z · stdev / half_width)².

    `stdev` is that of one call: after a pilot run, `pilot.stderr * pilot.n ** 0.5`. The count is a float,
    which cannot overflow and which `estimate` accepts. Under `jit`, impossible arguments give NaN.

    >>> int(required_n(10.0, 0.1))
    38415
    """
    z = normal_quantile(check_fraction("level", level))
    spread, width = _as_floats("stdev", stdev), _as_floats("half_width", half_width)
    has_spread, has_width = jnp.isfinite(spread) & (spread >= 0), width > 0
    if not is_traced(has_spread) and not has_spread.all():
        raise ValueError(f"stdev must be finite and not negative, got {stdev}.")
    if not is_traced(has_width) and not has_width.all():
        raise ValueError(f"half_width must be positive, got {half_width}.")
    return jnp.where(has_spread & has_width, jnp.ceil((z * spread / width) ** 2), jnp.nan)


def _as_floats(name: str, value: Any) -> Array:
    if not is_traced(value) and np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or an array, not {describe(value)}.")
    return jnp.asarray(value, float_dtype())
