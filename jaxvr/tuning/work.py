"""What a tuner's choices cost in time. It is counted in operations, so that no result depends on the clock.

A core does about ten operations in a nanosecond. The counts are good to a factor of two or three.
"""

from typing import NamedTuple

from jaxvr._support.arrays import Array
from jaxvr.engine.problem import WORK_OF_A_NUMBER, WORK_OF_A_NUMBER_IN_NUMPY, Problem
from jaxvr.proposals.tuned import MAP, Tuned
from jaxvr.samplers.orthogonal import work_of_a_rotation

_HOSTED_CALL = 10**7  # nothing is known of such a model, and its calls may be dear
_QUANTILE = 30  # to turn a normal into a draw of another distribution
_PILOT_SLOWDOWN = 4  # of the model, in a program that is made to compile quickly
# For each coordinate:
_SHIFT = 1
_SHEAR = 4
_NORMAL = 20  # to draw from one normal of a mixture, and to find its density
_MAP = 100
_SEARCH = 4000  # and for each of its calls


class Work(NamedTuple):
    """The operations in one call of a model, with all that goes with it."""

    in_the_run: float  # with plain Sobol points
    in_the_pilot: float
    of_the_tuner: float  # its own arithmetic, which is part of that

    @staticmethod
    def of(problem: Problem) -> "Work":
        dim = problem.space.dim
        columns = problem.model.outputs.size + problem.control_count
        call = problem.most_work if problem.has_unknown_work else problem.work
        call += _QUANTILE * dim * any(dist is not None for dist in problem.space.dists)
        call += _HOSTED_CALL * (problem.is_hosted or problem.has_callback)
        arithmetic = WORK_OF_A_NUMBER_IN_NUMPY * (dim + columns)
        return Work(
            in_the_run=float(call + WORK_OF_A_NUMBER * columns),
            in_the_pilot=float(_PILOT_SLOWDOWN * call + arithmetic),
            of_the_tuner=float(arithmetic),
        )

    def spent(self, calls: Array, in_a_search: Array, dim: int) -> Array:
        """Return the work of a pilot that has made so many calls, of which some were in a search."""
        return self.in_the_pilot * calls + float(_SEARCH * dim) * in_a_search

    def slowdown(self, rotation: Array, proposal: Tuned, spent: Array, calls: int) -> Array:
        """Return an estimate's time with this plan, over its time with plain Sobol points.

        Both include the work that the pilot has `spent`, and then a run of so many `calls`.
        """
        dim, columns = rotation.shape
        for_a_coordinate = (
            _SHIFT * proposal.shift.delta.any()
            + _SHEAR * proposal.shift.frame.any()
            + _NORMAL * proposal._live()
            + _MAP * (proposal.shares[MAP] > 0)
        )
        added = float(dim) * for_a_coordinate + work_of_a_rotation(dim, columns) * (rotation[0, 0] != 1)
        return 1 + added / (self.in_the_run + spent / float(calls))
