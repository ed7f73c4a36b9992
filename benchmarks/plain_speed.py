"""Plain Monte Carlo on the Asian call: draws per second, the cost of a call, and peak memory."""

import argparse
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxvr
from benchmarks import harness
from benchmarks.peers.timing import race
from benchmarks.problems import ASIAN, asian, asian_by_helper

MODELS = {"jnp.cumsum": asian, "finance.gbm_path": asian_by_helper}
NUMPY, VMAP, NUMBA = "NumPy in chunks", "jax.random.normal with vmap", "Numba on two threads"
FEW_DRAWS = 256
COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"


def ours(f: Callable[..., Array], n: int, key: Array, strike: float = ASIAN.strike) -> tuple[Array, Array]:
    result = jaxvr.estimate(key, f, ASIAN.dates, n, args=(strike,))
    return result.value, result.stderr


def by_vmap(n: int, key: Array) -> tuple[Array, Array]:
    payoffs = jax.vmap(asian, (0, None))(jax.random.normal(key, (n, ASIAN.dates)), ASIAN.strike)
    return payoffs.mean(), payoffs.std(ddof=1) / n**0.5


def speed(device: str, dtype: type, n: int, repeats: int) -> float:
    """Print the table, and return jaxvr's seconds per draw when called directly."""
    from benchmarks.peers import plain_numba, plain_numpy  # kept out of the processes that measure memory

    harness.use_device(device, x64=dtype is np.float64)
    keys = [jax.random.key(seed) for seed in range(repeats + 1)]

    def seeded(run: Callable[[Array], Any]) -> Callable[[int], Any]:
        return lambda seed: run(keys[seed])

    contenders = {}
    for name, f in MODELS.items():
        contenders[f"jaxvr, {name}"] = seeded(partial(ours, f, n))
        contenders[f"jaxvr, {name}, under jit"] = seeded(jax.jit(partial(ours, f, n)))
    peers = {
        NUMPY: partial(plain_numpy.asian, ASIAN, n, dtype=dtype),
        VMAP: seeded(jax.jit(partial(by_vmap, n))),
        NUMBA: partial(plain_numba.asian, ASIAN, n, dtype=dtype),
    }
    timings = race(contenders | peers, repeats)
    header = [
        "code",
        "million draws/s",
        "ns a step",
        "× NumPy",
        "× vmap",
        "× Numba",
        "first call, s",
        "later, s",
        "value ± standard error",
    ]
    rows = [
        [
            name,
            f"{n / later / 1e6:.2f}",
            f"{later / n / ASIAN.dates * 1e9:.1f}",
            *(f"{timings[peer].later / later:.2f}" for peer in peers),
            f"{first:.2f}",
            f"{later:.3f}",
            f"{value:.3f} ± {stderr:.3f}",
        ]
        for name, (first, later, (value, stderr)) in timings.items()
    ]
    harness.print_table(f"{n:,} draws in {dtype.__name__}", header, rows)
    return timings[next(iter(contenders))].later / n


def overhead(seconds_per_draw: float, repeats: int) -> None:
    keys = [jax.random.key(seed) for seed in range(repeats + 1)]
    jitted = jax.jit(asian)
    calls = {
        "a jitted model": lambda seed: ours(jitted, FEW_DRAWS, keys[seed]),
        "new key": lambda seed: ours(asian, FEW_DRAWS, keys[seed]),
        "new args": lambda seed: ours(asian, FEW_DRAWS, keys[0], ASIAN.strike - seed / repeats),
    }
    for f in (asian, jitted):
        ours(f, FEW_DRAWS, keys[0])
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    rows = [
        [name, f"{timing.later * 1e3:.2f}", f"{(timing.later - FEW_DRAWS * seconds_per_draw) * 1e3:.2f}"]
        for name, timing in race(calls, repeats).items()
    ]
    harness.print_table(f"A later call of {FEW_DRAWS} draws", ["with", "ms", "ms beyond its draws"], rows)
    print(f"\nCompilations during these calls: {events.count(COMPILE_EVENT)}.")


def use_memory(model: str, keys: int, n: int) -> None:
    def run(key: Array) -> Any:
        if model == "asian":
            return ours(asian, n, key)
        return jaxvr.estimate(key, lambda z: z[0] > 3.75, 1, n, proposal=jaxvr.Shift([3.877]))

    key = jax.random.key(0)
    jax.block_until_ready(run(key) if keys == 1 else jax.vmap(run)(jax.random.split(key, keys)))


def memory(device: str, quick: bool) -> None:
    few, many, keys, each = (10**4, 10**5, 10, 10**4) if quick else (10**6, 10**8, 1000, 10**5)
    jobs = [("asian", 1, few), ("asian", 1, many), ("asian", keys, each), ("shifted tail", keys, each)]
    launch = partial(harness.in_fresh_process, "benchmarks.plain_speed", "--device", device, "--job")
    peaks = [float(launch(json.dumps(job))[1]) for job in jobs]
    rows = [
        [model, f"{count:,}", f"{n:,}", f"{peak:.0f}", f"{peak / peaks[0]:.2f}"]
        for (model, count, n), peak in zip(jobs, peaks, strict=True)
    ]
    header = ["model", "keys, under vmap", "draws a key", "peak MB", "÷ first row"]
    harness.print_table("Peak host memory of a fresh process, float64", header, rows)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        harness.use_device(options.device)
        use_memory(*options.job)
        print(harness.peak_megabytes())
        return
    n, repeats = (2**14, 1) if options.quick else (2**19, 7)
    overhead(speed(options.device, np.float64, n, repeats), 30 * repeats)
    speed(options.device, np.float32, n, repeats)
    memory(options.device, options.quick)


if __name__ == "__main__":
    main()
