"""A hardening spring under correlated loads, whose model calls a SciPy solver."""

import jax
import pandas as pd
from scipy import optimize

import jaxvr
from jaxvr import dist

LIMIT = 1.9  # of the deflection


def deflection(x):
    """Where the spring's force balances the loads."""
    unbalanced = lambda u: x["stiffness"] * (u + 0.2 * u**3) - x["snow"] - x["wind"]
    return optimize.brentq(unbalanced, -100, 100)


def inputs():
    marginals = {
        "wind": dist.Gumbel.from_moments(30, 9),
        "snow": dist.Gumbel.from_moments(50, 10),
        "stiffness": dist.LogNormal.from_moments(60, 6),
    }
    names = ["wind", "snow", "stiffness"]
    correlation = pd.DataFrame([[1, 0.4, 0], [0.4, 1, 0], [0, 0, 1]], names, names)
    return dist.GaussianCopula(marginals, correlation, kind="pearson")


def main():
    result = jaxvr.probability(jax.random.key(0), jaxvr.External(deflection), inputs(), 2000, threshold=LIMIT)
    print(f"{result} from {result.n:,} solves")
    print(
        "It most likely fails at", {name: round(float(x[0]), 1) for name, x in result.failure_points.items()}
    )
    return result


if __name__ == "__main__":
    main()
