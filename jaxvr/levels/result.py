"""What `multilevel` returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvr._support.arrays import Array
from jaxvr._support.pytree import is_traced, pytree, static
from jaxvr.results import Estimate, Plan, Status
from jaxvr.results.tables import format_table, numbers_of

_ADVICE = {
    Status.NOT_CONVERGED: (
        "The levels do not converge, or the bias had not fallen far enough by the last one allowed. Check "
        "that f uses every step of its draw, and takes its step size from their number, as in "
        "dt = T / len(z). If so, loosen the tolerance, or raise max_levels. A barrier or a maximum that is "
        "checked only at the steps converges slowly: correct it by a Brownian bridge. In float32, the "
        "rounding of a thousand steps or more can hide their convergence. result.levels shows each level."
    ),
    Status.FEW_HITS: (
        "Some level's variance rests on a few draws, so the interval is unreliable. Raise n, or smooth the "
        "model's jump, as with jaxvr.integrate_out."
    ),
}


@pytree
class Levels:
    """Each field has a first axis over levels. Those after the first are differences from the one before."""

    label: Array
    """The number of steps, or the model's place in the list."""
    mean: Any
    stderr: Any
    variance: Any
    """Of one draw."""
    draws: Array
    cost: Array
    """Of all those draws: in steps, or in the unit of `costs`."""

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.label) != 1:
            return f"Levels(mean={self.mean!r})"
        first = lambda tree: numbers_of(jax.tree.leaves(tree)[0]).reshape(len(self.label), -1)[:, 0]
        formats = {
            "label": ",.0f",
            "mean": ".5g",
            "stderr": ".2g",
            "variance": ".3g",
            "draws": ",.0f",
            "cost": ".3g",
        }
        columns = [
            [f"{number:{form}}" for number in first(getattr(self, name))] for name, form in formats.items()
        ]
        return format_table(list(formats), list(zip(*columns, strict=True)), [])


class Rates(NamedTuple):
    """How many times each halves from one of the last levels to the next. NaN if it could not be measured."""

    mean: Any
    variance: Any


@pytree
class LevelPlan(Plan):
    """The levels and their draws too. Pass it as `multilevel(..., plan=plan)`."""

    slopes: Array | None
    kept: tuple[int, ...] | None = static()  # of a list of models
    draws: tuple[int, ...] = static()
    baseline: None = dataclasses.field(default=None, kw_only=True)


@pytree
class Multilevel(Estimate):
    """An `Estimate` of the limit. Its interval includes `bias`, and its `stderr` does not."""

    levels: Levels = dataclasses.field(kw_only=True)
    rates: Rates = dataclasses.field(kw_only=True)
    bias: Any = dataclasses.field(kw_only=True)
    """The estimated size of what the levels, and any extrapolation, leave out."""

    __repr__ = Estimate.__repr__

    def _advice(self, status: Status) -> str:
        return _ADVICE.get(status) or super()._advice(status)
