"""Many keys and many outputs in float32, against the plainest fast JAX that gives a mean and its error."""

import argparse
import json
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxvr
from benchmarks import harness
from benchmarks.peers.timing import race
from benchmarks.problems import DISCOUNT, prices

THRESHOLD, SHIFT = 3.75, 3.877
DATES, DRAWS = 10, 2**16
CHUNKS = (64, 256, 1024, 4096)  # that the peer may choose from
Job = Callable[[Array], Any]


def tail(z: Array) -> Array:
    return z[0] > THRESHOLD


def over_keys(one: Job, keys: int, batch: int | None = None) -> Job:
    batched = jax.vmap(one) if batch is None else partial(lax.map, one, batch_size=batch)
    run = jax.jit(batched)
    split = jax.jit(lambda key: jax.random.split(key, keys))
    return lambda key: run(split(key))


def our_study(keys: int, n: int) -> Job:
    """It returns whole results, with their intervals and statuses."""
    return over_keys(lambda key: jaxvr.estimate(key, tail, 1, n, proposal=jaxvr.Shift([SHIFT])), keys)


def plain_studies(keys: int, n: int) -> list[Job]:
    """One `vmap`, and a loop over batches of keys that fit the cache."""

    def one(key: Array) -> tuple[Array, Array]:
        z = jax.random.normal(key, (n,)) + SHIFT
        y = (z > THRESHOLD) * jnp.exp(SHIFT**2 / 2 - SHIFT * z)
        return y.mean(), y.std(ddof=1) / n**0.5

    return [over_keys(one, keys), over_keys(one, keys, max(10**5 // n, 2))]


def shift_study(keys: int) -> Job:
    return over_keys(lambda key: jaxvr.optimize_is_shift(key, tail, 1), keys)


def surface(outputs: int) -> Job:
    strikes = np.linspace(80, 120, outputs // DATES, dtype=np.float32)
    return jax.jit(lambda z: DISCOUNT * jnp.maximum(prices(z)[:, None] - strikes, 0))


def our_surface(outputs: int, estimator: Callable[..., Any] = jaxvr.estimate) -> Job:
    f = surface(outputs)
    return lambda key: estimator(key, f, DATES, DRAWS)


def value_and_error(job: Job) -> Job:
    """An estimator's job, with a result like a peer's."""
    return lambda key: ((result := job(key)).value, result.stderr)


def plain_surfaces(outputs: int) -> list[Job]:
    def run(chunk: int, key: Array) -> tuple[Array, Array]:
        def add(sums: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
            y = jax.vmap(surface(outputs))(jax.random.normal(key, (chunk, DATES)))
            return (sums[0] + y.sum(axis=0), sums[1] + (y * y).sum(axis=0)), None

        zeros = jnp.zeros((DATES, outputs // DATES))
        total, squares = lax.scan(add, (zeros, zeros), jax.random.split(key, DRAWS // chunk))[0]
        return total / DRAWS, jnp.sqrt((squares - total**2 / DRAWS) / (DRAWS - 1) / DRAWS)

    return [jax.jit(partial(run, chunk)) for chunk in CHUNKS]


def contests() -> Iterator[tuple[str, Job, list[Job]]]:
    for keys, n in ((20_000, 1000), (1000, 100_000)):
        yield f"{keys:,} keys × {n:,} draws", our_study(keys, n), plain_studies(keys, n)
    for outputs in (2000, 100):
        yield f"{outputs:,} outputs", our_surface(outputs), plain_surfaces(outputs)
    tuned = our_surface(2000, jaxvr.auto_estimate)
    yield "2,000 outputs, auto_estimate", tuned, plain_surfaces(2000)
    yield "2,000 outputs, auto_estimate against estimate", tuned, [value_and_error(our_surface(2000))]


def speeds(repeats: int) -> Iterator[list[str]]:
    keys = [jax.random.key(seed) for seed in range(repeats + 1)]
    for name, ours, peers in contests():
        jobs = {str(place): lambda seed, job=job: job(keys[seed]) for place, job in enumerate([ours, *peers])}
        own, *others = race(jobs, repeats).values()
        best = min(others, key=lambda timing: timing.later)
        gain = np.nanmedian((np.asarray(best.result[1]) / np.asarray(own.result.stderr)) ** 2)
        figures = (own.later, best.later, best.later / own.later, gain, own.first, best.first)
        yield [name, *(f"{figure:.3g}" for figure in figures)]


GROWING: dict[str, tuple[Callable[[int], Job], int]] = {
    "keys of 1,000 draws": (partial(our_study, n=1000), 20_000),
    "outputs": (our_surface, 2000),
    "outputs, auto_estimate": (partial(our_surface, estimator=jaxvr.auto_estimate), 2000),
    "keys of optimize_is_shift": (shift_study, 1000),
}


def measure_alone(name: str, size: int) -> list[float]:
    """The first call's seconds, a later one's, and the peak megabytes beyond those of starting JAX."""
    job, key = GROWING[name][0](size), jax.block_until_ready(jax.random.key(0))
    before = harness.peak_megabytes()
    first, *later = (harness.timed(partial(job, key))[0] for _ in range(4))
    return [first, min(later), harness.peak_megabytes() - before]


def growth(device: str) -> Iterator[list[str]]:
    launch = partial(harness.in_fresh_process, __spec__.name, "--device", device, "--job")
    for name, (_, size) in GROWING.items():
        sizes = (size // 10, size) if "shift" in name else (size, 10 * size)
        small, large = (json.loads(launch(json.dumps([name, size]))[1]) for size in sizes)
        cells = (f"{a:.3g} to {b:.3g} ({b / a:.1f}×)" for a, b in zip(small, large, strict=True))
        yield [f"{sizes[0]:,} to {sizes[1]:,} {name}", *cells]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    harness.use_device(options.device, x64=False)
    warnings.simplefilter("ignore", jaxvr.StatusWarning)  # the nearest dates' far strikes are seldom hit
    if options.job:
        print(json.dumps(measure_alone(*options.job)))
        return
    header = [
        "work",
        "seconds",
        "the peer's",
        "its time ÷ ours",
        "its variance ÷ ours",
        "first call",
        "its first",
    ]
    harness.print_table("Against the fastest of several plain programs", header, speeds(options.repeats))
    header = ["work", "first call, s", "later, s", "added memory, MB"]
    harness.print_table("At ten times the size, in fresh processes", header, growth(options.device))


if __name__ == "__main__":
    main()
