"""Rare events of many shapes, each with its probability from a closed form or a quadrature.

The event is `score(x) > 0`. A score takes the array module as `xp`, so that a peer can call it with NumPy
on a matrix whose columns are draws.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

from jaxvr import dist

tail = stats.norm.sf


class RareProblem(NamedTuple):
    score: Callable[..., Any]
    inputs: Any
    truth: float


def _normal_mean(f: Callable[[float], float]) -> float:
    weighted = lambda z: f(z) * stats.norm.pdf(z)
    return integrate.quad(weighted, -12, 12, points=range(-8, 9), epsabs=0, epsrel=1e-9, limit=400)[0]


def _any_of(*independent: float) -> float:
    return -math.expm1(sum(math.log1p(-p) for p in independent))


def _four_branch(x, xp=jnp):
    along, across = (x[0] + x[1]) / math.sqrt(2), x[0] - x[1]
    return xp.maximum(abs(along) - 3 - 0.1 * across**2, abs(across) - 7 / math.sqrt(2))


# The named ones are from the otbenchmark collection, with their probabilities computed again.
STANDARD = {
    "RP22": RareProblem(
        lambda x, xp=jnp: (x[0] + x[1]) / math.sqrt(2) - 2.5 - 0.1 * (x[0] - x[1]) ** 2, 2, 4.207306e-3
    ),
    "RP28": RareProblem(
        lambda x, xp=jnp: 146.14 - x[0] * x[1],
        dist.Normal(np.array([78064, 0.0104]), np.array([11710, 0.00156])),
        1.453295e-7,
    ),
    "RP33": RareProblem(lambda x, xp=jnp: xp.maximum(x.sum(0) - 3 * math.sqrt(3), x[2] - 3), 3, 2.575598e-3),
    "RP54": RareProblem(lambda x, xp=jnp: 8.951 - x.sum(0), dist.Exponential(1.0, shape=(20,)), 9.906031e-4),
    "RP75": RareProblem(lambda x, xp=jnp: x[0] * x[1] - 3, 2, 9.819299e-3),
    "RP107": RareProblem(lambda x, xp=jnp: x.sum(0) - 5 * math.sqrt(10), 10, 2.866516e-7),
    "four-branch": RareProblem(_four_branch, 2, 2.222795e-3),
    "two-sided": RareProblem(lambda x, xp=jnp: abs(x[0]) - 4, 1, 6.334248e-5),
    "wide": RareProblem(lambda x, xp=jnp: x.sum(0) - 60, 100, 9.865876e-10),
}

OTHER_SHAPES = {
    "sliver": RareProblem(
        lambda x: jnp.minimum(x[0] - 3, 0.01 - abs(x[1] - 1)), 2, tail(3) * (tail(0.99) - tail(1.01))
    ),
    "thin ring": RareProblem(
        lambda x: 0.02 - abs(jnp.linalg.norm(x) - 4), 2, stats.chi.sf(3.98, 2) - stats.chi.sf(4.02, 2)
    ),
    # The score leads to a small disc at 3, and is silent about the half-plane that outweighs it.
    "far outweighs near": RareProblem(
        lambda x: jnp.where(x[0] < -4, 1.0, 0.05 - jnp.hypot(x[0] - 3, x[1])),
        2,
        tail(4) + stats.ncx2.cdf(0.05**2, 2, 9),
    ),
    "deceptive slope": RareProblem(
        lambda x: jnp.maximum(0.1 * (x[0] - 5), 10 * (x[1] - 4.5)), 30, _any_of(tail(5), tail(4.5))
    ),
    "outside a circle": RareProblem(lambda x: jnp.sum(x**2) - 25, 2, stats.chi2.sf(25, 2)),
    "outside a sphere, 10": RareProblem(lambda x: jnp.sum(x**2) - 45, 10, stats.chi2.sf(45, 10)),
    "outside a sphere, 50": RareProblem(lambda x: jnp.sum(x**2) - 110, 50, stats.chi2.sf(110, 50)),
    "plateaus": RareProblem(lambda x: jnp.floor(x.sum() / math.sqrt(5)) - 4.5, 5, tail(5)),
    "yes or no": RareProblem(lambda x: (x[0] > 3) & (abs(x[1]) > 2.5), 4, 2 * tail(3) * tail(2.5)),
    "Cauchy sum": RareProblem(lambda x: x.sum() - 5e4, dist.Cauchy(shape=(5,)), stats.cauchy.sf(1e4)),
    "series of 20": RareProblem(lambda x: jnp.max(x) - 4.5, 20, _any_of(*[tail(4.5)] * 20)),
    "series of 40": RareProblem(lambda x: jnp.max(abs(x)) - 4.5, 20, _any_of(*[2 * tail(4.5)] * 20)),
    "parallel of 5": RareProblem(lambda x, xp=jnp: x.min(0) - 1.5, 5, tail(1.5) ** 5),
    "island": RareProblem(lambda x: 0.3 - jnp.linalg.norm(x - 2), 4, stats.ncx2.cdf(0.3**2, 4, 16)),
    "paraboloid": RareProblem(
        lambda x: x[0] - 4.5 + 0.1 * x[1] ** 2, 10, _normal_mean(lambda z: tail(4.5 - 0.1 * z**2))
    ),
    "two-sided, 200": RareProblem(lambda x: abs(x.sum()) / math.sqrt(200) - 5, 200, 2 * tail(5)),
    "no gradient, 100": RareProblem(lambda x: jnp.floor(x.sum()) - 49.5, 100, tail(5)),
    "defaults": RareProblem(
        lambda x: x.sum() - 11.5, dist.Bernoulli(0.05, shape=(40,)), stats.binom.sf(11, 40, 0.05)
    ),
    "ten sigma": RareProblem(lambda x: x.sum() / math.sqrt(3) - 10, 3, tail(10)),
}


def _credit(x):
    return jnp.sum((x["luck"] < x["chance"]) * x["losses"])


def _t_copula(df: int) -> Callable[..., Any]:
    def defaults(x):
        latent = (0.25 * x["factor"] + 3 * math.sqrt(1 - 0.25**2) * x["own"]) / jnp.sqrt(x["chi2"] / df)
        return jnp.sum(latent > 0.5 * math.sqrt(250)) - 62.5

    return defaults


def short_column(x, b=8.668, h=25.0, xp=jnp):
    """After Kuschel and Rackwitz."""
    return 4 * x[1] / (b * h**2 * x[2]) + (x[0] / (b * h * x[2])) ** 2 - 1


def column_inputs(rho=0.5):
    marginals = [dist.Normal(500, 100), dist.Normal(2000, 400), dist.LogNormal.from_moments(5, 0.5)]
    pair = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    return dist.GaussianCopula(marginals, np.eye(3) + rho * pair, kind="normal")


def dependent() -> dict[str, RareProblem]:
    """Made on demand, since solving Nataf's equations starts JAX."""
    strength = dist.Uniform(5 - 0.5 * 3**0.5, 5 + 0.5 * 3**0.5)
    marginals = [dist.LogNormal.from_moments(500, 100), dist.LogNormal.from_moments(2000, 400), strength]
    calrel = dist.GaussianCopula(marginals, [[1, 0.3, 0.2], [0.3, 1, 0.2], [0.2, 0.2, 1]], kind="pearson")
    margin = lambda x, xp=jnp: x[1] / (1000 * x[2]) + (x[0] / (200 * x[2])) ** 2 - 1
    return {
        "short column": RareProblem(lambda x, xp=jnp: short_column(x), column_inputs(), 5.97060e-3),
        "CalRel": RareProblem(margin, calrel, 0.034394),
    }


_LOANS = {"chance": dist.Beta(1, 19), "luck": dist.Uniform(shape=100), "losses": dist.Normal(3, 1, 100)}
# The t copula is after Bassamboo, Juneja and Zeevi.
MANY_INPUTS = {
    "credit, 45": RareProblem(lambda x: _credit(x) - 45, _LOANS, 0.056584),
    "credit, 150": RareProblem(lambda x: _credit(x) - 150, _LOANS, 1.025002e-5),
    **{
        f"t copula, {df}": RareProblem(
            _t_copula(df), {"factor": (), "own": 250, "chi2": dist.Gamma(df / 2, 0.5)}, truth
        )
        for df, truth in ((4, 8.12492e-3), (12, 1.07012e-5), (20, 4.38183e-8))
    },
    "orthant of 25": RareProblem(lambda x, xp=jnp: x.min(0), 25, 2.0**-25),
    "orthant of 100, correlated": RareProblem(
        lambda x, xp=jnp: x.min(0), dist.MultivariateNormal(0.0, (np.eye(100) + 1) / 2), 1 / 101
    ),
    "box in 12": RareProblem(lambda x, xp=jnp: 0.4 - abs(x - 0.5).max(0), 12, (tail(0.1) - tail(0.9)) ** 12),
}
