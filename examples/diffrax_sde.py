"""A Diffrax solver as it stands: its key becomes an input. It needs diffrax."""

import math

import diffrax
import jax

import jaxvr

STEPS = 16
# Euler's steps of dX = −X dt + dW / 2 from X = 1 are linear, so their second moment is a sum.
TRUTH = (1 - 1 / STEPS) ** (2 * STEPS) + math.fsum((1 - 1 / STEPS) ** (2 * k) for k in range(STEPS)) / (
    4 * STEPS
)


@jax.jit  # a solver is slow to trace, and jaxvr would trace it on every call
def simulate(key):
    drift = diffrax.ODETerm(lambda t, x, args: -x)
    noise = diffrax.ControlTerm(lambda t, x, args: 0.5, diffrax.UnsafeBrownianPath((), key))
    terms = diffrax.MultiTerm(drift, noise)
    return (
        diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / STEPS, 1.0, adjoint=diffrax.ForwardMode()).ys[0]
        ** 2
    )


def main():
    result = jaxvr.auto_estimate(jax.random.key(0), simulate, jaxvr.Key(), 2**14)
    print(f"{result}  truth {TRUTH:.5f}  ratio {result.variance_ratio:,.0f}")
    print(f"{result.diagnostics.draws_taken_over} draws were taken over")
    return result


if __name__ == "__main__":
    main()
