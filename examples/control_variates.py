"""Control variates: on stored samples, inside `estimate`, and together with antithetic pairs."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxvr
from jaxvr import finance

DATES = np.arange(1, 51) / 50
DISCOUNT = np.exp(-0.05)
FORWARDS = 100 * np.exp(0.05 * DATES)


def report(name, result, truth):
    correlation = np.sqrt(result.diagnostics.controls.r_squared)
    print(f"{name:<22} {result}  truth {truth}  ρ {correlation:.4f}  ratio {result.variance_ratio:.1f}")
    return result


def options(key):
    """Stored paths can be tried against one control after another."""
    paths = np.asarray(finance.gbm_path(jax.random.normal(key, (100_000, 50)), 100, 0.05, 0.2, DATES))
    payoff = lambda price: DISCOUNT * np.maximum(price - 100, 0)
    final, average, geometric = paths[:, -1], paths.mean(1), np.exp(np.log(paths).mean(1))
    results = {}

    def run(name, y, x, mean, truth):
        results[name] = report(name, jaxvr.control_variates(y, x, mean), truth)

    run("call, S_T", payoff(final), final, FORWARDS[-1], 10.450584)
    # A call less a put is S_T − K. It is the same control, moved by a constant.
    run("call, parity", payoff(final), final - 100, FORWARDS[-1] - 100, 10.450584)
    controls = {
        "S_T": (final, FORWARDS[-1]),
        "European call": (payoff(final), finance.black_scholes(100, 100, 0.05, 0.2, 1)),
        "mean of S": (average, FORWARDS.mean()),
        "geometric": (payoff(geometric), finance.geometric_asian(100, 100, 0.05, 0.2, DATES)),
    }
    for name, (x, mean) in controls.items():
        run(f"asian, {name}", payoff(average), x, mean, 5.857494)
    columns, means = zip(*controls.values(), strict=True)
    run("asian, all four", payoff(average), np.column_stack(columns), np.array(means), 5.857494)
    return results


def weibull(key):
    """E(W1 + W2)^(5/4) for Weibull variables made by inversion, with U1·U2 as the control."""
    f = lambda u: jnp.sum((-jnp.log(u)) ** (2 / 3)) ** 1.25
    controls = jaxvr.Controls(lambda u: u[0] * u[1], 0.25)
    result = jaxvr.estimate(key, f, jaxvr.dist.Uniform(0, 1, 2), 1_000_000, controls=controls)
    return report("weibull", result, 2.166865)


def linear_control(key):
    """An Asian call, controlled by a call on its own linear part that ends in the money as often."""
    f = lambda z: jnp.maximum(jnp.mean(100 * jnp.exp(jnp.cumsum(0.001 + 0.002**0.5 * z))) - 115, 0)
    slopes = np.arange(50.0, 0, -1)
    spread, cut = np.linalg.norm(slopes), norm.ppf(0.719)
    mean = spread * (norm.pdf(cut) - cut * norm.sf(cut))
    controls = jaxvr.Controls(lambda z: jnp.maximum(z @ slopes - spread * cut, 0), mean)
    methods = {
        "antithetic": jaxvr.Antithetic(),
        "control": controls,
        "both": {"sampler": jaxvr.Antithetic(), "controls": controls},
    }
    table = jaxvr.compare(key, f, 50, 500_000, methods=methods)
    print(f"\nlinear control: truth 4.31220, ratios 1.23, 106 and 112\n{table}")
    return table


def main():
    key = jax.random.key(0)
    return options(key) | {"weibull": weibull(key), "linear control": linear_control(key)}


if __name__ == "__main__":
    main()
