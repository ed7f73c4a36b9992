"""Distributions for a model's inputs. Each is reached by inversion, so every sampler works with it."""

from jaxvr.dist.base import Distribution
from jaxvr.dist.elementary import Exponential, Uniform
from jaxvr.dist.normal import Normal

__all__ = ["Distribution", "Exponential", "Normal", "Uniform"]
