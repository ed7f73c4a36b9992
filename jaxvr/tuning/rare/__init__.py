"""Rare events of any shape: explore, fit a mixture to what was found, then estimate on fresh draws."""

from jaxvr.tuning.rare.estimator import probability
from jaxvr.tuning.rare.result import Probability

__all__ = ["Probability", "probability"]
