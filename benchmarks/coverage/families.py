"""Further problems of the kinds that users bring: many inputs, other distributions, and a rare large loss."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from benchmarks.coverage import problems
from benchmarks.coverage.problems import PROBLEMS, Problem
from jaxvr import dist


class Family(NamedTuple):
    """Problems on the same inputs. Both functions take a draw and the problem's place."""

    name: str
    inputs: Any
    model: Callable[[Any, Array], Array]
    score: Callable[[Any, Array], Array] | None
    problems: tuple[Problem, ...]


FOUR = Family("4 normals", problems.DIM, problems.model, problems.score, PROBLEMS)

# Four orthonormal mixtures of 40 normals, of which the first is a coordinate.
_MIXING = np.linalg.qr(np.column_stack([np.eye(40)[0], np.random.default_rng(0).normal(size=(40, 3))]))[0].T
_MIXING = (_MIXING * np.sign(_MIXING[0, 0])).astype(np.float32)


def _wide_model(z: Array, which: Array) -> Array:
    """The smooth problem gains a term of mean zero that no few directions explain."""
    return problems.model(_MIXING @ z, which) + (which == 0) * (jnp.sin(z) * jnp.roll(z, 1)).mean()


FORTY = Family("40 normals", 40, _wide_model, lambda z, which: problems.score(_MIXING @ z, which), PROBLEMS)

_TOTAL = stats.gamma(30)  # of the waits
_OTHERS = (
    Problem("smooth", 1.1**-30 * 20 + 0.5 * np.euler_gamma, True, 0),
    Problem("skewed", 30 * stats.gamma(31).sf(33) - 33 * _TOTAL.sf(33), True, 0),
    Problem("discontinuous", _TOTAL.sf(34), True, 0, 34.0),
    Problem("step", stats.gumbel_r.sf(2), False, 0, 2.0),
    Problem("rare", _TOTAL.sf(53), False, 0, 53.0),
)


def _other_score(x: dict[str, Array], which: Array) -> Array:
    return jnp.where(which == 3, x["load"], x["waits"].sum())


def _other_model(x: dict[str, Array], which: Array) -> Array:
    total, threshold = x["waits"].sum(), jnp.array([problem.threshold or 0.0 for problem in _OTHERS])[which]
    smooth, excess = 20 * jnp.exp(-total / 10) + x["share"] * x["load"], jnp.maximum(total - 33, 0)
    return jnp.where(which == 0, smooth, jnp.where(which == 1, excess, _other_score(x, which) > threshold))


_INPUTS = {"waits": dist.Exponential(shape=30), "load": dist.Gumbel(), "share": dist.Uniform()}
NOT_NORMAL = Family("32 other inputs", _INPUTS, _other_model, _other_score, _OTHERS)


def _with_a_rare_loss(z: Array, which: Array) -> Array:
    """The loss lies beyond one coordinate, beyond a sum of them all, or on both sides."""
    depth = jnp.stack([z[2], z[1:].sum() / math.sqrt(len(z) - 1), abs(z[2])])[which]
    return 2 + jnp.sin(z[0]) + 200 * (depth > 4.2)


_LOSSES = tuple(
    Problem(name, 2 + 200 * sides * stats.norm.sf(4.2), False, 0)
    for name, sides in (("one input's loss", 1), ("a sum's loss", 1), ("two-sided loss", 2))
)
RARE_LOSSES = [
    Family(f"a rare loss, {dim} normals", dim, _with_a_rare_loss, None, _LOSSES) for dim in (3, 30)
]
