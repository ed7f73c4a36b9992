"""An Asian call on the continuous average, from a model with any number of dates."""

import jax
import jax.numpy as jnp

import jaxvr

TRUTH = 5.76309


def asian_call(z):
    dt = 1 / len(z)
    prices = 100 * jnp.exp(jnp.cumsum(0.03 * dt + 0.2 * dt**0.5 * z))
    return jnp.exp(-0.05) * jnp.maximum(prices.mean() - 100, 0)


def main():
    key = jax.random.key(0)
    print(f"50 dates:   {jaxvr.auto_estimate(key, asian_call, 50, atol=0.005)}")
    result = jaxvr.multilevel(key, asian_call, 4, atol=0.005)
    print(f"continuous: {result}  truth {TRUTH}\n{result.levels}")
    return result


if __name__ == "__main__":
    main()
