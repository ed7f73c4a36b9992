"""Expected shortfall, the bootstrap and kernel densities: against SciPy, in memory, and as samples grow."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import harness
from benchmarks.peers.timing import race
from jaxvr import bootstrap, expected_shortfall, kde

SAMPLES, POINTS, RESAMPLES, P = 100_000, 10_000, 1000, 0.95


def losses(n):
    return np.random.default_rng(0).lognormal(sigma=0.5, size=n)


def pairs(n, seed=0):
    return np.random.default_rng(seed).normal(size=(n, 2)) @ np.array([[1, 0], [0.3, 1]])


def shortfall_job(n):
    key, data = jax.random.key(0), losses(n)
    return lambda: expected_shortfall(key, data, P, resamples=RESAMPLES)


def bca_job(n):
    key, data = jax.random.key(0), losses(n)
    return lambda: bootstrap(key, jnp.mean, data, resamples=RESAMPLES, method="bca")


def density_job(n):
    samples, points = pairs(n), pairs(POINTS, seed=1)
    return lambda: kde(samples, points)


JOBS = {"expected shortfall": shortfall_job, "BCa of a mean": bca_job, "Gaussian KDE": density_job}


def scipy_shortfall():
    from scipy import stats

    def statistic(x, axis):
        start = round(P * SAMPLES)
        return np.partition(x, start, axis=axis)[..., start:].mean(axis=axis)

    options = {"n_resamples": RESAMPLES, "method": "percentile", "batch": 10}  # its default batch needs GBs
    data = losses(SAMPLES)
    return lambda: stats.bootstrap((data,), statistic, rng=np.random.default_rng(0), **options)


def scipy_density():
    from scipy import stats

    samples, points = pairs(SAMPLES), pairs(POINTS, seed=1)
    return lambda: stats.gaussian_kde(samples.T)(points.T)


def measure_alone(name, device):
    """Seconds from start to exit, and peak megabytes, of one job in a fresh process."""
    seconds, printed = harness.in_fresh_process(__spec__.name, "--device", device, "--alone", name)
    return f"{seconds:.1f}", printed.strip()


def in_turn(*jobs, repeats=3):
    return race({str(place): lambda _, job=job: job() for place, job in enumerate(jobs)}, repeats).values()


def against_scipy():
    own, peer = in_turn(shortfall_job(SAMPLES), scipy_shortfall())
    ours, theirs = own.result, peer.result.confidence_interval
    agreement = f"[{ours.low:.3f}, {ours.high:.3f}] and [{theirs.low:.3f}, {theirs.high:.3f}]"
    yield comparison("expected shortfall", own.later, peer.later, "5×", agreement)

    own, peer = in_turn(density_job(SAMPLES), scipy_density(), repeats=2)
    difference = np.abs(np.asarray(own.result) / peer.result - 1).max()
    yield comparison("Gaussian KDE", own.later, peer.later, "3×", f"relative difference {difference:.0e}")


def comparison(name, ours, theirs, target, agreement):
    return name, f"{ours:.3f}", f"{theirs:.2f}", f"{theirs / ours:.1f}×", target, agreement


def scaling():
    for name, job in JOBS.items():
        sizes = [SAMPLES // 10, SAMPLES] if job is density_job else [SAMPLES, SAMPLES * 10]
        small, large = (timing.later for timing in in_turn(*map(job, sizes)))
        yield name, f"{sizes[0]:,} to {sizes[1]:,}", f"{small:.3f}", f"{large:.3f}", f"{large / small:.1f}×"


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--alone", choices=JOBS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    harness.use_device(options.device)
    if options.alone:
        harness.timed(JOBS[options.alone](SAMPLES))
        print(f"{harness.peak_megabytes():.0f}")
        return
    harness.print_table(
        f"Against SciPy: {SAMPLES:,} samples, {RESAMPLES:,} resamples or {POINTS:,} points, float64",
        ["job", "jaxvr (s)", "SciPy (s)", "ratio", "target", "agreement"],
        against_scipy(),
    )
    harness.print_table(
        "In a fresh process, with imports and compilation (target: under 500 MB)",
        ["job", "seconds", "peak host memory (MB)"],
        ((name, *measure_alone(name, options.device)) for name in JOBS),
    )
    harness.print_table(
        "Ten times the samples", ["job", "samples", "before (s)", "after (s)", "ratio"], scaling()
    )


if __name__ == "__main__":
    main()
