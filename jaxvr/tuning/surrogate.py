"""Tuning for a score whose calls are few and dear: the tuner runs on a cheap fit of the score instead.

The fit only shapes the proposal, so a poor one costs variance and adds no bias (Dubourg, Sudret and Deheeger,
2013). Each round calls the score where the last proposal puts its draws. This is for an `External` score, and
so always in NumPy.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxvr._support.arrays import Array
from jaxvr._support.linalg import matmul, squared_lengths
from jaxvr.tuning import tuner as on_the_model
from jaxvr.tuning.budget import Budget
from jaxvr.tuning.look import PROBE_STAGES, STAGES, Draws, look
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.targets import Event
from jaxvr.tuning.trials import plain_draws
from jaxvr.tuning.tuner import Tuning

_MOST_CALLS, _MOST_DIMENSION = 10_000, 50  # beyond these the tuner does as well on the score itself
_SHARE, _MOST_POINTS = 0.35, 700
_ROUNDS = 3
_FREE_CALLS = (12_000,) * _ROUNDS + (30_000,)  # that each tuning on the fit is sized for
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
    """A pilot whose values come from another function."""

    pilot: Pilot
    values: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(self.pilot, name)

    def within(self, reach: Array) -> "_StandIn":
        return self


def suits(pilot: Pilot, n: int) -> bool:
    return pilot.is_costly and n <= _MOST_CALLS and pilot.dim <= _MOST_DIMENSION


def tuner(n: int, pilot: Pilot, event: Event) -> Tuning:
    """If the score is too rough to fit, the calls that are left go to tuning on the score itself."""
    batch = min(int(_SHARE * n), _MOST_POINTS) // (_ROUNDS + 2)
    seen = []

    def recorded(points: Array) -> Array:
        seen.append((points, pilot.values(points)))
        return seen[-1][1]

    def fitted() -> _Fit:
        points, values = map(np.hstack, zip(*seen, strict=True))
        margins = (np.asarray(scores - event.threshold) for scores in (event.scores(values), plain.values[0]))
        return _fitted(points, *margins)

    recorder: Any = _StandIn(pilot, recorded)
    plain = plain_draws(recorder, Budget.of(n, pilot)._replace(trial=4))
    count = (2 * batch - len(plain.log_weights)) // STAGES
    first = look(recorder, event, plain, count)
    fit = fitted()
    calls = len(plain.log_weights) + STAGES * count
    if not fit.error < _MOST_UNEXPLAINED or len(np.unique(np.hstack([part[1] for part in seen]))) < batch:
        others = dataclasses.replace(pilot, key_data=~pilot.key_data)  # so that no point is called twice
        tuning = on_the_model.tuner(Budget.of(n - calls, pilot), others, event, None)
        return tuning._replace(calls=tuning.calls + calls)

    for number, free in enumerate(_FREE_CALLS):
        budget = Budget.of(free, pilot)._replace(races=False, gradients=0)
        stand_in: Any = _StandIn(pilot, lambda points, fit=fit: fit(points)[None])
        tuning = on_the_model.tuner(budget, stand_in, Event(np.zeros(())), None)
        if number < _ROUNDS:
            points, log_weights = tuning.proposal._move(pilot.normals(number, batch, purpose="surrogate"))
            points = np.clip(points, -first.reach, first.reach)
            last = Draws(points, recorded(points), log_weights - np.log(batch))
            fit = fitted()
    # The run is checked against the score's own values, and not against the fit's.
    evidence = first.draws.part(slice(PROBE_STAGES * count)).joined(last)
    return tuning._replace(
        search=tuning.search._replace(
            target=event, last=last, scores=event.scores(last.values), log_weights=last.log_weights
        ),
        evidence=evidence,
        log_ratios=tuning.proposal._log_weights(evidence.points),
        reach=first.reach,
        calls=np.array(calls + _ROUNDS * batch),
    )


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
