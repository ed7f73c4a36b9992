"""The event, as the search sees it: a score over the driving normals. Points are columns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr._support.pytree import pytree, static
from jaxvr.engine.problem import Problem
from jaxvr.tuning.pilot import each_point, finite_or_zero, pilot_normals
from jaxvr.tuning.rare.budget import Budget


@pytree
class Event:
    problem: Problem  # its model is the score, and its key the search's
    threshold: Array
    budget: Budget = static()

    @property
    def dim(self) -> int:
        return self.problem.space.dim

    def normals(self, stage: Any, count: int, extra: int = 0) -> Array:
        return pilot_normals(self.problem.words, stage, self.dim + extra, count)

    def scores(self, points: Array) -> tuple[Array, Array]:
        """The scores, with −∞ in place of NaN, and the number of NaNs."""
        return _without_nan(self._each(self._score, points))

    def scores_and_gradients(self, points: Array) -> tuple[Array, Array, Array]:
        """As `scores`, then the gradients. One that is missing or not finite is zero."""
        if not self.budget.has_gradient:
            return *self.scores(points), jnp.zeros_like(points)
        scores, gradients = self._each(jax.value_and_grad(self._score), points)
        return *_without_nan(scores), finite_or_zero(gradients)

    def _score(self, z: Array) -> Array:
        return self.problem.values_at_normal(z)[0]

    def _each(self, function: Callable[[Array], Any], points: Array) -> Any:
        if points.shape[1] <= self.budget.chunk_size:
            return each_point(function, points)
        return jax.tree.map(jnp.transpose, lax.map(function, points.T, batch_size=self.budget.chunk_size))


def _without_nan(scores: Array) -> tuple[Array, Array]:
    is_nan = jnp.isnan(scores)
    return jnp.where(is_nan, -jnp.inf, scores), jnp.sum(is_nan, dtype=jnp.int32)


def squared_lengths(points: Array) -> Array:
    return jnp.sum(points**2, axis=0)
