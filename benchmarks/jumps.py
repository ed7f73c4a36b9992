"""Gradients through jumps at equal time, in float32, against hand-written JAX.

The options' peer is central differences with a 1% bump and common draws. That of the coins is REINFORCE, less
the mean. Each is compiled as one program, and timed in its best chunks on as many threads as there are cores.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxvr
from benchmarks import harness
from benchmarks.jump_problems import COINS, OPTIONS, Jumping
from benchmarks.peers.timing import Timing, race

DRAWS, REPEATS, CHUNKS = 2**17, 3, (256, 4096)
THREADS = os.cpu_count() or 1


def differences(problem: Jumping) -> Callable[[Array, int], Array]:
    def draws(key: Array, count: int) -> Array:
        z, theta = jax.random.normal(key, (count, *np.atleast_1d(problem.inputs))), jnp.array(problem.args)
        at = lambda theta: jax.vmap(lambda point: problem.f(point, *theta))(z)
        bumps = enumerate(jnp.diag(0.01 * theta))
        return jnp.stack([(at(theta + bump) - at(theta - bump)) / (2 * bump[i]) for i, bump in bumps], 1)

    return draws


def reinforce(key: Array, count: int) -> Array:
    (p,) = COINS.args
    x = jax.random.bernoulli(key, p, (count, len(p)))
    return (jax.vmap(COINS.f, (0, None))(x, p) - COINS.price)[:, None] * (x - p) / (p * (1 - p))


def by_hand(draws: Callable[[Array, int], Array], chunk: int) -> Callable[[int], Array]:
    """From a seed to the variance of each derivative's mean."""

    @jax.jit
    def moments(key: Array) -> Array:
        one = lambda key: jnp.stack([(terms := draws(key, chunk)).mean(0), (terms**2).mean(0)])
        return jax.lax.map(one, jax.random.split(key, DRAWS // chunk // THREADS)).mean(0)

    def run(seed: int) -> Array:
        with ThreadPoolExecutor(THREADS) as pool:
            keys = jax.random.split(jax.random.key(seed), THREADS)
            mean, square = np.mean(list(pool.map(lambda key: np.asarray(moments(key)), keys)), axis=0)
        return (square - mean**2) / DRAWS

    return run


def rows(name: str, problem: Jumping, draws: Callable[[Array, int], Array]) -> list[list[Any]]:
    f = jax.jit(problem.f)

    def ours(seed: int) -> Array:
        result = jaxvr.sensitivities(jax.random.key(seed), f, problem.inputs, DRAWS, args=problem.args)
        return np.hstack(result.gradient.stderr) ** 2

    timings = race({"jaxvr": ours} | {str(chunk): by_hand(draws, chunk) for chunk in CHUNKS}, REPEATS)
    own: Timing = timings.pop("jaxvr")
    peer = min(timings.values(), key=lambda timing: timing.later)
    at_equal_draws = peer.result / own.result
    if len(problem.greeks) == 1:
        at_equal_draws = [at_equal_draws.min()]
    slowness, first = own.later / peer.later, f"{own.first:.1f} s and {peer.first:.1f} s"
    return [
        [f"{name}, {greek}", f"{ratio / slowness:.2g}", f"{ratio:.3g}", f"{slowness:.1f}", first]
        for greek, ratio in zip(problem.greeks, at_equal_draws, strict=True)
    ]


def main() -> None:
    harness.use_device(harness.parser(__doc__).parse_args().device, x64=False)
    cases = [(name, problem, differences(problem)) for name, problem in OPTIONS.items()]
    harness.print_table(
        "The peer's variance over that of sensitivities",
        ["derivative", "at equal time", "at equal draws", "time of a draw ÷ the peer's", "first calls"],
        (row for case in (*cases, ("coins", COINS, reinforce)) for row in rows(*case)),
    )


if __name__ == "__main__":
    main()
