"""Timing several contenders side by side."""

import statistics
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from benchmarks.harness import timed


class Timing(NamedTuple):
    first: float  # seconds, with compilation
    later: float  # the median seconds of the calls after it
    result: Any  # of the first call


def race(contenders: Mapping[str, Callable[[int], Any]], repeats: int) -> dict[str, Timing]:
    """Call each with seeds 0 to `repeats`. They take turns, so that a noisy spell slows all alike."""
    rounds = [
        {name: timed(partial(run, seed)) for name, run in contenders.items()} for seed in range(repeats + 1)
    ]
    return {
        name: Timing(first, statistics.median(later[name][0] for later in rounds[1:]), result)
        for name, (first, result) in rounds[0].items()
    }
