"""The progress bar of a long run."""

from typing import Any, Self

import jax
import numpy as np

from jaxvr._support.pytree import replace
from jaxvr.engine.stopping import Round
from jaxvr.results import Count, Estimate, Status


def estimate_so_far(latest: Round) -> Estimate:
    """Without the flag that says the run reached `n`, which it has not."""
    return replace(latest.estimate, status=latest.estimate.status & ~np.int32(Status.TOLERANCE_NOT_MET))


class ProgressBar:
    """Shows the calls made, the current interval and the time left. It does nothing unless `is_shown`."""

    def __init__(self, is_shown: bool, most_calls: int, spent: Count) -> None:
        self._most_calls, self._bar = most_calls, None
        if is_shown:
            try:
                from tqdm.auto import tqdm
            except ImportError:
                raise ImportError("progress=True needs tqdm. Install it with `pip install tqdm`.") from None
            pilot_calls = int(spent.value())
            self._most_calls += pilot_calls
            self._bar = tqdm(
                total=self._most_calls,
                initial=pilot_calls,
                unit=" draws",
                unit_scale=True,
                disable=jax.process_index() > 0,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, latest: Round, is_replicated: bool) -> None:
        if self._bar is None:
            return
        calls, shortfall = int(latest.estimate.n), float(latest.shortfall)
        if shortfall > 0:  # the length that the tolerance is likely to need
            needed = calls * min(max(shortfall, 1), self._most_calls) ** (1 if is_replicated else 2)
            self._bar.total = max(round(min(needed, self._most_calls)), calls)
        self._bar.set_postfix_str(" ".join(repr(estimate_so_far(latest)).split()), refresh=False)
        self._bar.update(calls - self._bar.n)
