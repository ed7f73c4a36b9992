"""The gradient of a logistic regression's ELBO from few points, as in an optimiser's step, in float32."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import norm, qmc

import jaxvr
from benchmarks import harness
from benchmarks.peers.timing import race

ROWS, FEATURES, KEYS = 500, 10, 400
_generator = np.random.default_rng(0)
X = _generator.normal(size=(ROWS, FEATURES)).astype(np.float32)
SIGNS = np.sign(X @ _generator.normal(size=FEATURES) + _generator.logistic(size=ROWS)).astype(np.float32)
START = np.stack([np.zeros(FEATURES), np.full(FEATURES, -2.0)]).astype(np.float32)  # means, log deviations


def elbo(z: Array, theta: Array) -> Array:
    w = theta[0] + jnp.exp(theta[1]) * z
    return jax.nn.log_sigmoid(SIGNS * (X @ w)).sum() - w @ w / 2 + theta[1].sum()


def at_points(theta: Array, z: Array) -> Array:
    return jax.vmap(elbo, (0, None))(z, theta).mean()


def row(n: int) -> list[Any]:
    def ours(theta: Array, key: Array) -> Array:
        return jaxvr.estimate(key, elbo, FEATURES, n, args=(theta,), sampler=jaxvr.Sobol(scrambles=1)).value

    def plain(theta: Array, key: Array) -> Array:
        return at_points(theta, jax.random.normal(key, (n, FEATURES)))

    def steps(objective: Callable[[Array, Array], Array]) -> Callable[[int], Any]:
        step = jax.jit(jax.grad(objective))
        return lambda _: [step(start, key) for key in keys]

    keys, start = list(jax.random.split(jax.random.key(0), KEYS)), jnp.asarray(START)
    timings = race({"ours": steps(ours), "plain": steps(plain)}, 7)
    by_scipy = jax.jit(jax.grad(at_points))
    points = (norm.ppf(qmc.Sobol(FEATURES, rng=seed).random(n) + 2.0**-31) for seed in range(KEYS))
    gradients = timings["ours"].result, [by_scipy(start, z) for z in points], timings["plain"].result
    variances = (f"{np.var(np.array(own), axis=0, ddof=1).sum():.3g}" for own in gradients)
    return [n, *variances, f"{timings['ours'].later / timings['plain'].later:.2f}"]


def main() -> None:
    harness.use_device(harness.parser(__doc__).parse_args().device, x64=False)
    warnings.simplefilter("ignore", jaxvr.StatusWarning)
    harness.print_table(
        f"The gradient's total variance over {KEYS} keys",
        ["points", "Sobol(scrambles=1)", "SciPy's Sobol", "plain", "time ÷ a hand-written plain step's"],
        map(row, (16, 64, 256)),
    )


if __name__ == "__main__":
    main()
