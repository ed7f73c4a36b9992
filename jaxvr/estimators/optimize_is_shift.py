"""`optimize_is_shift`: an importance shift, by gradient descent on the variance."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, to_device
from jaxvr._support.checks import check_count
from jaxvr._support.pytree import pytree
from jaxvr.descent import check_optimizer, with_optimizer
from jaxvr.engine.external import takes_external
from jaxvr.engine.problem import Problem
from jaxvr.inputs import as_coordinates
from jaxvr.proposals import Shift
from jaxvr.results import ADVICE, Count, Result, Status, flag
from jaxvr.results.printing import brief
from jaxvr.tuning import unreached
from jaxvr.tuning.pilot import Pilot, tune
from jaxvr.tuning.second_moment import LEAST_DRAWS, MOST_DRAWS
from jaxvr.tuning.shift import Layout, least_second_moment, search

_USUAL_DRAWS = 33_000
_DRAWS_FOR_AN_INPUT = 110  # a stage shrinks the shift's error only if it has more draws than inputs
_MOST_USUAL_NUMBERS = 2**30  # in all the stages, each of which is held in memory
_SEARCH_SHARE = 2 / 3  # of the calls. The rest look for what the shift misses
_LEAST_HITS = 5  # in the last stage, for a shift to have reached what the search saw
_MOST_ERROR = 3.0  # a squared error e in a shift multiplies the second moment by exp(e)
_MATTERS = 0.005  # of the answer. It is measured only to a factor of a few, and more often too low


@pytree
class ShiftFit(Result):
    """A tuned shift of the driving normals."""

    shift: Any
    """Shaped like the inputs."""
    variance_ratio: Any
    """Against plain Monte Carlo, measured on the last stage. It is shaped like the model's output."""
    history: Any
    """The shift after each stage, along a first axis. The last is `shift`."""
    stages: Array
    status: Array
    _calls: Count

    @property
    def proposal(self) -> Shift:
        """What to pass to `estimate`."""
        return Shift(self.shift)._doubted(self.status)

    @property
    def n(self) -> Array:
        """The model calls made."""
        return self._calls.value()

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"ShiftFit(shift={self.shift!r})"
        ratio = brief(self.variance_ratio)
        return f"ShiftFit(shift={brief(self.shift)}, variance_ratio={ratio}){self._status_note()}"

    def _advice(self, status: Status) -> str:
        if status == Status.NO_HITS:
            return (
                "The model was zero on every pilot draw, however wide, so there was nothing to tune. Check "
                "that the event can happen, and pass a score that grows toward it."
            )
        return ADVICE[status]


@takes_external
def optimize_is_shift(
    key: Array,
    f: Callable[..., Any],
    inputs: Any,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    score: Callable[..., Any] | None = None,
    optimizer: Any = None,
    start: Any = None,
) -> ShiftFit:
    """The shift δ of the driving normals under which importance sampling of `f` has the least variance.

    Each stage draws about the current shift, and descends those draws' second moment in δ with `jax.grad`
    and optax, so `f` need not be differentiable. The draws are wider while the shift is in doubt. They are
    independent of those that `estimate` makes with the same key.

    One shift serves one region. So the last third of the calls look for another, and the fit is flagged
    if that one matters. An estimate with a flagged fit's `proposal` is flagged too.

    Args:
        key, f, inputs, args: As for `estimate`.
        n: The most calls, of `f` and `score` together. By default there are 33,000 draws, and 110
            more for each input.
        score: `score(x, *args)` grows toward where `f` is not zero, and leads the search to a small region.
        optimizer: Any optax optimiser. The default is gradient descent that sets its own learning rate.
        start: A shift to start from, shaped like the inputs. Then no draws are wide, and a second region is
            looked for only from the opposite side.

    >>> import jax, jaxvr
    >>> fit = jaxvr.optimize_is_shift(jax.random.key(0), lambda z: z[0] > 3.75, 1)
    >>> round(float(fit.shift[0]), 1)
    3.9
    """
    calls = None if n is None else check_count("n", n, LEAST_DRAWS, MOST_DRAWS)
    check_optimizer(optimizer)
    problem = Problem.of(key, f, inputs, args, second=None if score is None else ("score", score))
    if score is not None and problem.control_count != 1:
        raise ValueError(f"score must return one number, but returns {problem.control_count}.")
    shift = problem.space.flatten("start", as_coordinates("start", 0.0 if start is None else start))

    draws = _usual_draws(problem.space.dim) if calls is None else calls // len(problem.models)
    layout = Layout.of(int(_SEARCH_SHARE * draws), may_widen=start is None)
    pilot = Pilot.of(problem, "shift", 2 * layout.pairs)
    spare = draws - layout.stages * pilot.batch

    shapes = [(pilot.batch,), (pilot.dim, layout.pairs), (), ()]
    examples = [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in shapes]
    minimize = with_optimizer(least_second_moment, optimizer, *examples)
    return to_device(tune(_fit, (layout, spare), pilot, shift, minimize, points=pilot.batch))._warn()


def _usual_draws(dim: int) -> int:
    """Return the default number of draws for `dim` inputs."""
    wanted = _USUAL_DRAWS + _DRAWS_FOR_AN_INPUT * dim
    return max(_USUAL_DRAWS, min(wanted, _MOST_USUAL_NUMBERS // dim))


def _fit(sizes: tuple[Layout, int], pilot: Pilot, start: Array, minimize: Callable[..., Any]) -> ShiftFit:
    """Search by a layout, check the shift with the spare draws, and judge it."""
    layout, spare = sizes
    problem = pilot.problem
    last, history = search(layout, pilot, pilot.xp.asarray(start), minimize)
    measure = unreached.anywhere if layout.hottest > 1 else unreached.opposite
    rest = measure(pilot, last.guess.shift, last.log_means, max(spare // unreached.STEPS, 1))

    # Hits that no shift can hold lie in several regions.
    is_astray = last.has_seen_hits & (last.hits < _LEAST_HITS)
    is_missed = is_astray | (rest.log_share > np.log(_MATTERS))
    is_unsettled = last.has_seen_hits & ~is_missed & (last.guess.error > _MOST_ERROR)
    status = (
        flag(Status.NO_HITS, ~last.has_seen_hits)
        | flag(Status.MISSED_REGION, is_missed)
        | flag(Status.NOT_CONVERGED, is_unsettled)
        | flag(Status.NON_FINITE, ~last.is_finite)
        | flag(Status.BAD_PARAMETER, ~(problem.is_valid() & pilot.xp.isfinite(start).all()))
    )
    return ShiftFit(
        shift=problem.space.unflatten(last.guess.shift),
        variance_ratio=problem.model.outputs.unflatten(last.variance_ratios),
        history=problem.space.unflatten(history),
        stages=np.array(layout.stages, np.int32),
        status=status,
        _calls=Count.of((layout.stages * pilot.batch + rest.calls) * len(problem.models)),
    )
