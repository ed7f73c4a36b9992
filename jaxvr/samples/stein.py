"""Controls that any smooth density supplies, by Stein's identity."""

import collections
import itertools
import math
from typing import Any

import jax

from jaxvr._support.arrays import Array, library_settings, namespace, to_device
from jaxvr._support.checks import check_count
from jaxvr._support.data import columns_of, host_offset
from jaxvr.samples.blocks import numpy_or_jit
from jaxvr.samples.spread import deviations, less
from jaxvr.samples.tables import by_columns, named_arrays, read_rows, side_by_side

_MOST_NUMBERS = 2**28


def stein_controls(x: Any, score: Any, order: int = 2) -> Array:
    """Columns of mean zero, from draws `x` of a density p and `score`, which is ∇ log p at each draw.

    Pass them to `control_variates` with `mean=0`. Each is ΔP + ∇P · score for a monomial P of degree 1 to
    `order`, so d coordinates give d columns at order 1, and d (d + 3) / 2 at order 2. For a normal p, they
    remove all the error from the mean of any polynomial of that degree.

    `x` has a row for each draw, or is a dict of such arrays, and `score` is shaped like it. The mean is zero
    only if p is smooth on all of ℝᵈ, so use unconstrained coordinates. Its tails must be light enough for
    xᵒʳᵈᵉʳ to have a variance. The monomials are centred on the draws' mean, which keeps their digits and
    changes no fitted estimate.

    >>> stein_controls([-1.0, 0.0, 1.0], score=[1.0, 0.0, -1.0]).tolist()
    [[1.0, 0.0], [0.0, 2.0], [-1.0, 0.0]]
    """
    order = check_count("order", order)
    (xs, layout), (scores, score_layout) = named_arrays("x", x), named_arrays("score", score)
    if layout != score_layout:
        raise ValueError(f"score must be shaped like x, but x holds {list(xs)} and score {list(scores)}.")
    arrays = read_rows(xs | scores, least=2)[:-1]
    points, slopes = arrays[: len(xs)], arrays[len(xs) :]
    if [part.shape for part in points] != [part.shape for part in slopes]:
        shapes = (jax.tree.unflatten(layout, [part.shape for part in parts]) for parts in (points, slopes))
        raise ValueError("score must be shaped like x, but x has shape {} and score {}.".format(*shapes))
    rows, slope_rows = side_by_side(points), side_by_side(slopes)
    if (labels := columns_of(score)) and columns_of(x) not in (None, labels):  # tables are matched by name
        places = {label: place for place, label in enumerate(labels)}
        slope_rows = slope_rows[:, by_columns("score", places, x).astype(int)]
    n, dim = rows.shape
    if dim >= n:
        raise ValueError(
            f"x has {n:,} draws of {dim:,} coordinates, too few to fit a control for each. Its first axis "
            "must count the draws: put chains end to end, as x.reshape(-1, *x.shape[2:]) does."
        )
    if n * (count := math.comb(dim + order, order) - 1) > _MOST_NUMBERS:
        raise ValueError(
            f"order={order} gives {count:,} columns for {dim:,} coordinates, too many to hold for {n:,} "
            "draws. Lower order, or pass only some coordinates, with their part of score."
        )
    with library_settings():
        return to_device(_columns(less(rows, host_offset(rows)), slope_rows, order))


@numpy_or_jit(2)
def _columns(x: Array, score: Array, order: int) -> Array:
    xp, x, score = namespace(x, score), deviations(x).T, score.T

    def column(powers: dict[int, int]) -> Array:
        total: Any = 0
        for axis, power in powers.items():
            own = score[axis] if power == 1 else x[axis] ** (power - 2) * (power - 1 + x[axis] * score[axis])
            others = math.prod(x[other] ** powers[other] for other in powers if other != axis)
            total = total + power * own * others
        return total

    degrees = (itertools.combinations_with_replacement(range(len(x)), k) for k in range(1, order + 1))
    return xp.stack([column(collections.Counter(axes)) for axes in itertools.chain(*degrees)], axis=1)
