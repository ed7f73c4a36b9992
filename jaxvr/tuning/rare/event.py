"""The event, as the search sees it: a score over the driving normals. Points are columns."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.rare.budget import Budget


class Event(NamedTuple):
    """A NaN counts as a failure here. The proposal then covers those too, and the run can weigh them."""

    pilot: Pilot
    threshold: Array
    budget: Budget

    def scores(self, points: Array) -> Array:
        return self._without_nan(self.pilot.values(points))

    def scores_and_gradients(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self.pilot.values_and_gradients(points, self.pilot.xp.ones_like(points[:1]))
        return self._without_nan(values), gradients

    def _without_nan(self, values: Array) -> Array:
        return self.pilot.xp.where(self.pilot.xp.isnan(values[0]), np.inf, values[0])
