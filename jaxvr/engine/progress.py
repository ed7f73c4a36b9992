"""The progress bar of a long run."""

from typing import Any, Self

import jax

from jaxvr.engine.stopping import Round, so_far
from jaxvr.results import Count


class ProgressBar:
    """Shows the calls made, the current interval and the time left. It does nothing unless `is_shown`."""

    def __init__(self, is_shown: bool, most_calls: int, spent: Count, is_replicated: bool) -> None:
        self._most_calls, self._is_replicated, self._bar = most_calls, is_replicated, None
        self.latest: Round | None = None  # that was shown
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

    def show(self, latest: Round) -> Round:
        if self._bar is None:
            return latest
        self.latest = latest
        calls, shortfall = int(latest.estimate.n), float(latest.shortfall)
        if shortfall > 0:  # the length that the tolerance is likely to need
            needed = calls * min(max(shortfall, 1), self._most_calls) ** (1 if self._is_replicated else 2)
            self._bar.total = max(round(min(needed, self._most_calls)), calls)
        self._bar.set_postfix_str(" ".join(repr(so_far(latest.estimate)).split()), refresh=False)
        self._bar.update(calls - self._bar.n)
        return latest
