"""What a first call costs, and a call after an edit to the model, in fresh processes and float64.

The unit B is stock JAX's first call of `jit(vmap(value_and_grad(asian)))` on 512 points, in the same run.
"""

import argparse
import json
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxvr
from benchmarks import harness
from benchmarks.problems import asian

UNIT = "B"
LENGTHS = range(500, 5500, 250)


def asian_at(edit: int) -> Callable[[Array], Array]:
    return lambda z: asian(z, 100.0 + edit)


def four_branch(edit: int) -> Callable[[Array], Array]:
    def score(z: Array) -> Array:
        along = (z[0] + z[1]) / 2**0.5
        across = z[0] - z[1]
        return jnp.maximum(abs(along) - 3 - 0.1 * across**2, abs(across) - (7 + edit) / 2**0.5)

    return score


def unit(key: Array, edit: int) -> Any:
    return jax.jit(jax.vmap(jax.value_and_grad(asian_at(edit))))(np.ones((512, 50)))


def on_groups(tool: Callable[[Array, np.ndarray], Any], key: Array, edit: int) -> Any:
    """A second pass has other lengths."""
    return [tool(key, np.random.default_rng(n).normal(size=(n + edit, 3))) for n in LENGTHS]


CALLS: dict[str, Callable[[Array, int], Any]] = {
    UNIT: unit,
    "auto_estimate, Asian call, rtol 1e-5": lambda key, edit: jaxvr.auto_estimate(
        key, asian_at(edit), 50, rtol=1e-5
    ),
    "estimate, Asian call, 10⁵ draws": lambda key, edit: jaxvr.estimate(key, asian_at(edit), 50, 10**5),
    "optimize_is_shift, normal tail": lambda key, edit: jaxvr.optimize_is_shift(
        key, lambda z: z[0] > 3.75 + edit / 10, 1
    ),
    "probability, two inputs": lambda key, edit: jaxvr.probability(key, four_branch(edit), 2),
    "jit of auto_estimate, Asian call": lambda key, edit: jax.jit(
        lambda key: jaxvr.auto_estimate(key, asian_at(edit), 50, 2**15)
    )(key),
    "jit of probability, two inputs": lambda key, edit: jax.jit(
        lambda key: jaxvr.probability(key, four_branch(edit), 2)
    )(key),
} | {
    f"{name} on {len(LENGTHS)} lengths": partial(on_groups, tool)
    for name, tool in {
        "sample_mean": lambda key, x: jaxvr.sample_mean(x[:, 0]),
        "expected_shortfall": lambda key, x: jaxvr.expected_shortfall(key, x[:, 0], 0.9),
        "control_variates": lambda key, x: jaxvr.control_variates(x.sum(axis=1), x[:, 1:], 0.0),
        "max_entropy_weights": lambda key, x: jaxvr.max_entropy_weights(x, 0.0),
    }.items()
}


def seconds_of(name: str, device: str) -> list[float]:
    """The first call, one after an edit, and that one again."""
    harness.use_device(device)
    key = jax.block_until_ready(jax.random.key(0))
    return [harness.timed(partial(CALLS[name], key, edit))[0] for edit in (0, 1, 1)]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--only", nargs="+", default=[""], help="calls whose names start with these")
    parser.add_argument("--job", choices=CALLS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(json.dumps(seconds_of(options.job, options.device)))
        return
    launch = partial(harness.in_fresh_process, __spec__.name, "--device", options.device, "--job")
    names = [name for name in CALLS if name.startswith((UNIT, *options.only))]
    rounds = [{name: json.loads(launch(name)[1]) for name in names} for _ in range(options.repeats)]

    def median(name: str, call: int) -> float:
        return statistics.median(times[name][call] for times in rounds)

    def cell(seconds: float) -> str:
        return f"{seconds / median(UNIT, 0):.1f} B ({seconds:.2f} s)"

    harness.print_table(
        f"Medians of {options.repeats} fresh processes, with jax {jax.__version__}",
        ["call", "first", "edited", "unchanged, ms"],
        (
            [name, cell(median(name, 0)), cell(median(name, 1)), f"{1e3 * median(name, 2):.1f}"]
            for name in names
        ),
    )


if __name__ == "__main__":
    main()
