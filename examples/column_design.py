"""Sizing a short column for a target probability of failure, by optax. After Kuschel and Rackwitz."""

import jax
import jax.numpy as jnp
import optax

import jaxvr
from jaxvr import dist

HEIGHT, TARGET = 25.0, 1e-3


def overload(x, width):
    capacity = width * HEIGHT * x["yield"]
    return 4 * x["moment"] / (capacity * HEIGHT) + (x["force"] / capacity) ** 2


def main():
    marginals = {
        "force": dist.Normal(500, 100),
        "moment": dist.Normal(2000, 400),
        "yield": dist.LogNormal.from_moments(5, 0.5),
    }
    inputs = dist.GaussianCopula(marginals, [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], kind="pearson")
    failure = lambda key, width: jaxvr.probability(key, overload, inputs, 8000, threshold=1.0, args=(width,))

    @jax.jit
    @jax.grad
    def slope(width, key):
        return jnp.log(failure(key, width).value / TARGET) ** 2 / 2

    width, optimizer = jnp.array(8.668), optax.sgd(optax.linear_schedule(0.2, 0.02, 20))
    state, (last, *keys) = optimizer.init(width), jax.random.split(jax.random.key(0), 21)
    for key in keys:
        update, state = optimizer.update(slope(width, key), state)
        width = optax.apply_updates(width, update)
    result = failure(last, width)
    print(f"A width of {width:.3f} fails with probability {result}; the target is {TARGET}")
    return result


if __name__ == "__main__":
    main()
