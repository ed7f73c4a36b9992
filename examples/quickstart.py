"""Tune an importance shift for P(Z > 3.75), estimate with it, and check the error bar on 1,000 keys."""

import jax

import jaxvr

TRUTH = 8.841729e-5
N = 100_000


def tail(z):
    return z[0] > 3.75


def main():
    pilot_key, key, study_key = jax.random.split(jax.random.key(0), 3)
    fit = jaxvr.optimize_is_shift(pilot_key, tail, 1)
    plain = jaxvr.estimate(key, tail, 1, N)
    tuned = jaxvr.estimate(key, tail, 1, N, proposal=fit.proposal)
    print(f"truth    {TRUTH:.4e}")
    print(f"plain    {plain}")
    print(f"shifted  {tuned}  shift {fit.shift[0]:.2f}, variance ratio {tuned.variance_ratio:,.0f}")

    run = lambda key: jaxvr.estimate(key, tail, 1, N, proposal=fit.proposal)
    study = jaxvr.replicate(study_key, run, 1000, truth=TRUTH)
    print(f"\n{study}")
    return fit, plain, tuned, study


if __name__ == "__main__":
    main()
