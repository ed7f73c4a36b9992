"""What one pilot learns on the cheapest level, in a form that serves every level."""

import numpy as np

from jaxvr._support.arrays import Array, namespace, rounded
from jaxvr._support.pytree import pytree, replace
from jaxvr.engine.problem import Problem
from jaxvr.engine.schedule import Request
from jaxvr.proposals import Proposal, Shift
from jaxvr.samplers.orthogonal import Rotation
from jaxvr.tuning.plans import tuned
from jaxvr.tuning.targets import Mean

_PILOT_FOR = 2**13  # calls; the pilot is as large as `auto_estimate` would give a run of so many


@pytree
class Leading(Proposal):
    """A rotation and a shift of the first coordinates, which all the levels have in common."""

    rotation: Rotation
    delta: Array
    is_shared: Array  # the differences are shifted too: they lie in the same rare region

    def for_level(self, level: int) -> "Leading":
        return self if level == 0 else replace(self, delta=self.delta * self.is_shared)

    def _is_neutral(self) -> Array:
        return (self.delta == 0).all()

    def _move(self, z: Array) -> tuple[Array, Array]:
        size = len(self.delta)
        head, log_weights = replace(Shift(0.0), delta=self.delta)._move(self.rotation.apply(z[:size]))
        return namespace(z).concatenate([head, z[size:]]), log_weights


def learnt(problem: Problem) -> tuple[Leading, int]:
    """Learn a rotation and a shift, and return them with the calls that it took."""
    target = Mean.of(problem.model.outputs.size, is_centred=False)
    request = Request(_PILOT_FOR, None, 0.95)
    tuning = tuned(problem, target, request, may_mix=False)
    rotation = Rotation.of(tuning.rotation)
    leading = Leading(rotation, tuning.proposal.shift.delta, np.asarray(tuning.is_rare))
    return rounded(leading), int(tuning.calls)
