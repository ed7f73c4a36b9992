"""Studies under `jit(vmap(...))` that tune for each key, beside the same by hand, in float32.

Each contestant runs in a fresh process. A study returns an error for each key, and jaxvr's also its status.
"""

import argparse
import json
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxvr
from benchmarks import by_hand, harness
from benchmarks.problems import asian

KEYS = 128
DRAWS = 10_000


class Outcome(NamedTuple):
    value: Array
    error: Array  # relative
    ok: Any = True


def beyond(z: Array, level: Array) -> Array:
    return z.sum() / z.size**0.5 > level


def call(z: Array, strike: Array) -> Array:
    return jnp.maximum(100 * jnp.exp(0.3 * z[0]) - strike, 0)


def tuned(f: Callable[..., Array], dim: int, is_ours: bool, key: Array, arg: Any) -> Outcome:
    if is_ours:
        fit = jaxvr.optimize_is_shift(key, f, dim, args=(arg,))
        result = jaxvr.estimate(key, f, dim, DRAWS, args=(arg,), proposal=fit.proposal)
        return Outcome(result.value, result.stderr / result.value, result.ok)

    def model(z: Array) -> Array:
        return f(z, arg)

    pilot_key, key = jax.random.split(key)
    value, stderr = by_hand.shifted_mean(key, model, by_hand.tuned_shift(pilot_key, model, dim), DRAWS)
    return Outcome(value, stderr / value)


def shift_study(f: Callable[..., Array], dim: int, arg: Any, is_ours: bool, keys: Array) -> Outcome:
    """Run a study, with a second `vmap` if `arg` is a grid."""
    study = jax.vmap(partial(tuned, f, dim, is_ours), (0, None))
    return (jax.vmap(study, (None, 0)) if np.ndim(arg) else study)(keys, arg)


def entropy_study(is_ours: bool, keys: Array) -> Outcome:
    """Weight normals to a mean of 0.2, under which exp(Σx / 3) has the mean exp(0.2 + 1/6)."""

    def one(key: Array) -> Outcome:
        x = jax.random.normal(key, (DRAWS, 3))
        if is_ours:
            fit = jaxvr.max_entropy_weights(x, 0.2)
            weights = fit.weights
            ok = fit.ok
        else:
            weights = by_hand.entropy_weights(x, jnp.full(3, 0.2))
            ok = jnp.array(True)
        value = weights @ jnp.exp(x.sum(axis=1) / 3)
        return Outcome(value, value / np.exp(0.2 + 1 / 6) - 1, ok)

    return jax.vmap(one)(keys)


def descent(draws: int, is_ours: bool, keys: Array) -> Outcome:
    """Take a step of Adam for each key on an indicator's log variance. The error is the last shift's."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, len(keys)))
    event = partial(beyond, level=3.0)

    def log_variance(shift: Array, key: Array) -> Array:
        if is_ours:
            return jnp.log(jaxvr.estimate(key, event, 1, draws, proposal=jaxvr.Shift(shift)).stderr ** 2)
        return by_hand.log_variance(key, event, shift, draws)

    def step(state: Any, key: Array) -> tuple[Any, None]:
        shift, optimizer_state = state
        update, optimizer_state = optimizer.update(jax.grad(log_variance)(shift, key), optimizer_state)
        return (shift + update, optimizer_state), None

    (shift, _), _ = jax.lax.scan(step, (jnp.ones(1), optimizer.init(jnp.ones(1))), keys)
    second_moment = jnp.exp(shift**2) * jax.scipy.stats.norm.sf(3 + shift)
    return Outcome(shift, jnp.sqrt(second_moment / jax.scipy.stats.norm.sf(3.0) ** 2 - 1))


STUDIES: dict[str, Callable[[bool, Array], Outcome]] = {
    "Indicator, 1 input": partial(shift_study, beyond, 1, 3.75),
    "Indicator, 16 inputs": partial(shift_study, beyond, 16, 4.0),
    "Indicator, 100 inputs": partial(shift_study, beyond, 100, 6.0),
    "Call, 1 input": partial(shift_study, call, 1, 250.0),
    "Asian call, 16 inputs": partial(shift_study, asian, 16, 140.0),
    "Asian call, 100 inputs": partial(shift_study, asian, 100, 150.0),
    "Indicator, 1 input, 4 levels": partial(shift_study, beyond, 1, np.array([2.0, 3.0, 4.0, 5.0])),
    "Asian call, 16 inputs, 4 strikes": partial(
        shift_study, asian, 16, np.array([100.0, 120.0, 140.0, 160.0])
    ),
    "Entropy weights, 3 columns": entropy_study,
    "Adam on the variance, 10⁴ draws a step": partial(descent, 10**4),
    "Adam on the variance, 10⁵ draws a step": partial(descent, 10**5),
}


def measured(name: str, is_ours: bool, device: str) -> dict[str, float]:
    harness.use_device(device, x64=False)
    keys = jax.block_until_ready(jax.random.split(jax.random.key(0), KEYS))
    run = partial(jax.jit(partial(STUDIES[name], is_ours)), keys)
    first, outcome = harness.timed(run)
    return {
        "first": first,
        "warm": statistics.median(harness.timed(run)[0] for _ in range(3)),
        "error": float(np.sqrt(np.mean(np.square(outcome.error)))),
        "ok": float(np.mean(outcome.ok)),
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=[""], help="studies whose names start with these")
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(json.dumps(measured(options.job[0], options.job[1] == "jaxvr", options.device)))
        return

    def launched(name: str, contestant: str) -> dict[str, float]:
        arguments = ("--device", options.device, "--job", name, contestant)
        return json.loads(harness.in_fresh_process(__spec__.name, *arguments)[1])

    def row(name: str) -> list[str]:
        pairs = [(launched(name, "jaxvr"), launched(name, "peer")) for _ in range(options.repeats)]
        cells = [name]
        for figure in ("first", "warm"):
            seconds = statistics.median(ours[figure] for ours, _ in pairs)
            ratio = statistics.median(ours[figure] / peer[figure] for ours, peer in pairs)
            cells += [f"{seconds:.2g}", f"{ratio:.2f}"]
        ours, peer = pairs[0]
        return [*cells, f"{ours['error'] / peer['error']:.3f}", f"{ours['ok']:.0%}"]

    harness.print_table(
        f"{KEYS} keys, with jax {jax.__version__}. Ratios are jaxvr's over the peer's",
        ["study", "first call, s", "ratio", "warm, s", "ratio", "error's ratio", "ok"],
        (row(name) for name in STUDIES if name.startswith(tuple(options.only))),
    )


if __name__ == "__main__":
    main()
