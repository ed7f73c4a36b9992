"""Greeks of a call and a digital, by each method and by conditioning."""

import warnings

import jax
import jax.numpy as jnp

import jaxvr

ARGS = (100.0, 0.2)  # spot and volatility
TRUTHS = {
    "call": {"price": 10.450584, "delta": 0.636831, "vega": 37.524035, "gamma": 0.018762},
    "digital": {"price": 0.532325, "delta": 0.018762},
}


def payoffs(price, *_):
    return {"call": jnp.exp(-0.05) * jnp.maximum(price - 100, 0), "digital": jnp.exp(-0.05) * (price > 100)}


def options(z, spot, vol):
    return payoffs(spot * jnp.exp(0.05 - vol**2 / 2 + vol * z[0]))


def conditioned(z, spot, vol):
    """The second half of the year is integrated out in closed form, which smooths the kink and the jump."""
    halfway = spot * jnp.exp((0.05 - vol**2 / 2) / 2 + vol * 0.5**0.5 * z[0])
    call = lambda strike: jnp.exp(-0.025) * jaxvr.finance.black_scholes(halfway, strike, 0.05, vol, 0.5)
    return {"call": call(100.0), "digital": -jax.grad(call)(100.0)}


def law_of_price(spot, vol):
    return jaxvr.dist.LogNormal(jnp.log(spot) + 0.05 - vol**2 / 2, vol)


def report(title, result):
    """Print each Greek beside its truth, and return its value and standard error."""

    def greeks(field, option):
        delta, vega = getattr(result.gradient, field)[option]
        gamma = {"gamma": getattr(result.hessian, field)[option][0][0]} if result.hessian else {}
        return {"price": getattr(result, field)[option], "delta": delta, "vega": vega} | gamma

    print(f"{title}: {jaxvr.Status(int(result.status)).name}")
    found = {}
    for option, truths in TRUTHS.items():
        values, errors = greeks("value", option), greeks("stderr", option)
        for name, truth in truths.items():
            if name in values:
                print(f"  {option:<8}{name:<6}{values[name]:9.5f}  stderr {errors[name]:.5f}  truth {truth}")
                found[option, name] = values[name], errors[name]
    return result, found


def main():
    def run(f, inputs, **keywords):
        return jaxvr.sensitivities(jax.random.key(0), f, inputs, 1_000_000, args=ARGS, **keywords)

    # The digital is flat on each side of its jump, so its pathwise delta is 0 ± 0: wrong, and flagged.
    with warnings.catch_warnings(action="ignore", category=jaxvr.StatusWarning):
        pathwise = run(options, 1, method="pathwise")
    results = {
        "pathwise": pathwise,
        "boundary": run(options, 1),
        "conditioned": run(conditioned, 1, order=2),
        "likelihood ratio": run(payoffs, law_of_price, method="likelihood_ratio", order=2),
    }
    return {title: report(title, result) for title, result in results.items()}


if __name__ == "__main__":
    main()
