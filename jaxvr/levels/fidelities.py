"""The levels of a list of models on the same inputs, from the cheapest to the one wanted."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, finite_or_zero, rounded
from jaxvr._support.linalg import safe_divide
from jaxvr._support.pytree import replace
from jaxvr.engine.hosted import Source, as_draws
from jaxvr.engine.intake import hosted
from jaxvr.engine.model import Model
from jaxvr.engine.problem import WORK_OF_A_NUMBER, Problem
from jaxvr.tracing import compiled
from jaxvr.tuning.pilot import Pilot

_EXTERNAL_COST_RATIO = 10.0  # of each model to the one before, where nothing tells
_PILOT_DRAWS, _HOSTED_PILOT_DRAWS = 512, 32
_GAIN = 0.9  # a further model must cut the root of the cost at least to this, since the pilot is noisy
_Chain = tuple[float, tuple[int, ...]]  # the root of its cost, and its models' places


class Fidelities:
    """Level 0 is the cheapest model that is kept, and each later one is the next less the one before.

    Each model is multiplied by its slope against the last, so one of another scale serves as well.
    """

    has_limit = False

    def __init__(self, base: Problem, models: Sequence[Model], costs: Any) -> None:
        self._base, self._models, self._costs = base, models, _costs(models, costs, base.space.dim)
        self.kept = tuple(range(len(models)))
        self.slopes: Array = np.ones((len(models), 1))
        if not any(model.host for model in models):
            self._check_shapes()

    def _check_shapes(self) -> None:
        first = self._models[0].outputs
        for place, own in enumerate(model.outputs for model in self._models):
            if (own.structure, own.shapes) != (first.structure, first.shapes):
                raise ValueError(
                    f"f[{place}] returns the shapes {own.structure.unflatten(own.shapes)}, but f[0] returns "
                    f"{first.structure.unflatten(first.shapes)}. The models must agree."
                )

    @property
    def count(self) -> int:
        return len(self.kept)

    def label(self, level: int) -> int:
        """The model's place in the list."""
        return self.kept[level]

    def cost(self, level: int) -> float:
        return sum(self._costs[place] for place in self.kept[max(level - 1, 0) : level + 1])

    def problem(self, level: int) -> Problem:
        places, space = self.kept[max(level - 1, 0) : level + 1], self._base.space
        models = [self._models[place] for place in places]
        factors = [self.slopes[place] * (1 if place == places[-1] else -1) for place in places]
        if any(model.host for model in models):
            return replace(self._base, model=hosted(_SumOnHost(models, factors), space, ()))
        return replace(self._base, model=models[-1].derived(_weighted_sum, space, models, rounded(factors)))

    def choose(self) -> int:
        """Keep the models that pay for themselves. It returns the calls that this took."""
        draws = _HOSTED_PILOT_DRAWS if any(model.host for model in self._models) else _PILOT_DRAWS
        pilots = [Pilot.of(replace(self._base, model=model), "fidelities", draws) for model in self._models]
        points = pilots[0].normals(0, draws)
        each = [pilot.values(points) for pilot in pilots]
        self._check_shapes()
        values = finite_or_zero(np.stack(each))
        values -= values.mean(axis=2, keepdims=True)
        self.slopes = safe_divide((values * values[-1]).sum(axis=2), (values**2).sum(axis=2), 1)
        values *= safe_divide(self.slopes, values[-1].std(axis=1))[..., None]
        # A given accuracy costs the square of Σ √(variance · cost), so the best chain is a shortest path.
        best: list[_Chain] = []
        for place, own in enumerate(values):
            chains: list[_Chain] = [(float(np.mean(own**2) * self._costs[place]) ** 0.5, (place,))]
            for before, (total, chain) in enumerate(best):
                step = np.mean((own - values[before]) ** 2) * (self._costs[place] + self._costs[before])
                chains.append(((total + step**0.5) / _GAIN, (*chain, place)))
            best.append(min(chains, key=lambda entry: entry[0]))
        self.kept = best[-1][1]
        return draws * len(self._models)


def _costs(models: Sequence[Model], costs: Any, dim: int) -> list[float]:
    if costs is None:
        if any(model.host for model in models):
            return [_EXTERNAL_COST_RATIO**place for place in range(len(models))]
        return [float(model.program.footprint[1] + WORK_OF_A_NUMBER * dim) for model in models]
    given = np.asarray(costs, float)
    if given.shape != (len(models),) or not np.all((given > 0) & np.isfinite(given)):
        raise ValueError(
            f"costs must hold a positive number for each of the {len(models)} models, got {costs}."
        )
    return given.tolist()


def _weighted_sum(x: Any, models: list[Model], factors: list[Array]) -> Any:
    terms = [factor * model(x) for model, factor in zip(models, factors, strict=True)]
    return models[-1].outputs.unflatten(sum(terms[1:], terms[0]))


class _SumOnHost(Source):
    def __init__(self, models: list[Model], factors: list[Array]) -> None:
        self._terms, last = list(zip(models, factors, strict=True)), models[-1].outputs
        self.outputs = dataclasses.replace(last, is_boolean=(False,) * len(last.shapes))

    def values(self, rows: np.ndarray) -> np.ndarray:
        return np.sum([factor * self._of(model.host or model, rows) for model, factor in self._terms], axis=0)

    def _of(self, model: Source | Model, rows: np.ndarray) -> np.ndarray:
        if isinstance(model, Source):
            return model.values(rows)
        size = _PILOT_DRAWS  # so that one program serves every request
        padded = np.pad(rows, ((0, -len(rows) % size), (0, 0)), mode="edge")
        pieces = (padded[start:end] for start, end in itertools.pairwise(range(0, len(padded) + 1, size)))
        return np.vstack([_each(model, rounded(as_draws(self.space, piece))) for piece in pieces])[
            : len(rows)
        ]


_each = compiled(lambda model, x: jax.vmap(model)(x))
