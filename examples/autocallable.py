"""The Greeks of a worst-of autocallable, which jumps at every observation date."""

import jax
import jax.numpy as jnp

import jaxvr

DATES = jnp.arange(1, 7) / 2
MIXING = jnp.linalg.cholesky(0.5 + 0.5 * jnp.eye(3))


def payoff(z, spots, vols):
    """It ends with a coupon once the worst asset is at 1 or more. If not, it repays 1, or less below 0.7."""
    steps = (0.03 - vols**2 / 2) / 2 + vols * (z @ MIXING.T) / 2**0.5
    worst = (spots * jnp.exp(jnp.cumsum(steps, axis=0))).min(axis=1)
    is_called = worst >= 1
    end = DATES[jnp.argmax(is_called)]
    at_maturity = jnp.exp(-0.09) * jnp.where(worst[-1] > 0.7, 1, worst[-1])
    return jnp.where(is_called.any(), (1 + 0.08 * end) * jnp.exp(-0.03 * end), at_maturity)


def main():
    args = (jnp.ones(3), jnp.full(3, 0.25))
    result = jaxvr.sensitivities(jax.random.key(0), payoff, (6, 3), 100_000, args=args)
    print(result)  # price 0.8486; for each asset, delta 0.2750 and vega -0.3419
    return result


if __name__ == "__main__":
    main()
