"""`auto_estimate` prices an Asian call at two strikes, with no hint about the model."""

import jax
import jax.numpy as jnp

import jaxvr

TRUTHS = {100.0: 5.857494, 140.0: 0.02252271}


def asian(z, strike):
    path = jaxvr.finance.gbm_path(z, 100, 0.05, 0.2, 1.0)
    return jnp.exp(-0.05) * jnp.maximum(path.mean() - strike, 0)


def main():
    results = {}
    for strike, truth in TRUTHS.items():
        result = jaxvr.auto_estimate(jax.random.key(0), asian, 50, args=(strike,), rtol=1e-4)
        plain_calls = result.n * float(result.variance_ratio)
        print(f"strike {strike:g}: {result}  truth {truth}")
        print(f"  {result.n:,} calls; plain Monte Carlo would need {plain_calls:.1e}")
        results[strike] = result
    return results


if __name__ == "__main__":
    main()
