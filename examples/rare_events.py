"""Rare failures with several regions, found with no starting point: the four-branch series system."""

import jax
import jax.numpy as jnp

import jaxvr

TRUTH = 2.222795e-3


def overload(x):
    """Positive where any of four modes fails: two curved ones at distance 3, and two flat ones at 3.5."""
    along, across = (x[0] + x[1]) / 2**0.5, x[0] - x[1]
    return jnp.maximum(abs(along) - 3 - 0.1 * across**2, abs(across) - 7 / 2**0.5)


def main():
    search_key, reuse_key = jax.random.split(jax.random.key(0))
    result = jaxvr.probability(search_key, overload, 2)
    print(f"{result}  truth {TRUTH:.4e}  calls {result.n:,}  ratio {result.variance_ratio:.0f}")
    for point, share in zip(result.failure_points, result.shares, strict=True):
        distance = jnp.linalg.norm(point)
        print(f"  {share:4.0%} near ({point[0]:+.2f}, {point[1]:+.2f}), at distance {distance:.2f}")

    # The fitted plan needs no second search.
    refined = jaxvr.estimate(reuse_key, lambda x: overload(x) > 0, 2, 2**20, plan=result.plan)
    print(f"{refined}  truth {TRUTH:.4e}  calls {refined.n:,}")
    return result, refined


if __name__ == "__main__":
    main()
