"""What 40 sensitivities of the basket cost beside its value, and what a second device gains."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import jax
from jax import Array

import jaxvr
from benchmarks import harness
from benchmarks.peers.timing import race
from benchmarks.problems import BASKET_WITH_ARGS as BASKET
from benchmarks.problems import PROBLEMS


def value(n: int, key: Array, args: tuple[Array, ...]) -> Array:
    return jaxvr.estimate(key, BASKET.f, BASKET.inputs, n, args=args).value


def by_sensitivities(n: int, key: Array, args: tuple[Array, ...]) -> tuple[Any, Any]:
    result = jaxvr.sensitivities(key, BASKET.f, BASKET.inputs, n, args=args)
    return result.value, result.gradient


def by_reverse_mode(n: int) -> Any:
    return jax.jit(jax.value_and_grad(partial(value, n), argnums=1))


def gradient_cost(n: int, repeats: int) -> None:
    def seeded(run: Callable[..., Any]) -> Callable[[int], Any]:
        return lambda seed: run(jax.random.key(seed), BASKET.args)

    alone = {"value alone": partial(value, n), "value alone, under jit": jax.jit(partial(value, n))}
    with_gradient = {
        "jaxvr.sensitivities, with standard errors": partial(by_sensitivities, n),
        "jax.value_and_grad, under jit": by_reverse_mode(n),
    }
    timings = race({name: seeded(run) for name, run in (alone | with_gradient).items()}, repeats)
    fastest = min(timings[name].later for name in alone)
    rows = [
        [name, f"{first:.2f}", f"{later:.3f}", f"{later / fastest:.2f}"]
        for name, (first, later, _) in timings.items()
    ]
    title = f"The basket's value and {sum(map(len, BASKET.args))} sensitivities, {n:,} draws in float64"
    harness.print_table(title, ["code", "first call, s", "later, s", "÷ the faster value alone"], rows)


def gradient_memory(counts: tuple[int, int]) -> None:
    programs = [by_reverse_mode(n).lower(jax.random.key(0), BASKET.args).compile() for n in counts]
    sizes = [program.memory_analysis().temp_size_in_bytes for program in programs]
    rows = [
        [f"{n:,}", f"{size / 1e6:.2f}", f"{size / sizes[0]:.2f}"]
        for n, size in zip(counts, sizes, strict=True)
    ]
    harness.print_table("Temporary memory of compiled reverse mode", ["draws", "MB", "÷ first row"], rows)


def start_worker(platform: str, count: int) -> None:
    """Only a fresh process can set the number of CPU devices."""
    jax.config.update("jax_num_cpu_devices", count)
    harness.use_device(platform)


def asian_on_devices(platform: str, count: int, n: int, seed: int) -> float:
    problem = PROBLEMS["asian-100"]
    mesh = jax.sharding.Mesh(jax.devices(platform)[:count], "draws") if count > 1 else None
    result = jaxvr.estimate(jax.random.key(seed), problem.f, problem.inputs, n, args=problem.args, mesh=mesh)
    return float(result.value)


@contextmanager
def pinned(count: int) -> Iterator[None]:
    """Processes started inside inherit `count` cores, so they are pinned before they import JAX."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def device_scaling(platform: str, n: int, repeats: int) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    if cores < 2 or (platform != "cpu" and len(jax.devices(platform)) < 2):
        print("\nTwo devices against one: skipped, since it needs two devices and two cores to pin them to.")
        return
    with ExitStack() as stack:
        workers = {}
        for count in (1, 2):
            worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            workers[count] = stack.enter_context(worker)
            with pinned(count):
                worker.submit(start_worker, platform, count).result()

        def run(count: int, seed: int) -> float:
            return workers[count].submit(asian_on_devices, platform, count, n, seed).result()

        timings = race({str(count): partial(run, count) for count in workers}, repeats)
    rows = [
        [count, f"{later:.3f}", f"{timings['1'].later / later:.2f}", f"{mean:.12f}"]
        for count, (_, later, mean) in timings.items()
    ]
    title = f"The Asian call, {n:,} draws in float64, with as many cores as devices"
    harness.print_table(title, ["devices", "seconds", "speed-up", "value"], rows)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    options = parser.parse_args()
    harness.use_device(options.device)
    n, repeats = (2**15, 1) if options.quick else (2**21, 15)
    gradient_cost(n, repeats)
    gradient_memory((n, 100 * n))
    device_scaling(options.device, n, repeats)


if __name__ == "__main__":
    main()
