"""Two servers in series overflow a shared buffer before they next fall idle, by splitting."""

import jax
import jax.numpy as jnp

import jaxvr

TRUTHS = {10: 9.98510e-6, 25: 4.04300e-15}  # by a linear solve, for each size of the buffer


def next_event(key, queues, arrival):
    """An arrival, or a service at one of the two servers. An idle server's turn changes nothing."""
    first, second = queues
    u = jax.random.uniform(key)
    arrives, is_second = u < arrival, u >= (1 + arrival) / 2
    moves, leaves = ~arrives & ~is_second & (first > 0), is_second & (second > 0)
    return jnp.stack([first + arrives - moves, second + moves - leaves])


def main():
    results = {}
    for size, truth in TRUTHS.items():
        results[size] = result = jaxvr.first_passage(
            jax.random.key(size),
            next_event,
            jnp.array([1, 0]),
            jnp.sum,
            threshold=size - 1,
            steps=10**6,
            stop=lambda queues: queues.sum() == 0,
            args=(0.1,),
            rtol=0.1,
        )
        print(f"buffer {size}: {result}  truth {truth:.3e}  steps {result.n:,}")
    return results


if __name__ == "__main__":
    main()
