"""Controls fitted to Markov chains, judged on stretches of the chains that the fit has not seen.

Neighbouring rows are alike, so a fit to many controls follows a chain's slow wandering, which is the error
itself. Its own residuals then look far too small, and leaving out single rows does not show that.
"""

import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace
from jaxvr._support.linalg import matmul
from jaxvr.controls.whitening import pseudo_inverse
from jaxvr.samples.blocks import in_blocks, map_each
from jaxvr.samples.spread import deviations, magnitude, spread

_STRETCHES = 20  # few, so that each is far longer than the chain's memory


def held_out_influences(y: Array, x: Array, mean: Array) -> Array:
    """Each row's weight in the regression estimate, times its residual from a fit without its stretch.

    Summed over a stretch, they are n times the change from leaving that out: a block jackknife.
    """
    xp, n, unit = namespace(y, x), len(y), magnitude(deviations(x))
    varies = spread(x).stdev > 4 * np.finfo(float_dtype()).eps * xp.abs(x).max(axis=0)
    gap, y, x = (x - mean).mean(axis=0) / unit, deviations(y), deviations(x) / unit
    xx, xy = matmul(x.T, x), matmul(x.T, y)
    xs, ys, is_row = (in_blocks(rows, -(-n // _STRETCHES)) for rows in (x, y, xp.ones(n)))

    def residuals_in(number: Array) -> Array:
        own_x, own_y, count = xs[number], ys[number], is_row[number].sum()
        x_mean, y_mean = -own_x.sum(axis=0) / (n - count), -own_y.sum(axis=0) / (n - count)  # of the rest
        rest_xx = xx - matmul(own_x.T, own_x) - (n - count) * xp.outer(x_mean, x_mean)
        rest_xy = xy - matmul(own_x.T, own_y) - (n - count) * xp.outer(x_mean, y_mean)
        # A control that varies only in this stretch leaves nothing but rounding error in the rest.
        still_varies = varies & (xp.diag(rest_xx) > 64 * np.finfo(xx.dtype).eps * xp.diag(xx))
        beta = matmul(pseudo_inverse(rest_xx, still_varies)[0], rest_xy)
        return own_y - y_mean - matmul(own_x - x_mean, beta)

    residuals = map_each(residuals_in, xp.arange(len(xs))).reshape(-1, y.shape[1])[:n]
    weights = 1 - n * matmul(x, matmul(pseudo_inverse(xx, varies)[0], gap))
    return residuals * weights[:, None]
