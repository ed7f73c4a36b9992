"""Models as people bring them: a simulator that takes a key, and NumPy code."""

import statistics
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

import jaxvr
from benchmarks import harness
from benchmarks.peers.timing import race
from benchmarks.rare_events import against_peers
from benchmarks.rare_problems import STANDARD, dependent

CALLS, KEYS = 2**16, 10
RARE_CALLS, RARE_RUNS = 2000, 50


def asian(key):
    def step(carry, _):
        key, own = random.split(carry[0])
        log_price = carry[1] + 0.03 / 50 + 0.2 * random.normal(own) / 50**0.5
        return (key, log_price), jnp.exp(log_price)

    return jnp.exp(-0.05) * jnp.maximum(100 * lax.scan(step, (key, 0.0), length=50)[1].mean() - 100, 0)


def queue(key):
    """The mean wait of 30 customers at one server that is busy 80% of the time."""

    def serve(wait, key):
        service, gap = random.exponential(key, (2,))
        return jnp.maximum(wait + 0.8 * service - gap, 0), wait

    return lax.scan(serve, 0.0, random.split(key, 30))[1].mean()


def count_until_three(key):
    def add(state):
        key, own = random.split(state[0])
        return key, state[1] + random.uniform(own), state[2] + 1

    return lax.while_loop(lambda state: state[1] < 3, add, (key, 0.0, 0))[2]


def nothing_recognised(key):
    return random.randint(key, (), 0, 10)


def asian_in_numpy(z):
    return np.exp(-0.05) * max(100 * np.exp(np.cumsum(0.03 / 50 + 0.2 * z / 50**0.5)).mean() - 100, 0)


def variance_ratio(results) -> str:
    return f"{1 / statistics.fmean(1 / float(result.variance_ratio) for result in results):,.3g}"


def keyed_row(simulate) -> list[str]:
    jitted, plain = (
        jax.jit(simulate),
        jax.jit(lambda key: jax.vmap(simulate)(random.split(key, CALLS)).mean()),
    )
    ours = lambda seed: jaxvr.auto_estimate(random.key(seed), jitted, jaxvr.Key(), CALLS)
    untuned = lambda seed: jaxvr.estimate(random.key(seed), jitted, jaxvr.Key(), CALLS)
    jobs = {"ours": ours, "untuned": untuned, "plain": lambda seed: plain(random.key(seed))}
    own, without_tuning, peer = race(jobs, KEYS).values()
    ratio, taken = variance_ratio(map(ours, range(KEYS))), own.result.diagnostics.draws_taken_over
    return [
        simulate.__name__,
        taken,
        ratio,
        f"{peer.later / own.later:.2g}",
        f"{peer.later / without_tuning.later:.2g}",
        f"{own.first:.1f}",
        f"{peer.first:.1f}",
    ]


def external() -> None:
    ours = lambda seed: jaxvr.auto_estimate(random.key(seed), jaxvr.External(asian_in_numpy), 50, CALLS)
    results = list(map(ours, range(KEYS)))
    points = np.random.default_rng(0).standard_normal((int(results[0].n), 50))
    own, bare = race({"ours": ours, "bare": lambda _: list(map(asian_in_numpy, points))}, 3).values()
    row = [variance_ratio(results), f"{1e6 * (own.later - bare.later) / len(points):.1f}"]
    harness.print_table("The Asian call in NumPy", ["variance ratio", "µs a call beyond the model's"], [row])


def million_draws() -> None:
    before, simulate = harness.peak_megabytes(), lambda key: random.normal(key, (10**6,)).mean()
    seconds, _ = harness.timed(partial(jaxvr.auto_estimate, random.key(0), simulate, jaxvr.Key(), 256))
    print(f"\n256 runs of a million draws: {seconds:.1f} s, {harness.peak_megabytes() - before:.0f} MB more.")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    harness.use_device(options.device, x64=False)
    warnings.simplefilter("ignore", jaxvr.StatusWarning)
    header = [
        "simulator",
        "draws taken over",
        "variance ratio",
        "jit(vmap)'s time over jaxvr's",
        "over estimate's",
        "first call",
        "its",
    ]
    simulators = (asian, queue, count_until_three, nothing_recognised)
    harness.print_table(f"auto_estimate with Key(), {CALLS:,} calls", header, map(keyed_row, simulators))
    million_draws()
    external()
    if not options.no_peers:
        problems = {name: problem for name, problem in (STANDARD | dependent()).items() if name != "wide"}
        against_peers(f"Rare events in NumPy, {RARE_CALLS:,} calls", problems, RARE_CALLS, RARE_RUNS, True)


if __name__ == "__main__":
    main()
