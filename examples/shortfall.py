"""Value at risk and expected shortfall of a position on an average price, from 10,000 paths."""

import jax
import jax.numpy as jnp

import jaxvr

P = [0.9, 0.95, 0.99]


def main():
    path_key, resample_key = jax.random.split(jax.random.key(0))
    z = jax.random.normal(path_key, (10_000, 50))
    losses = jnp.mean(100 * jnp.exp(jnp.cumsum(0.001 + 0.002**0.5 * z, axis=1)), axis=1) - 115

    at_risk = jaxvr.value_at_risk(resample_key, losses, P, resamples=1000)
    shortfall = jaxvr.expected_shortfall(resample_key, losses, P, resamples=1000)
    print(f"p = {P}")
    print(f"value at risk       {at_risk}  truth [16.7, 26.4, 46.9]")
    print(f"expected shortfall  {shortfall}  truth [30.04, 39.08, 58.81]")
    return at_risk, shortfall


if __name__ == "__main__":
    main()
