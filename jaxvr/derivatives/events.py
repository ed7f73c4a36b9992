"""The indicator of a score passing a threshold."""

from typing import Any

import numpy as np
from jax.flatten_util import ravel_pytree

from jaxvr._support.arrays import Array, float_dtype, namespace, stop_gradient
from jaxvr._support.checks import describe
from jaxvr._support.data import as_floats
from jaxvr._support.pytree import is_traced, pytree
from jaxvr.tracing import Traced


def as_threshold(threshold: Any) -> Any:
    value = as_floats("threshold", threshold)
    if value.shape != ():
        raise ValueError(
            f"threshold must be a single number, not {describe(value)}. Use jax.vmap for several."
        )
    if not is_traced(value) and np.isnan(value):
        raise ValueError("threshold must not be NaN.")
    return value.astype(float_dtype())


def indicator(scores: Array, threshold: Array) -> Array:
    """Of the first row: 1 or 0, or NaN where the comparison means nothing."""
    xp, score = namespace(scores), scores[0]
    is_undecided = xp.isnan(stop_gradient(score)) | xp.isnan(threshold)
    return xp.where(is_undecided, np.nan, score > threshold).astype(score.dtype)


@pytree
class Exceeds:
    """The model that is the `indicator` of `f`."""

    f: Traced
    threshold: Array

    def __call__(self, x: Any, *args: Any) -> Array:
        return indicator(ravel_pytree(self.f(x, *args))[0].astype(float_dtype()), self.threshold)
