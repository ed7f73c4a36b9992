"""Antithetic pairs help a monotone model, and hurt a nearly even one."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvr

MEANS = jnp.array([0.5, 2.0, 10.0])


def knock_in(z):
    """A call struck at 100 that pays only above 120."""
    price = 100 * jnp.exp(0.03 + 0.2 * z[0])
    return jnp.exp(-0.05) * jnp.where(price > 120, price - 100, 0)


PROBLEMS = {  # model, inputs, truth
    # The exponential comes by inversion, so its mirror image is that of 1 − u.
    "gamma integral": (jnp.square, jaxvr.dist.Exponential(1.0), 2.0),
    # The ratio is μ² + ½, which is below 1 at μ = 0.5.
    "square": (lambda z: (MEANS + z[0]) ** 2, 1, MEANS**2 + 1),
    "knock-in": (knock_in, 1, 7.492758),
}


def main():
    results = {}
    for name, (f, inputs, truth) in PROBLEMS.items():
        result = jaxvr.estimate(jax.random.key(0), f, inputs, 4_000_000, sampler=jaxvr.Antithetic())
        ratio = np.asarray(result.variance_ratio, float).round(2)
        print(f"{name}: {result}\n  truth {truth}, variance ratio {ratio}")
        results[name] = result
    return results


if __name__ == "__main__":
    main()
