"""The progress bar of a long run."""

from typing import Any, Self

import jax

from jaxvr.engine.stopping import Round, so_far
from jaxvr.results import Count


def new_bar(**options: Any) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm. Install it with `pip install tqdm`.") from None
    return tqdm(**options, unit_scale=True, disable=jax.process_index() > 0)


class ProgressBar:
    """Shows the calls made, the current interval and the time left. It does nothing unless `is_shown`.

    A hosted model has a bar of its own, `counting`, which it advances on every call.
    """

    def __init__(
        self, is_shown: bool, most_calls: int, spent: Count, is_replicated: bool, counting: Any
    ) -> None:
        self._most_calls, self._is_replicated, self._bar = most_calls, is_replicated, None
        self._is_own = counting is None
        self.latest: Round | None = None  # that was shown
        if is_shown:
            pilot_calls = int(spent.value())
            self._most_calls += pilot_calls
            self._bar = new_bar(initial=pilot_calls, unit=" draws") if self._is_own else counting
            self._bar.total = self._most_calls

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._bar is not None and self._is_own:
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
        self._bar.update(calls - self._bar.n if self._is_own else 0)
        return latest
