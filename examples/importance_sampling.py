"""Normal tails by importance sampling: tuned shifts out to 10σ, and a tuned exponential proposal."""

import jax

import jaxvr

TRUTHS = {3.75: 8.841729e-5, 6.0: 9.865876e-10, 10.0: 7.619853e-24}
N = 100_000


def excess(z, threshold):
    return z[0] - threshold


def tail(z, threshold):
    return excess(z, threshold) > 0


def main():
    key = jax.random.key(0)
    results = {}

    def run(name, threshold, proposal):
        result = results[name] = jaxvr.estimate(key, tail, 1, N, args=(threshold,), proposal=proposal)
        print(f"{name:<14} {result}  truth {TRUTHS[threshold]:.4e}  ratio {result.variance_ratio:.4g}")

    plain = lambda key: jaxvr.estimate(key, tail, 1, 10_000, args=(3.75,))
    results["plain"] = jaxvr.replicate(key, plain)
    missed = (results["plain"].estimates.value == 0).mean()
    print(f"Plain Monte Carlo with 10,000 draws sees no hit {missed:.0%} of the time (41%).")
    run("shift by 2", 3.75, jaxvr.Shift([2.0]))

    # The threshold is one of args, so all three share one compiled tuner.
    shifts = {}
    for threshold in TRUTHS:
        fit = jaxvr.optimize_is_shift(key, tail, 1, args=(threshold,), score=excess)
        shifts[threshold] = fit.shift[0]
        run(f"tuned, {threshold:g}σ", threshold, fit.proposal)
    print("shifts:", *(f"{shift:.3f}" for shift in shifts.values()), "(best 3.877 6.082 10.050)")

    # The tail of a normal is nearly exponential. The model is zero below the offset, so nothing is lost.
    start = jaxvr.Substitute(jaxvr.dist.Exponential(1.0, loc=2.0))
    exponential = jaxvr.optimize_proposal(key, tail, 1, args=(3.75,), proposal=start).proposal
    run("exponential", 3.75, exponential)
    print(f"rate {exponential.dists.rate:.2f}, offset {exponential.dists.loc:.3f}")
    return results, shifts, exponential.dists


if __name__ == "__main__":
    main()
