"""Gradient descent through discrete draws, where the pathwise gradient is zero and never moves."""

import jax
import jax.numpy as jnp
import optax

import jaxvr

STEPS = 300


def loss(key, logit):
    """Four customers each come with the same chance, and the aim is that exactly one does."""
    arrivals = jax.random.bernoulli(key, jax.nn.sigmoid(logit), (4,)).sum()
    return (arrivals - 1) ** 2


def best_chance(pathwise):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))

    def mean_loss(logit, key):
        options = {"sampler": jaxvr.Sobol(scrambles=1), "pathwise": pathwise}
        return jaxvr.estimate(key, loss, jaxvr.Key(), 256, args=(logit,), **options).value

    def step(state, key):
        logit, moments = state
        update, moments = optimizer.update(jax.grad(mean_loss)(logit, key), moments)
        return (logit + update, moments), None

    start, keys = jnp.zeros(()), jax.random.split(jax.random.key(0), STEPS)
    return jax.nn.sigmoid(jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][0])


def main():
    # The mean loss is 4p(1 − p) + (4p − 1)², which is least at p = 1/6.
    chances = {"with the boundary term": best_chance(False), "pathwise": best_chance(True)}
    for name, chance in chances.items():
        print(f"From 0.5, {name}: {chance:.3f}")
    return chances


if __name__ == "__main__":
    main()
