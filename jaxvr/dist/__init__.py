"""Distributions for a model's inputs. Each is reached by inversion, so every sampler works with it."""

from jaxvr.dist.arrivals import Arrivals, poisson_arrivals
from jaxvr.dist.base import Distribution
from jaxvr.dist.copulas import GaussianCopula, StudentTCopula
from jaxvr.dist.discrete import Bernoulli, Binomial, Poisson
from jaxvr.dist.elementary import Cauchy, Exponential, Gumbel, Laplace, Triangular, Uniform, Weibull
from jaxvr.dist.gamma import Beta, Gamma, StudentT
from jaxvr.dist.joint import MultivariateNormal
from jaxvr.dist.normal import LogNormal, Normal
from jaxvr.dist.rejection import RejectionSample, rejection_sample
from jaxvr.dist.restricted import Truncated
from jaxvr.dist.tabulated import Categorical, Empirical
from jaxvr.dist.truncated import TruncatedNormal

__all__ = [
    "Arrivals",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Distribution",
    "Empirical",
    "Exponential",
    "Gamma",
    "GaussianCopula",
    "Gumbel",
    "Laplace",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "Poisson",
    "RejectionSample",
    "StudentT",
    "StudentTCopula",
    "Triangular",
    "Truncated",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "poisson_arrivals",
    "rejection_sample",
]
