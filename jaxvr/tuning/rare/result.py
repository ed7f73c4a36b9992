"""What `probability` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvr._support.pytree import is_traced, pytree
from jaxvr.proposals.mixture import Mixture
from jaxvr.results import Estimate, Status

_ADVICE = {
    Status.NO_HITS: (
        "No draw reached the threshold, so the event is impossible, or too small to find. Check that the "
        "score grows toward the event and can exceed the threshold; otherwise raise n."
    ),
    Status.NOT_CONVERGED: (
        "The search ended before its proposal fitted the failure set. Raise n, or give a score that is "
        "differentiable and grows steadily toward the event."
    ),
    Status.MISSED_REGION: (
        "The search saw failures that its proposal does not reach, so the value may be too low. Raise n; if "
        "the event has dozens of separate regions, estimate them in groups."
    ),
    Status.DEGENERATE_WEIGHTS: "A few importance weights dominate, so the interval is unreliable. Raise n.",
    Status.HEAVY_TAIL: (
        "The largest importance weights fall off slowly: the proposal fits part of the failure set badly, "
        "and the interval may be too narrow. Raise n."
    ),
    Status.FEW_HITS: "The answer rests on a handful of draws, too few for a reliable interval. Raise n.",
}


@pytree
class Probability(Estimate):
    """An `Estimate` of a probability, with the proposal that gave it and the regions that were found.

    Under `jit` and `vmap` the number of regions is fixed, and the spare ones have a share of zero.
    """

    _points: Any = dataclasses.field(default=None)
    _shares: Any = dataclasses.field(default=None)

    __repr__ = Estimate.__repr__

    @property
    def proposal(self) -> Mixture:
        """The fitted mixture."""
        assert self.plan is not None
        return self.plan.proposal

    @property
    def failure_points(self) -> Any:
        """The most likely point of each region, shaped like the inputs with a first axis over regions."""
        return jax.tree.map(self._without_spares, self._points)

    @property
    def shares(self) -> Array:
        """Each region's part of the probability, largest first, as the search estimated it."""
        return self._without_spares(self._shares)

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"failure_points": self.failure_points, "shares": self.shares}

    def _without_spares(self, values: Array) -> Array:
        if is_traced(self._shares) or self._shares.ndim > 1:
            return values
        return jax.device_put(np.asarray(values)[: np.count_nonzero(self._shares)])

    def _advice(self, status: Status) -> str:
        if status == Status.NON_FINITE:
            return (
                f"The score was NaN in {int(np.asarray(self.diagnostics.non_finite)):,} of {self.n:,} calls, "
                "which count as neither safe nor failed, and are too likely to pass over. Make the score a "
                "number there, or ±inf."
            )
        return _ADVICE.get(status) or super()._advice(status)
