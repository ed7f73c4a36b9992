"""What a researcher would write in JAX alone: one output, normal inputs, and no status."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.nn import logsumexp

Model = Callable[[Array], Array]


def tuned_shift(key: Array, f: Model, dim: int, n: int = 4096, stages: int = 10, steps: int = 8) -> Array:
    """Draw wide until something hits, and then descend the second moment of each stage's draws."""
    scales = np.geomspace(1, 8, n).astype(np.float32)
    optimizer = optax.sgd(0.4)

    def stage(state: Any, key: Array) -> tuple[Any, None]:
        shift, pooled_ess, number = state
        is_lost = pooled_ess == 0
        x = shift[:, None] + jnp.where(is_lost, scales, 1) * jax.random.normal(key, (dim, n))
        y = abs(jax.vmap(f, 1)(x).astype(float))
        is_hit = y > 0

        # Wide hits give a direction, and a distance near that of the region's edge.
        direction = x @ (is_hit / scales**2)
        direction /= jnp.maximum(jnp.linalg.norm(direction), 1e-30)
        nearness = jnp.where(is_hit, jnp.maximum(direction @ x, 1) ** -2, 0).sum()
        edge = jnp.nan_to_num(direction * jnp.sqrt(is_hit.sum() / nearness))

        # The second moment is tempered while few draws carry it.
        log_terms = jnp.log(y) + shift @ shift / 2 - shift @ x
        ess = jnp.nan_to_num(jnp.exp(2 * logsumexp(log_terms) - logsumexp(2 * log_terms)))
        power = jnp.clip(ess / (20 + 2 * dim), 0.1, 1)

        def log_second_moment(delta: Array) -> Array:
            return delta @ delta / 2 + logsumexp(power * (log_terms + jnp.log(y) - delta @ x)) / power

        def descend(carry: Any, _: None) -> tuple[Any, None]:
            delta, optimizer_state = carry
            update, optimizer_state = optimizer.update(jax.grad(log_second_moment)(delta), optimizer_state)
            return (optax.apply_updates(delta, update), optimizer_state), None

        (found, _), _ = lax.scan(descend, (shift, optimizer.init(shift)), None, steps)
        total = ess + jnp.where(number >= stages // 2, pooled_ess, 0)  # the later stages are averaged
        moved = jnp.where(ess > 0, shift + ess / total * (found - shift), shift)
        return (jnp.where(is_lost, edge, moved), jnp.where(is_lost, is_hit.any(), total), number + 1), None

    return lax.scan(stage, (jnp.zeros(dim), 0.0, 0), jax.random.split(key, stages))[0][0]


def shifted_mean(key: Array, f: Model, shift: Array, n: int) -> tuple[Array, Array]:
    """Return the estimate and its standard error."""
    x = shift[:, None] + jax.random.normal(key, (len(shift), n))
    terms = jax.vmap(f, 1)(x) * jnp.exp(shift @ shift / 2 - shift @ x)
    return terms.mean(), terms.std() / n**0.5


def log_variance(key: Array, f: Model, shift: Array, n: int) -> Array:
    """Return the log variance of a weighted draw. Its gradient holds the points fixed."""
    held = lax.stop_gradient(shift)
    x = held[:, None] + jax.random.normal(key, (len(shift), n))
    values = jax.vmap(f, 1)(x)
    terms = values * jnp.exp(held @ held / 2 - held @ x)
    return jnp.log(jnp.mean(terms * values * jnp.exp(shift @ shift / 2 - shift @ x)) - terms.mean() ** 2)


def entropy_weights(x: Array, mean: Array, steps: int = 5) -> Array:
    """Return maximum-entropy weights, by a fixed number of whole Newton steps on the dual."""
    centred = x - mean

    def step(_: int, multipliers: Array) -> Array:
        weights = jax.nn.softmax(centred @ multipliers)
        gradient = weights @ centred
        hessian = (centred.T * weights) @ centred - jnp.outer(gradient, gradient)
        return multipliers - jnp.linalg.solve(hessian, gradient)

    return jax.nn.softmax(centred @ lax.fori_loop(0, steps, step, jnp.zeros(x.shape[1])))
