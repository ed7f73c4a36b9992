"""Multilevel Monte Carlo (Giles, 2008): a cheap model's mean, plus the differences up to the one wanted."""

from jaxvr.levels.estimator import multilevel
from jaxvr.levels.result import Multilevel

__all__ = ["Multilevel", "multilevel"]
