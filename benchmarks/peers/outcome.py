"""What a solver hands back."""

from typing import NamedTuple


class Outcome(NamedTuple):
    value: float
    calls: int
    reached: bool  # False where a cap stopped the run first, so that its time is only a lower bound
