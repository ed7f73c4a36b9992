"""One stage of pilot draws, and what a tuner reads from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr._support.linalg import matmul, safe_divide, unit
from jaxvr._support.threefry import for_purpose
from jaxvr.engine.model import Model
from jaxvr.engine.problem import Problem
from jaxvr.tuning.pilot import each_point, finite_or_zero, has_gradient, pilot_normals


class Stage(NamedTuple):
    """Points are columns. Gradients are taken at the first few."""

    noise: Array  # the standard normals behind the points
    points: Array
    log_weights: Array
    values: Array  # (outputs, draws), with zero for any that is not finite
    non_finite: Array
    norms: Array
    log_sizes: Array  # of the outputs together, each over its norm
    scores: Array | None
    gradients: Array  # of the score, or of the outputs' size

    @property
    def is_hit(self) -> Array:
        return self.log_sizes > -jnp.inf

    @property
    def log_mass(self) -> Array:
        return self.log_sizes + self.log_weights - jnp.log(len(self.log_weights))

    @property
    def unit_slope(self) -> Array:
        return self.slope(self.is_hit.astype(self.points.dtype))

    def slope(self, shares: Array) -> Array:
        """A weighted sum of the unit gradients."""
        return matmul(unit(self.gradients), shares[: self.gradients.shape[1]])

    def weighted_gradients(self) -> Array:
        log_weights = self.log_weights[: self.gradients.shape[1]]
        # Only a point with a gradient may set the scale: a miss can have an enormous weight.
        log_weights = jnp.where(jnp.any(self.gradients != 0, axis=0), log_weights, -jnp.inf)
        weights = finite_or_zero(jnp.exp(log_weights - jnp.max(log_weights, initial=-jnp.inf)))
        return unit(self.gradients * weights[None], axis=None)

    def trend(self) -> Array:
        """The direction of the first output's linear part, which needs no gradient."""
        return unit(matmul(self.noise, self.values[0] - self.values[0].mean()))

    def variance_ratios(self) -> Array:
        return variance_ratios(self.values, self.log_weights)


def variance_ratios(values: Array, log_weights: Array) -> Array:
    """Each output's plain variance over its variance with these weights; 1 where it has none."""
    y = jnp.where(values != 0, values * jnp.exp(log_weights)[None], 0)
    scale = jnp.max(jnp.abs(y), axis=1)
    y = safe_divide(y, scale[:, None])
    plain = jnp.mean(y * values, axis=1) - scale * jnp.mean(y, axis=1) ** 2
    return safe_divide(plain, jnp.var(y, axis=1) * scale, 1)


def log_sizes_of(values: Array, log_weights: Array, norms: Array) -> tuple[Array, Array]:
    """The log length of each point's outputs, each over its norm; and the norms, with any zeros filled in.

    Dividing by the norms gives every output the same relative accuracy.
    """
    log_values = jnp.log(jnp.abs(values))
    if len(values) == 1:
        return log_values[0], jnp.maximum(norms, jnp.any(values != 0))
    means = jnp.exp(jax.nn.logsumexp(log_values + log_weights[None], axis=1)) / len(log_weights)
    norms = jnp.where(norms > 0, norms, means)
    relative = jnp.where(norms[:, None] > 0, log_values - jnp.log(norms)[:, None], -jnp.inf)
    return jax.nn.logsumexp(2 * relative, axis=0) / 2, norms


def run_stage(
    problem: Problem,
    score: Model | None,
    words: Array,
    number: Array,
    centres: Array,
    width: Array,
    norms: Array,
    gradient_count: int,
) -> Stage:
    """Draw point j from N(centres[:, j], width²)."""
    dim, count = centres.shape
    noise = pilot_normals(words, number, dim, count)
    points = centres + width * noise
    log_weights = jnp.sum((noise - points) * (noise + points), axis=0) / 2 + dim * jnp.log(width)
    raw = each_point(_at_normal(problem, problem.model), points)
    values, non_finite = finite_or_zero(raw), jnp.sum(~jnp.isfinite(raw).all(axis=0), dtype=raw.dtype)
    log_sizes, norms = log_sizes_of(values, log_weights, norms)

    scores, guide = None, _at_normal(problem, problem.model if score is None else score)
    if score is not None:
        scores = jnp.nan_to_num(each_point(guide, points)[0], nan=-jnp.inf)
        factors = jnp.ones_like(points[:1, :gradient_count])
    else:
        factors = safe_divide(1, norms)[:, None] * jnp.ones_like(values[:, :gradient_count])
        if len(values) > 1 and gradient_count:  # random signs cover every output with one gradient a point
            factors *= jnp.sign(
                pilot_normals(for_purpose(words, "signs"), number, len(values), gradient_count)
            )
        factors *= jnp.sign(jnp.sum(factors * values[:, :gradient_count], axis=0, keepdims=True))
    gradients = points[:, :0]
    if gradient_count:
        gradient = jax.grad(lambda z, factor: jnp.sum(factor * guide(z)))
        gradients = finite_or_zero(jax.vmap(gradient, -1, -1)(points[:, :gradient_count], factors))
    return Stage(noise, points, log_weights, values, non_finite, norms, log_sizes, scores, gradients)


def is_differentiable(problem: Problem, model: Model) -> bool:
    """Whether `model` has a gradient in the driving normals."""
    return has_gradient(lambda z: _at_normal(problem, model)(z).sum(), problem.space.dim)


def _at_normal(problem: Problem, model: Model) -> Any:
    return lambda z: model(problem.space.from_normal(z), problem.platform == "cpu")
