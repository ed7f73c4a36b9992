"""The progress bar of a long run."""

from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from jaxvr.results import Estimate, Status

if TYPE_CHECKING:
    from jaxvr.engine.rounds import Round, Run


def new_bar(**options: Any) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm. Install it with `pip install tqdm`.") from None
    return tqdm(**options, unit_scale=True, disable=jax.process_index() > 0)


class ProgressBar:
    """Shows the calls made, the current interval and the time left.

    An `External` model brings a bar of its own, which it advances on every call.
    """

    def __init__(self, run: "Run") -> None:
        design, host, spent = run.design, run.problem.model.host, int(run.spent.value())
        self._most_calls = spent + run.last * design.streams * design.calls_per_index
        self._is_replicated, counting = design.replicated, None if host is None else host.bar
        self._is_own = counting is None
        self._bar = new_bar(initial=spent, unit=" draws") if counting is None else counting
        self._bar.total = self._most_calls
        self.latest: Round | None = None  # that was shown

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._is_own:
            self._bar.close()

    def show(self, latest: "Round") -> None:
        self.latest = latest
        calls, shortfall = int(latest.estimate.n), float(latest.shortfall)
        if shortfall > 0:  # the length that the tolerance is likely to need
            needed = calls * min(max(shortfall, 1), self._most_calls) ** (1 if self._is_replicated else 2)
            self._bar.total = max(round(min(needed, self._most_calls)), calls)
        self._bar.set_postfix_str(" ".join(repr(so_far(latest.estimate)).split()), refresh=False)
        self._bar.update(calls - self._bar.n if self._is_own else 0)


def so_far(estimate: Estimate, flags: int = 0) -> Estimate:
    """Without the flag that says the run reached `n`, which it has not."""
    return estimate._with_flags(lambda old: old & ~np.int32(Status.TOLERANCE_NOT_MET) | np.int32(flags))
