"""A Bermudan put: learn when to exercise by regression (Longstaff and Schwartz), then price that rule.

The rule is priced on fresh draws, so the estimate is unbiased for the rule's value. No rule beats the best
one, so that is a lower bound on the price. The interval does not include the gap.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvr

TRUTH = 4.47781
SPOT, STRIKE, RATE, VOL, DATES = 36.0, 40.0, 0.06, 0.2, 50
DISCOUNTS = np.exp(-RATE * np.arange(1, DATES + 1) / DATES)
DEGREE = 4


def prices_and_payoffs(z, xp):
    prices = SPOT * xp.exp(xp.cumsum((RATE - VOL**2 / 2) / DATES + VOL * z / DATES**0.5, axis=-1))
    return prices, DISCOUNTS * xp.maximum(STRIKE - prices, 0)


def learnt_rule(paths):
    """For each date, a polynomial in the moneyness for the value of waiting. At the last it is zero."""
    prices, payoffs = prices_and_payoffs(np.random.default_rng(0).normal(size=(paths, DATES)), np)
    rule, paid = np.zeros((DATES, DEGREE + 1)), payoffs[:, -1]
    for date in reversed(range(DATES - 1)):
        moneyness, payoff = prices[:, date] / STRIKE - 1, payoffs[:, date]
        rule[date] = np.polyfit(moneyness[payoff > 0], paid[payoff > 0], DEGREE)
        paid = np.where((payoff > 0) & (payoff > np.polyval(rule[date], moneyness)), payoff, paid)
    return rule


def put(z, rule):
    prices, payoffs = prices_and_payoffs(z, jnp)
    stops = (payoffs > 0) & (payoffs > jax.vmap(jnp.polyval)(rule, prices / STRIKE - 1))
    return jnp.where(stops & (jnp.cumsum(stops) == 1), payoffs, 0).sum()


def main():
    result = jaxvr.auto_estimate(jax.random.key(0), put, DATES, args=(learnt_rule(100_000),), atol=0.003)
    print(f"the rule's value {result}, variance ratio {result.variance_ratio:.0f}  the best rule's {TRUTH}")
    return result


if __name__ == "__main__":
    main()
