"""Monte Carlo variance reduction on JAX, with error bars that can be trusted."""

from jaxvr import dist
from jaxvr.controls import Controls
from jaxvr.engine.run import estimate
from jaxvr.proposals import SelfNormalized, Shift, Substitute
from jaxvr.results import Estimate, Status, StatusError, StatusWarning
from jaxvr.samplers import (
    IID,
    Antithetic,
    LatinHypercube,
    MomentMatched,
    Sobol,
    Stratified,
    brownian_bridge,
    principal_components,
)
