"""A nested mean: the expected information gain of an experiment, E[log p(y | θ) − log E'[p(y | θ')]].

Any fixed number of inner draws θ' leaves a bias. `multilevel` doubles them, and bounds what remains. The
problem is that of Goda, Hironaka and Iwamoto, whose linear model gives the truth in closed form.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvr
from jaxvr import dist

MEAN, COV = np.array([1.0, 0.0]), np.array([[2.0, -1], [-1, 2]])
DESIGN = np.array([[1.0, 2], [2, 3], [3, 4]])
NOISE = 0.1 * np.eye(3) - 0.05 * (np.eye(3, k=1) + np.eye(3, k=-1))
TRUTH = np.linalg.slogdet(np.eye(3) + np.linalg.solve(NOISE, DESIGN @ COV @ DESIGN.T))[1] / 2

# The likelihood is far narrower than the prior, so the inner draws come from a guess at the posterior. In
# practice that is a Laplace approximation. It would be exact here, so this one is made half as wide again.
POSTERIOR = np.linalg.inv(np.linalg.inv(COV) + DESIGN.T @ np.linalg.solve(NOISE, DESIGN))
GAIN, GUESS = POSTERIOR @ DESIGN.T @ np.linalg.inv(NOISE), 1.5**2 * POSTERIOR


def log_normal(x, cov):
    whitened = x @ np.linalg.inv(np.linalg.cholesky(cov)).T
    return -((whitened**2).sum(axis=-1) + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2


def information(x):
    theta = MEAN + x["theta"] @ np.linalg.cholesky(COV).T
    noise = x["noise"] @ np.linalg.cholesky(NOISE).T
    y = DESIGN @ theta + noise

    steps = x["inner"] @ np.linalg.cholesky(GUESS).T
    inner = MEAN + GAIN @ (y - DESIGN @ MEAN) + steps
    logs = log_normal(y - inner @ DESIGN.T, NOISE) + log_normal(inner - MEAN, COV) - log_normal(steps, GUESS)
    return log_normal(noise, NOISE) - (jax.nn.logsumexp(logs) - jnp.log(len(logs)))


def main():
    # A shape is doubled along its first axis at each level, and a distribution is left alone.
    inputs = {"theta": dist.Normal(shape=2), "noise": dist.Normal(shape=3), "inner": (8, 2)}
    result = jaxvr.multilevel(jax.random.key(0), information, inputs, atol=0.01)
    print(f"information gain {result}  truth {TRUTH:.6f}\n{result.levels}")
    return result


if __name__ == "__main__":
    main()
