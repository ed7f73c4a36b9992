"""The log evidence of a NumPyro model, as it is written: the eight schools, with a half-Cauchy prior."""

import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as nd
from numpyro import handlers

import jaxvr

TRUTH = -31.311347
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(errors, effects):
    mean = numpyro.sample("mean", nd.Normal(0, 5))
    spread = numpyro.sample("spread", nd.HalfCauchy(5))
    with numpyro.plate("schools", len(errors)):
        own = numpyro.sample("own", nd.Normal(0, 1))
        numpyro.sample("effects", nd.Normal(mean + spread * own, errors), obs=effects)


def log_likelihood(model, key, *data):
    """Of the data, at one draw from the prior. The evidence is the mean of its exponential."""
    sites = handlers.trace(handlers.seed(model, key)).get_trace(*data).values()
    observed = [site for site in sites if site["type"] == "sample" and site["is_observed"]]
    scale = lambda site: 1 if site["scale"] is None else site["scale"]
    return sum((scale(site) * site["fn"].log_prob(site["value"])).sum() for site in observed)


def main():
    f, data = functools.partial(log_likelihood, schools), (ERRORS, EFFECTS)
    result = jaxvr.auto_estimate(jax.random.key(0), f, jaxvr.Key(), 2**15, args=data, log=True)
    print(f"log evidence {result}  truth {TRUTH}")
    return result


if __name__ == "__main__":
    main()
