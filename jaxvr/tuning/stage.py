"""One stage of a search for a shift: its draws, and what can be read from them."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, finite_or_zero, logsumexp, namespace
from jaxvr._support.linalg import matmul, safe_divide, unit
from jaxvr.tuning.pilot import Pilot


class Budget(NamedTuple):
    draws: int  # in a stage
    gradients: int  # in a stage; 0 if the model has none
    stages: int
    has_score: bool = False  # then the pilot's one output is the score, and the model stands as its controls


class Progress(NamedTuple):
    """What each stage hands to the next, whatever its phase."""

    stages: Array  # so far
    norms: Array  # each output's mean magnitude; 0 until it has a hit
    non_finite: Array


class Stage(NamedTuple):
    """Points are columns. Gradients are taken at the first few."""

    noise: Array  # the standard normals behind the points
    points: Array
    log_weights: Array
    values: Array  # (outputs, draws), with zero for any that is not finite
    log_sizes: Array  # of the outputs together, each over its norm
    scores: Array | None
    gradients: Array  # of the score, or of the outputs' size

    @property
    def is_hit(self) -> Array:
        return self.log_sizes > -np.inf

    @property
    def log_mass(self) -> Array:
        return self.log_sizes + self.log_weights - np.log(len(self.log_weights)).item()

    def slope(self, shares: Array) -> Array:
        """A weighted sum of the unit gradients."""
        return matmul(unit(self.gradients), shares[: self.gradients.shape[1]].astype(self.points.dtype))

    def weighted_gradients(self) -> Array:
        xp, log_weights = namespace(self), self.log_weights[: self.gradients.shape[1]]
        # Only a point with a gradient may set the scale: a miss can have an enormous weight.
        log_weights = xp.where(xp.any(self.gradients != 0, axis=0), log_weights, -np.inf)
        weights = finite_or_zero(xp.exp(log_weights - xp.max(log_weights, initial=-np.inf)))
        return unit(self.gradients * weights, axis=None)

    def trend(self) -> Array:
        """The direction of the first output's linear part, which needs no gradient."""
        return unit(matmul(self.noise, self.values[0] - self.values[0].mean()))


def draw_stage(
    pilot: Pilot, budget: Budget, progress: Progress, centres: Array, width: Array, is_ordinary: Array
) -> tuple[Stage, Progress]:
    """Draw point j from N(centres[:, j], width²).

    An overflow far out says nothing about the model where it will be used, so only one at an ordinary
    point is counted.
    """
    xp, noise, count = pilot.xp, pilot.coarse_normals(progress.stages, budget.draws), budget.gradients
    points = centres + width * noise
    log_weights = xp.sum((noise - points) * (noise + points), axis=0) / 2 + pilot.dim * xp.log(width)
    # Several outputs are mixed by factors that depend on their values, so their gradients must wait.
    raw, gradients = pilot.values_and_gradients(points, xp.ones((1, count * (pilot.outputs == 1))))
    scores = None
    if budget.has_score:
        raw, scores = raw[1:], xp.nan_to_num(raw[0], nan=-np.inf)
    raw = raw[: len(progress.norms)]
    values = finite_or_zero(raw)
    log_sizes, norms = log_sizes_of(values, log_weights, progress.norms)

    if pilot.outputs > 1 and count:  # random signs cover every output with one gradient a point
        signs = xp.sign(pilot.normals(progress.stages, count, len(values), "signs"))
        factors = safe_divide(1, norms)[:, None] * signs
        factors *= xp.sign(xp.sum(factors * values[:, :count], axis=0))
        gradients = pilot.values_and_gradients(points[:, :count], factors)[1]
    elif not budget.has_score:
        gradients = gradients * xp.sign(values[0, :count])
    non_finite = progress.non_finite + xp.sum(~xp.isfinite(raw).all(axis=0) & is_ordinary, dtype=np.int32)
    stage = Stage(noise, points, log_weights, values, log_sizes, scores, gradients)
    return stage, Progress(progress.stages + 1, norms, non_finite)


def variance_ratios(values: Array, log_weights: Array) -> Array:
    """Each output's plain variance over its variance with these weights; 1 where it has none."""
    xp = namespace(values)
    y = xp.where(values != 0, values * xp.exp(log_weights), 0)
    scale = xp.max(xp.abs(y), axis=1)
    y = safe_divide(y, scale[:, None])
    plain = xp.mean(y * values, axis=1) - scale * xp.mean(y, axis=1) ** 2
    return safe_divide(plain, xp.var(y, axis=1) * scale, 1)


def log_sizes_of(values: Array, log_weights: Array, norms: Array) -> tuple[Array, Array]:
    """The log length of each point's outputs, each over its norm; and the norms, with any zeros filled in.

    Dividing by the norms gives every output the same relative accuracy.
    """
    xp = namespace(values)
    log_values = xp.log(xp.abs(values))
    if len(values) == 1:
        return log_values[0], xp.maximum(norms, xp.any(values != 0))
    means = xp.exp(logsumexp(log_values + log_weights, axis=1)) / len(log_weights)
    norms = xp.where(norms > 0, norms, means)
    relative = xp.where(norms[:, None] > 0, log_values - xp.log(norms)[:, None], -np.inf)
    return logsumexp(2 * relative, axis=0) / 2, norms
