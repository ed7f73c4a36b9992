"""Samplers place the points, and say what the independent unit is."""

from jaxvr.samplers.base import Block, Sampler
from jaxvr.samplers.iid import IID, Antithetic
from jaxvr.samplers.latin import LatinHypercube
from jaxvr.samplers.matched import MomentMatched
from jaxvr.samplers.rotations import brownian_bridge, principal_components
from jaxvr.samplers.sobol import Sobol
from jaxvr.samplers.stratified import Stratified

__all__ = [
    "IID",
    "Antithetic",
    "Block",
    "LatinHypercube",
    "MomentMatched",
    "Sampler",
    "Sobol",
    "Stratified",
    "brownian_bridge",
    "principal_components",
]
