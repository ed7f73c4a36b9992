"""A search for a score whose calls are few and dear: it runs on a cheap fit of the score instead.

The fit only shapes the proposal, so a poor one costs variance and adds no bias (Dubourg, Sudret and Deheeger,
2013). Each round calls the score where the last proposal puts its draws.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxvr._support.linalg import matmul, squared_lengths
from jaxvr.results import Status, flag
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.rare.budget import Budget
from jaxvr.tuning.rare.event import Event
from jaxvr.tuning.rare.explore import look
from jaxvr.tuning.rare.refine import draw_from, failure_weights
from jaxvr.tuning.rare.search import LEAST_EFFECTIVE_DRAWS, Findings, heaviest, search
from jaxvr.tuning.rare.shapes import effective_sizes

MOST_CALLS, MOST_DIMENSION = 10_000, 50  # beyond these the score's own search does as well
_SHARE, _MOST_POINTS = 0.35, 700
_ROUNDS = 3
_FREE_CALLS = (12_000,) * _ROUNDS + (30_000,)  # of the fit, in each search
_MOST_UNEXPLAINED = 0.25  # of the first look's variance
_NUGGETS = (1e-9, 1e-6, 1e-3)


class _Fit(NamedTuple):
    """Kernel regression on a quadratic, plus a smooth part of each coordinate, plus a rough part of all."""

    centres: np.ndarray
    coefficients: np.ndarray
    roughness: float
    error: float  # the mean square of leaving each point out, over the variance

    def __call__(self, points: np.ndarray) -> np.ndarray:
        pieces = np.array_split(points, -(-points.shape[1] // 64), axis=1)  # within the cache
        return np.hstack(
            [
                np.einsum("c,cn->n", self.coefficients, _kernel(self.centres, piece, self.roughness))
                for piece in pieces
            ]
        )


@dataclasses.dataclass(frozen=True)
class _StandIn:
    """A pilot whose values come from a fit."""

    pilot: Pilot
    fit: _Fit

    def __getattr__(self, name: str) -> Any:
        return getattr(self.pilot, name)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.fit(points)[None]

    def values_and_gradients(self, points: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
        return self.values(points), np.zeros_like(points)

    def within(self, reach: Any) -> "_StandIn":
        return self


def search_by_surrogate(n: int, pilot: Pilot, threshold: np.ndarray) -> tuple[Findings, int]:
    """Also the calls made. If the score is too rough to fit, its own search gets what is left."""
    batch = min(int(_SHARE * n), _MOST_POINTS) // (_ROUNDS + 2)
    budget = Budget.of(n, pilot.dim, False)
    first = look(Event(pilot, threshold, dataclasses.replace(budget, batch=2 * batch)))
    points, scores = first.points, first.scores
    fit = _fitted(points, scores - threshold, first.scores[: batch // 4] - threshold)
    if not fit.error < _MOST_UNEXPLAINED or len(np.unique(scores)) < batch:
        budget = Budget.of(n - 2 * batch, pilot.dim, False)
        return search(budget, pilot, threshold), budget.calls + 2 * batch

    event = Event(pilot.within(first.reach), threshold, dataclasses.replace(budget, batch=batch))
    for number, calls in enumerate(_FREE_CALLS):
        free = Budget.of(calls, pilot.dim, False)
        found = search(free, _StandIn(pilot, fit), np.zeros(()))  # type: ignore[arg-type]
        if number < _ROUNDS:
            sample = draw_from(event, found.mixture, 2000 + number)
            points, scores = np.hstack([points, sample.points]), np.hstack([scores, sample.scores])
            fit = _fitted(points, scores - threshold, first.scores[: batch // 4] - threshold)
    return found._replace(
        reach=first.reach,
        sample=sample,
        status=flag(Status.NOT_CONVERGED, effective_sizes(failure_weights(sample)) < LEAST_EFFECTIVE_DRAWS),
        log_heaviest=heaviest(found.mixture, sample, points, scores > threshold),
    ), points.shape[1]


def _kernel(a: np.ndarray, b: np.ndarray, roughness: float) -> np.ndarray:
    scale = 4 * len(a)
    products, bends = matmul(a.T, b) / scale, lambda x: np.vstack([np.hypot(x, 1), np.tanh(x / 2)])
    distances = np.sqrt(
        np.maximum((squared_lengths(a)[:, None] + squared_lengths(b)) / scale - 2 * products, 0)
    )
    smooth = 10 + 10 * products + matmul(bends(a).T, bends(b)) * (10 / scale)
    return smooth + roughness * (products**2 + (1 + distances) * np.exp(-distances))


def _fitted(points: np.ndarray, margins: np.ndarray, plain: np.ndarray) -> _Fit:
    """Of the margins as they are, or with their far values drawn in, whichever is better near zero."""
    is_known = np.isfinite(margins)
    if is_known.sum() < 2 or not np.isfinite(unit := np.median(abs(plain))) or not unit:
        return _Fit(points, np.zeros(len(margins)), 0, np.inf)
    points, margins, fits = points[:, is_known], margins[is_known] / unit, []
    for roughness in (1.0, 1e-3):
        sizes, vectors = np.linalg.eigh(_kernel(points, points, roughness))
        for nugget in _NUGGETS:
            inverse = vectors / (np.maximum(sizes, 0) + nugget)
            for shrunk in (False, True):
                values = np.arcsinh(margins) if shrunk else margins
                coefficients = inverse @ (values @ vectors)
                guesses = values - coefficients / np.sum(inverse * vectors, axis=1)
                misses = np.tanh(np.sinh(np.clip(guesses, -9, 9)) if shrunk else guesses) - np.tanh(margins)
                fits.append(
                    _Fit(points, coefficients, roughness, np.mean(misses**2) / np.tanh(margins).var())
                )
    return min(fits, key=lambda fit: fit.error)
