"""Two ways to give a sample its known means: move the points, or weight them."""

import jax
import numpy as np

import jaxvr
from jaxvr import finance

DATES = np.arange(1, 51) / 50
FORWARDS = 100 * np.exp(0.05 * DATES)
CALL, ASIAN = 10.450584, 5.857494
BATCHES, N = 100, 100_000


def payoff(price):
    return np.exp(-0.05) * (price - 100).clip(0)


def main():
    key = jax.random.key(0)
    results = {}

    def report(name, result, truth):
        print(f"{name:<26} {result}  truth {truth}")
        results[name] = result

    call = lambda z: payoff(finance.gbm_path(z, 100, 0.05, 0.2, 1.0)[0])
    report("call, matched normals", jaxvr.estimate(key, call, 1, N, sampler=jaxvr.MomentMatched()), CALL)

    # Matched prices depend on each other, so the error comes from independent batches: the columns.
    paths = np.asarray(finance.gbm_path(jax.random.normal(key, (N, 50)), 100, 0.05, 0.2, DATES))
    final = paths[:, -1]
    batches = final.reshape(-1, BATCHES)
    matched = jaxvr.match_moments(batches, FORWARDS[-1], multiplicative=True)
    report("call, plain", jaxvr.sample_mean(payoff(batches).mean(0)), CALL)
    report("call, matched prices", jaxvr.sample_mean(payoff(matched).mean(0)), CALL)

    weighted = jaxvr.control_variates(payoff(final), final, FORWARDS[-1], method="entropy")
    report("call, entropy weights", weighted, CALL)

    # One set of weights matches E[S_t] at five dates, and then prices anything on these paths.
    prices, forwards, asian = paths[:, 9::10], FORWARDS[9::10], payoff(paths.mean(1))
    report("asian, entropy weights", jaxvr.control_variates(asian, prices, forwards, method="entropy"), ASIAN)
    weights = np.asarray(jaxvr.max_entropy_weights(prices, forwards).weights, float)
    print(f"weighted by hand           {weights @ asian:.3f}")
    print(f"forwards {forwards.round(3)}\nplain    {prices.mean(0, float).round(3)}")
    print(f"weighted {(weights @ prices).round(3)}")
    return results, weights @ prices, weights @ asian


if __name__ == "__main__":
    main()
