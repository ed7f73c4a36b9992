"""A proposal that a fit may return, and that then carries the fit's doubts to every estimate."""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace
from jaxvr._support.pytree import replace
from jaxvr.proposals.base import Proposal
from jaxvr.results import Flags, Status, union

# Each flag of an estimate, and the flags of a fit that raise it. A fit's hits are not the estimate's.
_PASSED_ON = {
    Status.MISSED_REGION: Status.MISSED_REGION,
    Status.NON_FINITE: Status.NON_FINITE,
    Status.NOT_CONVERGED: Status.NOT_CONVERGED | Status.NO_HITS | Status.FEW_HITS | Status.BAD_PARAMETER,
}


def no_doubts() -> Any:
    """Return the field `_doubts` for a subclass. Users neither set nor see it."""
    return dataclasses.field(default_factory=lambda: None, init=False, repr=False)


class Fitted(Proposal):
    """Its doubts are floats, so that `jax.grad` takes the whole proposal, and an average keeps them."""

    _doubts: Array | None

    def _doubted(self, status: Array) -> Self:
        """Return a copy that passes on the flags in a fit's `status`."""
        causes = np.array(list(_PASSED_ON.values()), np.int32)
        is_raised = namespace(status).expand_dims(status, -1) & causes != 0
        return replace(self, _doubts=is_raised.astype(float_dtype()))

    def _flags(self) -> Flags:
        if self._doubts is None:
            return super()._flags()
        return union((self._doubts > 0) * np.array(list(_PASSED_ON), np.int32))
