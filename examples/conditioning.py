"""Conditional Monte Carlo: work out part of the mean exactly, and simulate the rest."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import jaxvr
from jaxvr import dist, finance

N = 200_000


def two_strikes(key):
    """A call struck at 95 if S is at most 100 at half time, and otherwise at 110."""
    strike = lambda halfway: jnp.where(halfway <= 100, 95.0, 110.0)

    def payoff(z):
        halfway, final = finance.gbm_path(z, 100, 0.05, 0.2, 1.0)
        return jnp.exp(-0.05) * jnp.maximum(final - strike(halfway), 0)

    def given_halfway(z):
        (halfway,) = finance.gbm_path(z, 100, 0.05, 0.2, 0.5)
        return jnp.exp(-0.025) * finance.black_scholes(halfway, strike(halfway), 0.05, 0.2, 0.5)

    conditioned = {"f": given_halfway, "inputs": 1}
    methods = {"conditioned": conditioned, "and antithetic": conditioned | {"sampler": jaxvr.Antithetic()}}
    table = jaxvr.compare(key, payoff, 2, N, methods=methods)
    print(f"two strikes: truth 7.660987\n{table}\n")
    return table


def exponential_sum(key):
    """P(U + Z > 4). `integrate_out` removes U by quadrature, so no formula is needed."""
    inputs = {"u": dist.Exponential(1.0), "z": dist.Exponential(0.5)}
    excess = lambda x: x["u"] + x["z"] - 4
    event = lambda x: excess(x) > 0
    given_z = jaxvr.integrate_out(event, inputs, over="u", boundary=excess)
    result = jaxvr.estimate(key, lambda x: {"plain": event(x), "given z": given_z(x)}, inputs, N)
    ratio = (result.stderr["plain"] / result.stderr["given z"]) ** 2
    print(f"exponential sum: {result}\n  truth 0.252355, variance ratio {ratio:.3f} (1.617)\n")
    return result


def credit(key):
    """100 loans share a random chance of default, and each default loses N(3, 1)."""
    limits = jnp.array([45.0, 150.0])

    def given_defaults(u):
        chance = 1 - u[0] ** (1 / 19)  # Beta(1, 19), by inversion
        defaults = dist.Binomial(100, chance).icdf(u[1])
        return jnp.where(defaults > 0, norm.sf(limits, 3 * defaults, jnp.sqrt(defaults)), 0)

    # A loss of 150 needs a chance near ½, which is itself rare, so the shift makes small u[0] common.
    result = jaxvr.estimate(key, given_defaults, dist.Uniform(0, 1, 2), N, proposal=jaxvr.Shift([-2.5, 0.0]))
    print(f"credit: P(loss > 45, 150) = {result}\n  truth [0.056584, 1.025002e-05]")
    return result


def main():
    key = jax.random.key(0)
    return two_strikes(key), exponential_sum(key), credit(key)


if __name__ == "__main__":
    main()
