"""Monte Carlo variance reduction on JAX, with error bars that can be trusted."""

import importlib
import typing

from jaxvr import dist, finance
from jaxvr.checking import check_model
from jaxvr.conditioning import integrate_out
from jaxvr.controls import Controls
from jaxvr.derivatives.estimator import Sensitivities, sensitivities
from jaxvr.engine.draws import Draws, draw
from jaxvr.engine.estimate import estimate
from jaxvr.engine.external import External
from jaxvr.engine.merge import merge
from jaxvr.estimators.auto_estimate import auto_estimate
from jaxvr.estimators.optimize_is_shift import ShiftFit, optimize_is_shift
from jaxvr.estimators.optimize_proposal import ProposalFit, optimize_proposal
from jaxvr.estimators.probability import Probability, probability
from jaxvr.estimators.tail_risk import TailRisk, tail_risk
from jaxvr.inputs import Key
from jaxvr.levels import Multilevel, multilevel
from jaxvr.proposals import Mixture, SelfNormalized, Shift, Substitute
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
from jaxvr.samples.entropy import EntropyFit, max_entropy_weights
from jaxvr.samples.kernels import kde, kernel_bandwidth, nadaraya_watson
from jaxvr.samples.matching import match_moments
from jaxvr.samples.mean import control_variates, sample_mean
from jaxvr.samples.resampling import bootstrap
from jaxvr.samples.risk import expected_shortfall, value_at_risk
from jaxvr.samples.stein import stein_controls
from jaxvr.splitting import first_passage
from jaxvr.studies import Comparison, Study, compare, replicate, required_n

__all__ = [
    "IID",
    "Antithetic",
    "Comparison",
    "Controls",
    "Draws",
    "EntropyFit",
    "Estimate",
    "External",
    "Key",
    "LatinHypercube",
    "Mixture",
    "MomentMatched",
    "Multilevel",
    "Probability",
    "ProposalFit",
    "SelfNormalized",
    "Sensitivities",
    "Shift",
    "ShiftFit",
    "Sobol",
    "Status",
    "StatusError",
    "StatusWarning",
    "Stratified",
    "Study",
    "Substitute",
    "TailRisk",
    "auto_estimate",
    "bootstrap",
    "brownian_bridge",
    "check_model",
    "compare",
    "control_variates",
    "dist",
    "draw",
    "estimate",
    "expected_shortfall",
    "finance",
    "first_passage",
    "integrate_out",
    "kde",
    "kernel_bandwidth",
    "match_moments",
    "max_entropy_weights",
    "merge",
    "multilevel",
    "nadaraya_watson",
    "optimize_is_shift",
    "optimize_proposal",
    "principal_components",
    "probability",
    "replicate",
    "required_n",
    "sample_mean",
    "sensitivities",
    "stein_controls",
    "tail_risk",
    "value_at_risk",
]


if not typing.TYPE_CHECKING:

    def __getattr__(name):
        if name == "plot":  # it loads matplotlib, so only on demand
            return importlib.import_module("jaxvr.plot")
        raise AttributeError(f"module 'jaxvr' has no attribute {name!r}")
