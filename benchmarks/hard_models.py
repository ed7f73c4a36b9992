"""`auto_estimate` on awkward models: its error against plain Monte Carlo's, and its coverage."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import stats

import jaxvr
from benchmarks import harness
from benchmarks.problems import PROBLEMS

DIM, CALLS = 10, 2**16


class Model(NamedTuple):
    f: Callable[[Array], Array]
    mean: float
    variance: float


def _event(f: Callable[[Array], Array], chance: float) -> Model:
    return Model(f, chance, chance * (1 - chance))


MODELS = {
    "rough": Model(lambda z: jnp.sign(jnp.sin(300 * z)).prod(), 0, 1),
    "oscillating": Model(lambda z: jnp.cos(5 * z.sum()), 0, 0.5),
    "symmetric": Model(lambda z: z[:5] @ z[5:], 0, 5),
    "discontinuous": _event(lambda z: z @ z > 12, stats.chi2.sf(12, DIM)),
    "misleading slope": Model(lambda z: 1e-3 * z[0] + jnp.sign(z[1:4].prod()), 0, 1),
    "two-sided": _event(lambda z: jnp.abs(z[0]) > 2.5, 2 * stats.norm.sf(2.5)),
    "NaN gradient": Model(
        lambda z: jnp.sqrt(z[0] * (z[0] > 0)) ** 2, (2 * math.pi) ** -0.5, 0.5 - 0.5 / math.pi
    ),
    "lognormal": Model(lambda z: jnp.exp(z.sum() / DIM**0.5), math.exp(0.5), math.e * (math.e - 1)),
    "slope and jump": Model(
        lambda z: z[0] + 0.1 * (z[0] > 0.3),
        0.1 * stats.norm.sf(0.3),
        1 + 0.2 * stats.norm.pdf(0.3) + 0.01 * stats.norm.sf(0.3) * stats.norm.cdf(0.3),
    ),
    "six sigma": _event(lambda z: z.sum() > 6 * DIM**0.5, stats.norm.sf(6)),
}


def any_model(z: Array, which: Array) -> Array:
    """One function for all, so that they share a compilation."""
    return lax.switch(which, [lambda z, f=model.f: f(z).astype(z.dtype) for model in MODELS.values()], z)


def study(keys: Array, *arguments: Any, **options: Any) -> np.ndarray:
    """Rows of values, standard errors, lows, highs and oks."""
    results = (jaxvr.auto_estimate(key, *arguments, **options) for key in keys)
    return np.array([(r.value, r.stderr, r.low, r.high, r.ok) for r in results], float).T


def rows(count: int) -> Iterator[list[str]]:
    cases = [
        (name, any_model, DIM, (which,), *model[1:]) for which, (name, model) in enumerate(MODELS.items())
    ]
    for name in ("asian-100", "asian-140"):
        problem = PROBLEMS[name]
        plain = jaxvr.estimate(jax.random.key(0), problem.f, problem.inputs, 10**7, args=problem.args)
        cases.append(
            (name, problem.f, problem.inputs, problem.args, problem.truth, 10**7 * float(plain.stderr) ** 2)
        )
    for seed, (name, f, inputs, args, truth, variance) in enumerate(cases):
        keys = jax.random.split(jax.random.key(seed), (2, count))
        fixed = study(keys[0], f, inputs, CALLS, args=args)
        stopped = study(keys[1], f, inputs, 16 * CALLS, args=args, atol=np.median(fixed[3] - fixed[2]) / 2)
        coverages = [np.mean((low <= truth) & (truth <= high)) for _, _, low, high, _ in (fixed, stopped)]
        flagged = 1 - min(fixed[4].mean(), stopped[4].mean())
        ratio = np.mean((fixed[0] - truth) ** 2) / (variance / CALLS)
        yield [name, f"{ratio:.3g}", *(f"{share:.1%}" for share in (*coverages, flagged))]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--keys", type=int, default=1000)
    options = parser.parse_args()
    harness.use_device(options.device)
    header = ["model", "squared error ÷ plain", "coverage at 2¹⁶ calls", "at a tolerance", "flagged"]
    harness.print_table(f"auto_estimate over {options.keys:,} keys", header, rows(options.keys))


if __name__ == "__main__":
    main()
