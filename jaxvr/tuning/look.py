"""One wide look at the tails: ever wider normals, and then probes.

A probe is a plain draw whose part along one direction is replaced by a long step. Unlike a wide draw's, its
weight stays sensible in any dimension. The directions are the coordinates, and those toward the hits so far.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, branch, logsumexp, namespace, repeat, scan, select, top_indices
from jaxvr._support.linalg import einsum, matmul, squared_lengths, unit
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.targets import Target

_WIDE_STAGES, _AIMED_STAGES, _AXIS_STAGES = 4, 2, 2
PROBE_STAGES = _AIMED_STAGES + _AXIS_STAGES
STAGES = _WIDE_STAGES + PROBE_STAGES
_NARROWEST, _WIDEST = 1.3, 7.0
_NEAREST, _FARTHEST = 3.0, 6.0  # of a step. Plain draws see what is nearer, and their normals end at 6.3
_DIRECTIONS = 32
_NEGLIGIBLE = 1e-6  # of an event's probability
_MOST_REACH = 12.0  # soon after it, tail probabilities underflow in float32


class Draws(NamedTuple):
    """Points are columns. Each weight is the probability that its point stands for."""

    points: Array
    values: Array
    log_weights: Array

    def joined(self, other: "Draws") -> "Draws":
        return Draws(*(namespace(self).concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))

    def part(self, columns: slice | Array) -> "Draws":
        return Draws(*(table[..., columns] for table in self))


class Look(NamedTuple):
    starts: Array  # for each chain, the most promising of the draws that were made for it
    values: Array  # at those
    draws: Draws  # the probes, and then the plain draws
    reach: Array  # in any coordinate, beyond which nothing can matter beside the hits seen


class _Ranked(NamedTuple):
    """Points, and how promising each is as the start of a chain."""

    points: Array
    values: Array
    scores: Array
    merits: Array  # −∞ unless it is a hit


class _State(NamedTuple):
    starts: _Ranked  # the best so far, for each chain
    leads: _Ranked  # points that show the way to the hits
    reach: Array


def look(pilot: Pilot, target: Target, plain: Draws, count: int) -> Look:
    """Evaluate the wide draws and the probes, with `count` calls in each stage."""
    xp = pilot.xp
    aim_count = min(_DIRECTIONS, count // 4)
    offset = 1000 * abs(plain.points[0, 0]) % 1  # uniform, to move the evenly spread steps and the first axis

    def advance(old: _State, stage: Array) -> tuple[_State, tuple[Array, Array, Array]]:
        is_wide = xp.asarray(stage < _WIDE_STAGES)
        noise = pilot.coarse_normals(stage, count, "look")
        scales = _NARROWEST * (_WIDEST / _NARROWEST) ** ((stage + np.arange(count) / count) / _WIDE_STAGES)
        points, aims = branch(
            is_wide,
            lambda: (noise * scales, xp.zeros((pilot.dim, aim_count))),
            lambda: _probes(noise, xp.asarray(stage - _WIDE_STAGES), offset, old.leads, aim_count),
        )
        points = xp.clip(points, -old.reach, old.reach)
        values = pilot.values(points)
        scores = target.scores(values)
        log_factors = target.log_factors(scores)
        # A nearer hit is worth more. Probes rank last, or they would crowd out the regions not yet aimed at.
        new = _Ranked(points, values, scores, log_factors - xp.where(is_wide, scales, _WIDEST))
        starts = _better_of(new, old.starts)
        reach = old.reach
        if target.is_bounded:
            log_weights = (1 - scales**2) * squared_lengths(noise) / 2 + pilot.dim * xp.log(scales)
            reach = xp.where(is_wide, xp.minimum(reach, _reach(log_factors + log_weights, pilot.dim)), reach)
        return _State(starts, select(is_wide, starts, new), reach), (points, values, aims)

    last, stages = scan(advance, _before_any_stage(target, plain, count), xp.arange(STAGES))
    points, values, aims = (list(table[_WIDE_STAGES:]) for table in stages)
    points = xp.hstack([*points, plain.points])
    values = xp.hstack([*values, plain.values])
    aims = xp.hstack(aims[:_AIMED_STAGES])
    on_axes = _density(xp.abs(points)) / 2
    on_aims = _density(matmul(aims.T, points))
    densities = len(plain.log_weights) + count * (_AXIS_STAGES * on_axes + _AIMED_STAGES * on_aims)
    return Look(last.starts.points, last.starts.values, Draws(points, values, -xp.log(densities)), last.reach)


def _before_any_stage(target: Target, plain: Draws, count: int) -> _State:
    """Start from the best of the plain draws."""
    best = best_of_each(plain, target, count)
    scores = target.scores(best.values)
    starts = _Ranked(best.points, best.values, scores, target.log_factors(scores) - 1)
    reach = namespace(plain).full((), _MOST_REACH)
    if target.is_bounded:
        reach = _reach(target.log_factors(target.scores(plain.values)), len(plain.points))
    return _State(starts, starts, reach)


def _better_of(new: _Ranked, old: _Ranked) -> _Ranked:
    """Choose each column by its merit if either is a hit, and otherwise by its score."""
    xp = namespace(new, old)
    has_a_hit = xp.maximum(new.merits, old.merits) > -np.inf
    return select(xp.where(has_a_hit, new.merits > old.merits, new.scores > old.scores), new, old)


def _probes(noise: Array, stage: Array, offset: Array, leads: _Ranked, aim_count: int) -> tuple[Array, Array]:
    """Return one stage of probes, and the directions of the hits if it is aimed at those."""
    xp = namespace(noise)
    dim, count = noise.shape
    columns = np.arange(count)

    def aimed() -> tuple[Array, Array]:
        ranks = xp.where(leads.merits.max() > -np.inf, leads.merits, leads.scores)
        aims = _toward_hits(leads.points, ranks, aim_count)
        return _stepped(noise, aims[:, columns % aim_count], (columns + offset) / count), aims

    def along_axes() -> tuple[Array, Array]:
        numbers = (stage - _AIMED_STAGES) * count + columns
        sides = (numbers + (offset * 2 * dim).astype(np.int32)) % (2 * dim)
        steps = _step_lengths((numbers + offset) / (_AXIS_STAGES * count)) * (1 - 2 * (sides % 2))
        return xp.where(np.arange(dim)[:, None] == sides // 2, steps, noise), xp.zeros((dim, aim_count))

    return branch(stage < _AIMED_STAGES, aimed, along_axes)


def probes_along(pilot: Pilot, direction: Array, count: int) -> Draws:
    """Evaluate probes along one direction, to either side in turn."""
    xp = pilot.xp
    noise = pilot.coarse_normals(0, count, "along")
    shares = (np.arange(count) + 1000 * abs(noise[0, 0]) % 1) / count
    points = _stepped(noise, xp.outer(direction, 1.0 - 2 * (np.arange(count) % 2)), shares)
    return Draws(points, pilot.values(points), -xp.log(count * _density(_step_lengths(shares)[None]) / 2))


def best_of_each(draws: Draws, target: Target, count: int) -> Draws:
    """The draw with the highest score, in each of `count` groups."""
    xp, total = namespace(draws), len(draws.log_weights)
    groups = np.arange(max(total // count, 1) * count).reshape(-1, count) % total
    return draws.part((xp.argmax(target.scores(draws.values)[groups], axis=0) * count + groups[0]) % total)


def _toward_hits(points: Array, ranks: Array, count: int) -> Array:
    """For each of the best points, the mean direction of those on its side, which averages out noise."""
    xp, chosen = namespace(points), top_indices(ranks, count)
    best, counts = points[:, chosen], ranks[chosen] > -np.inf
    products = matmul(best.T, best) * (1 - np.eye(count)) * counts[:, None]
    step = lambda _, mix: unit(xp.maximum(matmul(products, mix), 0))
    return unit(matmul(best, repeat(3, step, xp.eye(count)) + 1e-6 * np.eye(count)))


def _stepped(noise: Array, directions: Array, shares: Array) -> Array:
    return noise + directions * (_step_lengths(shares) - einsum("ij,ij->j", directions, noise))


def _step_lengths(shares: Array) -> Array:
    return _NEAREST + (_FARTHEST - _NEAREST) * shares


def _density(lengths: Array) -> Array:
    """Over the inputs' density, for a step along one of the directions that give these rows of lengths."""
    xp, is_step = namespace(lengths), (lengths >= _NEAREST) & (lengths <= _FARTHEST)
    constant = math.sqrt(2 * math.pi) / (_FARTHEST - _NEAREST) / len(lengths)
    if xp is np:  # few are steps
        places, count = np.flatnonzero(is_step), lengths.shape[1]
        return constant * np.bincount(places % count, np.exp(lengths.take(places) ** 2 / 2), count)
    return constant * xp.sum(xp.where(is_step, xp.exp(lengths**2 / 2), 0), axis=0)


def _reach(log_terms: Array, dim: int) -> Array:
    """From a stage's weighted hits. Without the heaviest, which may be a fluke, their mean errs low."""
    xp = namespace(log_terms)
    others = np.arange(len(log_terms)) != xp.argmax(log_terms)
    log_chance = logsumexp(log_terms, where=others) - math.log(len(log_terms))
    log_tail = xp.minimum(log_chance, 0) + math.log(_NEGLIGIBLE / dim)
    return xp.minimum(xp.sqrt(-2 * log_tail - xp.log(-math.pi * xp.maximum(log_tail, -1e4))), _MOST_REACH)
