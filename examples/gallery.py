"""Plots from `jaxvr.plot`. Give a file name to save the picture instead of showing it."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot as plt

import jaxvr
from jaxvr import plot

DATES = np.arange(1, 5) / 4
SIZES = (2**16, 2**18, 2**20)
PANELS = [
    ["convergence", "comparison", "descent", "control"],
    ["weights", "density", "density in two dimensions", "regression"],
]


def path_of(z):
    return jaxvr.finance.gbm_path(z, 100, 0.05, 0.2, DATES)


def asian(z, strike=100.0):
    return jnp.exp(-0.05) * jnp.maximum(path_of(z).mean(-1) - strike, 0)


def main():
    key = jax.random.key(0)
    figure, axes = plt.subplot_mosaic(PANELS, figsize=(15, 6.6), layout="constrained")

    excess = lambda z, strike: path_of(z).mean() - strike
    fit = jaxvr.optimize_is_shift(key, asian, 4, args=(250.0,), score=excess)
    plot.descent(fit, ax=axes["descent"])

    samplers = {"antithetic": jaxvr.Antithetic(), "sobol": jaxvr.Sobol()}
    plot.comparison(jaxvr.compare(key, asian, 4, SIZES[-1], methods=samplers), ax=axes["comparison"])
    results = {
        name: [jaxvr.estimate(key, asian, 4, n, sampler=sampler) for n in SIZES]
        for name, sampler in ({"plain": jaxvr.IID()} | samplers).items()
    }
    plot.convergence(results, ax=axes["convergence"])

    z = np.random.default_rng(0).standard_normal((2000, 4))
    paths, payoffs = np.asarray(path_of(z)), asian(z)
    final, forward = paths[:, -1], 100 * np.exp(0.05)
    plot.control(payoffs, final, forward, ax=axes["control"])
    plot.weights(jaxvr.max_entropy_weights(final, forward + 10), final, ax=axes["weights"])
    plot.density(final, ax=axes["density"])
    plot.density(paths[:, 1::2], ax=axes["density in two dimensions"])
    plot.regression(paths[:, 1], payoffs, ax=axes["regression"])
    for title, ax in axes.items():
        ax.set_title(title)
    return figure


if __name__ == "__main__":
    figure = main()
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1], dpi=80)
    else:
        plt.show()
