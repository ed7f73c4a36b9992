"""The derivative of a sample's quantile.

That of the true quantile q is E[∂loss | loss = q]. An order statistic's own is that of one sample, however
many there are. So it is replaced by a local linear regression on the loss, which is exact for a shift or a
scaling of all the losses. The contributions of a portfolio's positions then add up to its value at risk.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxvr._support.arrays import Array, library_settings
from jaxvr._support.linalg import matmul, safe_divide
from jaxvr._support.unknown import unknown_slope


def neighbourhood(rank: Array, n: int) -> Array:
    """Return how many samples to average on each side. The power balances a kernel's bias and variance."""
    count = jnp.minimum(rank, n - 1 - rank)
    return jnp.minimum(count**0.8, count / 2).astype(rank.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_smoothed_slopes(
    normalize: bool, quantiles: Array, widths: Array, losses: Array, weights: Array, shares: Array
) -> Array:
    """Return the `quantiles` that leave these `shares` beyond them. `widths` are the kernels'."""
    return quantiles


@with_smoothed_slopes.defjvp
@library_settings()
def _smoothed_slopes(normalize: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    quantiles, widths, losses, weights, shares = lax.stop_gradient(primals)
    _, _, of_losses, of_weights, of_shares = tangents
    gaps = losses - quantiles[:, None]
    places = safe_divide(gaps, widths[:, None], otherwise=jnp.sign(gaps))
    places = jnp.clip(places, -1, 1)
    kernel = 0.75 * (1 - places**2) * weights  # Epanechnikov's
    mass = kernel.sum(axis=1)
    kernel = safe_divide(kernel, mass[:, None])
    centre = jnp.sum(kernel * places, axis=1, keepdims=True)
    variance = jnp.sum(kernel * (places - centre) ** 2, axis=1, keepdims=True)
    regression = kernel * (1 - safe_divide(centre * (places - centre), variance))

    # The quantile also moves, by the inverse of the density, as the tail gains mass or needs less.
    is_beyond = (gaps > 0) - normalize * shares[:, None]
    total = weights.sum() if normalize else len(weights)
    gain = matmul(is_beyond, of_weights) - total * of_shares
    slopes = matmul(regression, of_losses) + safe_divide(widths, mass) * gain
    # Its second derivative would need that of the density.
    return primals[0], (slopes * (1 + unknown_slope(primals[2:]))).astype(quantiles.dtype)
