"""One wide look at the tails: ever wider normals, and then probes.

A probe is a plain draw whose part along one direction is replaced by a long step. Unlike a wide draw's, its
weight stays sensible in any dimension. The directions are the coordinates, and those toward the hits so far.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, assign, branch, logsumexp, namespace, repeat, select, top_indices
from jaxvr._support.linalg import matmul, squared_lengths, unit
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


class _State(NamedTuple):
    starts: Array
    values: Array
    merits: Array  # of the starts; −∞ unless they are hits
    leads: tuple[Array, Array]  # points that show the way to the hits, and their ranks
    probes: tuple[Array, Array, Array]  # for each stage: their points, values and directions
    reach: Array


def look(pilot: Pilot, target: Target, plain: Draws, count: int) -> Look:
    """With `count` calls in each stage."""
    xp, dim, columns, size = pilot.xp, pilot.dim, np.arange(count), min(_DIRECTIONS, count // 4)
    offset = 1000 * abs(plain.points[0, 0]) % 1  # uniform, to move the evenly spread steps and the first axis

    def advance(stage: Array, old: _State) -> _State:
        noise, probe = pilot.coarse_normals(stage, count, "look"), xp.asarray(stage - _WIDE_STAGES)
        scales = _NARROWEST * (_WIDEST / _NARROWEST) ** ((stage + columns / count) / _WIDE_STAGES)
        no_aims = old.probes[2][0]

        def aimed() -> tuple[Array, Array]:
            aims = _toward_hits(*old.leads, size)
            return _stepped(noise, aims[:, columns % size], (columns + offset) / count), aims

        def along_axes() -> tuple[Array, Array]:
            numbers = (probe - _AIMED_STAGES) * count + columns
            axes = (numbers + (offset * 2 * dim).astype(np.int32)) % (2 * dim)
            directions = (np.arange(dim)[:, None] == axes // 2) * (1.0 - 2 * (axes % 2))
            return _stepped(noise, directions, (numbers + offset) / (_AXIS_STAGES * count)), no_aims

        probed = lambda: branch(probe < _AIMED_STAGES, aimed, along_axes)
        points, aims = branch(probe < 0, lambda: (noise * scales, no_aims), probed)
        points = xp.clip(points, -old.reach, old.reach)
        values = pilot.values(points)
        scores, old_scores = target.scores(values), target.scores(old.values)
        log_factors = target.log_factors(scores)

        # A nearer hit is worth more. Probes rank last, or they would crowd out the regions not yet aimed at.
        merits = log_factors - xp.where(probe < 0, scales, _WIDEST)
        is_better = xp.where(
            xp.maximum(merits, old.merits) > -np.inf, merits > old.merits, scores > old_scores
        )
        best = select(is_better, (points, values, merits, scores), (*old[:3], old_scores))
        leads = select(probe < 0, (best[0], *best[2:]), (points, merits, scores))
        ranks = xp.where(leads[1].max() > -np.inf, leads[1], leads[2])
        new, reach = (points, values, aims), old.reach
        probes = tuple(
            assign(table, xp.maximum(probe, 0), row) for table, row in zip(old.probes, new, strict=True)
        )
        if target.is_bounded:
            log_terms = log_factors + (1 - scales**2) * squared_lengths(noise) / 2 + dim * xp.log(scales)
            reach = xp.where(probe < 0, xp.minimum(reach, _reach(log_terms, dim)), reach)
        return _State(*best[:3], (leads[0], ranks), probes, reach)  # type: ignore[arg-type]

    starts, reach = best_of_each(plain, target, count), xp.full((), _MOST_REACH)
    if target.is_bounded:
        reach = _reach(target.log_factors(target.scores(plain.values)), dim)
    merits = target.log_factors(target.scores(starts.values)) - 1
    tables = [
        xp.zeros((PROBE_STAGES, *shape)) for shape in (starts.points.shape, starts.values.shape, (dim, size))
    ]
    last = repeat(STAGES, advance, _State(*starts[:2], merits, (starts.points, merits), tuple(tables), reach))

    points, values, aims = (table.swapaxes(0, 1).reshape(table.shape[1], -1) for table in last.probes)
    draws = Draws(points, values, points[0]).joined(plain)
    on_axes = _density(xp.abs(draws.points)) / 2
    on_aims = _density(matmul(aims[:, : _AIMED_STAGES * size].T, draws.points))
    densities = len(plain.log_weights) + count * (_AXIS_STAGES * on_axes + _AIMED_STAGES * on_aims)
    return Look(last.starts, last.values, draws._replace(log_weights=-xp.log(densities)), last.reach)


def probes_along(pilot: Pilot, direction: Array, count: int) -> Draws:
    """To either side, in turn."""
    xp, noise = pilot.xp, pilot.coarse_normals(0, count, "along")
    shares = (np.arange(count) + 1000 * abs(noise[0, 0]) % 1) / count
    points = _stepped(noise, xp.outer(direction, 1.0 - 2 * (np.arange(count) % 2)), shares)
    steps = _NEAREST + (_FARTHEST - _NEAREST) * shares
    return Draws(points, pilot.values(points), -xp.log(count * _density(steps[None]) / 2))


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
    steps = _NEAREST + (_FARTHEST - _NEAREST) * shares
    return noise + directions * (steps - (directions * noise).sum(axis=0))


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
