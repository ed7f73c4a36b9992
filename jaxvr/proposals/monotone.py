"""A monotone map of each coordinate, as in VEGAS (Lepage, 1978).

It is piecewise linear, from a standard normal to the coordinate, and goes on straight past its last knots.
So it holds any independent normals exactly, and can put a knot on a sharp edge. Points are columns. `knots`
has the axes (2, coordinates, knots): the normals, and then their images.
"""

import numpy as np

from jaxvr._support.arrays import Array, namespace, repeat


def mapped(knots: Array, z: Array) -> Array:
    return _interpolated(z, knots[0], knots[1])[0]


def log_ratio(knots: Array, points: Array) -> Array:
    """The log of the mapped density over the standard normal's."""
    xp, (z, slopes) = namespace(knots, points), _interpolated(points, knots[1], knots[0])
    return xp.sum((points - z) * (points + z) / 2 + xp.log(slopes), axis=0)


def _interpolated(x: Array, sources: Array, images: Array) -> tuple[Array, Array]:
    """The value and the slope of each row's function."""
    xp, count = namespace(x, sources), sources.shape[1]
    starts = count * np.arange(len(x), dtype=np.int32)[:, None]
    at = lambda table, pieces: xp.take(xp.ravel(table), starts + pieces, mode="clip")

    def halve(step: Array, pieces: Array) -> Array:
        further = xp.minimum(pieces + (1 << (count.bit_length() - 1 - step)), count - 2)
        return xp.where(at(sources, further) <= x, further, pieces)

    pieces: Array
    if xp is np:
        pieces = np.stack([inner.searchsorted(row) for inner, row in zip(sources[:, 1:-1], x, strict=True)])
    else:
        pieces = repeat(count.bit_length(), halve, xp.zeros(x.shape, np.int32))
    slopes = at(xp.diff(images, append=0) / xp.diff(sources, append=np.inf), pieces)
    return at(images, pieces) + (x - at(sources, pieces)) * slopes, slopes
