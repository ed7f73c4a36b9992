"""Distributions for a model's inputs. Each is reached by inversion, so every sampler works with it."""

from jaxvr.dist.arrivals import Arrivals, poisson_arrivals
from jaxvr.dist.base import Distribution
from jaxvr.dist.copulas import GaussianCopula, StudentTCopula
from jaxvr.dist.joint import MultivariateNormal
from jaxvr.dist.restricted import Truncated
from jaxvr.dist.tabulated import Categorical, Empirical
from jaxvr.dist.discrete import Bernoulli, Binomial, Poisson
from jaxvr.dist.elementary import Cauchy, Exponential, Gumbel, Laplace, Triangular, Uniform, Weibull
from jaxvr.dist.gamma import Beta, Gamma, StudentT
from jaxvr.dist.normal import LogNormal, Normal
from jaxvr.dist.rejection import RejectionSample, rejection_sample
from jaxvr.dist.truncated import TruncatedNormal

__all__ = [
    "Arrivals",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Cauchy",
    "Categorical",
    "Empirical",
    "GaussianCopula",
    "MultivariateNormal",
    "StudentTCopula",
    "Triangular",
    "Truncated",
    "Distribution",
    "Exponential",
    "Gamma",
    "Gumbel",
    "Laplace",
    "LogNormal",
    "Normal",
    "Poisson",
    "RejectionSample",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "poisson_arrivals",
    "rejection_sample",
]
