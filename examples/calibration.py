"""Fit a model's volatility and skew to option prices, by optax through `estimate`.

The model is a displaced diffusion: lognormal at skew 1, and normal as the skew falls to 0. The quotes come
from its closed form, so the right parameters are known.
"""

import jax
import jax.numpy as jnp
import optax

import jaxvr

STRIKES = jnp.array([80.0, 90.0, 100.0, 110.0, 120.0])
TRUTH = {"vol": 0.25, "skew": 0.5}
STEPS = 400


def calls(z, params):
    spread = params["skew"] * params["vol"]
    price = 100 + 100 / params["skew"] * jnp.expm1(spread * z[0] - spread**2 / 2)
    return jnp.maximum(price - STRIKES, 0)


def quotes_at(vol, skew):
    return jaxvr.finance.black_scholes(100 / skew, STRIKES + 100 / skew - 100, 0.0, skew * vol, 1.0)


def main():
    key, quotes = jax.random.key(0), quotes_at(**TRUTH)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))

    def loss(params):
        # One key for every step makes the loss a fixed function of the parameters.
        prices = jaxvr.estimate(key, calls, 1, 16_384, args=(params,), sampler=jaxvr.Sobol())
        return jnp.sum((prices.value - quotes) ** 2), prices

    @jax.jit
    def step(params, state):
        gradient, prices = jax.grad(loss, has_aux=True)(params)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, updates), state, prices

    params = {"vol": jnp.float32(0.15), "skew": jnp.float32(1.0)}
    state = optimizer.init(params)
    for _ in range(STEPS):
        params, state, prices = step(params, state)

    for name, truth in TRUTH.items():
        print(f"{name:<7}{params[name]:.4f}  truth {truth}")
    print(f"prices {prices.check()}\nquotes {quotes}")
    return params, prices


if __name__ == "__main__":
    main()
