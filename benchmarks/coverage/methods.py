"""Every way the library makes an interval, as a function of (key, problem, n, tolerance)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import norm

import jaxvr
from benchmarks.coverage import derivatives, problems, tuner
from benchmarks.coverage.families import FORTY, FOUR, NOT_NORMAL, RARE_LOSSES, Family
from benchmarks.coverage.problems import CONTROL_MEAN, DIM, DIRECTION, PROBLEMS, Problem, model
from jaxvr import Controls, dist


class Method(NamedTuple):
    name: str
    run: Callable[[Array, Array, int, Array | None], jaxvr.Estimate]
    sizes: tuple[int, int] = (512, 4096)
    stops: bool = True
    problems: dict[int, Problem] = dict(enumerate(PROBLEMS))  # noqa: RUF012
    is_direct: bool = False  # called from Python for each key, and not under `jit`
    atol: float | None = None  # by default, the half-width that the larger size gave


def _shift(which: Array) -> Array:
    return jnp.array([problem.shift for problem in PROBLEMS])[which] * DIRECTION


def _engine(name: str, inputs: Any = DIM, **options: Any) -> Method:
    def run(key: Array, which: Array, n: int, atol: Array | None) -> jaxvr.Estimate:
        chosen = options | {"proposal": options["proposal"](key, which)} if "proposal" in options else options
        return jaxvr.estimate(key, model, inputs, n, args=(which,), atol=atol, **chosen)

    return Method(name, run)


def _tuned_shift(key: Array, which: Array) -> jaxvr.Shift:
    return jaxvr.optimize_is_shift(key, model, DIM, 256, args=(which,)).proposal


def _tuned_scale(key: Array, which: Array) -> jaxvr.Shift:
    start = jaxvr.Shift(_shift(which))
    return jaxvr.optimize_proposal(key, model, DIM, 256, args=(which,), proposal=start).proposal


def _mean_of(family: Family, estimator: Callable[..., jaxvr.Estimate], **options: Any) -> Callable[..., Any]:
    f = jax.jit(family.model)
    return lambda key, which, n, atol: estimator(
        key, f, family.inputs, n, args=(which,), atol=atol, **options
    )


def _probability(name: str, family: Family) -> Method:
    events = {which: problem for which, problem in enumerate(family.problems) if problem.threshold}
    table = np.array([(problem.threshold or 0.0, problem.truth) for problem in family.problems], np.float32)
    score = jax.jit(family.score)

    def run(key: Array, which: Array, n: int, atol: Array | None) -> jaxvr.Estimate:
        threshold, truth = (table if isinstance(which, int) else jnp.asarray(table))[which]
        rtol = None if atol is None else atol / truth
        return jaxvr.probability(key, score, family.inputs, n, threshold=threshold, args=(which,), rtol=rtol)

    return Method(name, run, (2048, 4096) if family is FOUR else (8192, 16384), True, events)


def _direct(family: Family) -> list[Method]:
    def method(name: str, *arguments: Any) -> Method:
        return Method(f"{name}, direct, {family.name}", *arguments, True, dict(enumerate(family.problems)))

    if family.score is None:
        automatic = method("auto_estimate", _mean_of(family, jaxvr.auto_estimate), (2**14, 2**16))
        return [automatic._replace(is_direct=True, atol=2e-4)]
    methods = [
        method("IID", _mean_of(family, jaxvr.estimate), (512, 4096)),
        method("Sobol", _mean_of(family, jaxvr.estimate, sampler=jaxvr.Sobol()), (512, 4096)),
        method("auto_estimate", _mean_of(family, jaxvr.auto_estimate), (8192, 16384)),
        _probability(f"probability, direct, {family.name}", family),
    ]
    return [method._replace(is_direct=True) for method in methods]


def _of_a_key(key: Array, which: Array) -> Array:
    """Two of the four normals depend on raw bits, which cannot be taken over."""
    first, second, third = jax.random.split(key, 3)
    radius = jnp.sqrt(-2 * jnp.log(((jax.random.bits(second, dtype=np.uint32) >> 9) + 0.5) / 2**23))
    angle = 2 * jnp.pi * jax.random.uniform(third)
    return model(
        jnp.append(jax.random.normal(first, (2,)), radius * jnp.stack([jnp.cos(angle), jnp.sin(angle)])),
        which,
    )


_in_batches = jax.jit(jax.vmap(model, (0, None)))
_OTHER_KINDS = {
    "Key": (jax.jit(_of_a_key), jaxvr.Key()),
    "External": (jaxvr.External(lambda z, which: np.asarray(_in_batches(z, which)), vectorized=True), DIM),
}


def _of_other_kind(name: str) -> Method:
    f, inputs = _OTHER_KINDS[name]
    run = lambda key, which, n, atol: jaxvr.auto_estimate(key, f, inputs, n, args=(which,), atol=atol)
    return Method(f"auto_estimate, direct, {name}", run, (8192, 16384), is_direct=True)


def _transform(name: str, **options: Any) -> Method:
    """The mean over that of a control, times the control's true mean."""
    both = lambda z, which: (model(z, which), problems.control(z, which))

    def run(key: Array, which: Array, n: int, atol: None) -> jaxvr.Estimate:
        chosen = options | {"proposal": options["proposal"](which)} if "proposal" in options else options
        means = jaxvr.estimate(key, both, DIM, n, args=(which,), **chosen)
        return means.transform(lambda means: means[0] / means[1] * CONTROL_MEAN)

    return Method(f"transform, {name}", run, stops=False)


def _of_chains(key: Array, which: Array, n: int, atol: None) -> jaxvr.Estimate:
    """Four chains, whose normals have an autocorrelation of 0.9."""
    step = lambda z, shock: (0.9 * z + (1 - 0.9**2) ** 0.5 * shock,) * 2
    shocks = jax.random.normal(key, (n // 4 + 1, 4, DIM))
    z = jax.lax.scan(step, shocks[0], shocks[1:])[1].swapaxes(0, 1).reshape(n, DIM)
    return jaxvr.sample_mean(jax.vmap(model, (0, None))(z, which), chains=4)


def _stored(key: Array, which: Array, n: int) -> tuple[Array, Array]:
    sample_key, resample_key = jax.random.split(key)
    return resample_key, jax.vmap(model, (0, None))(jax.random.normal(sample_key, (n, DIM)), which)


def _bootstrap(method: str) -> Method:
    def run(key: Array, which: Array, n: int, atol: None) -> jaxvr.Estimate:
        key, samples = _stored(key, which, n)
        return jaxvr.bootstrap(key, jnp.mean, samples, resamples=400, method=method)

    return Method(f"bootstrap, {method}", run, (128, 1024), False)


def _risk(measure: Callable[..., jaxvr.Estimate], truths: tuple[float, float]) -> Method:
    def run(key: Array, which: Array, n: int, atol: None) -> jaxvr.Estimate:
        sample_key, resample_key = jax.random.split(key)
        z = jax.random.normal(sample_key, (n,))
        return measure(resample_key, jnp.where(which == 0, z, jnp.exp(z / 2)), 0.95, resamples=400)

    losses = {which: PROBLEMS[which]._replace(truth=truth) for which, truth in enumerate(truths)}
    return Method(measure.__name__, run, (512, 4096), False, losses)


def _normal_log_density(x: Array, which: Array) -> Array:
    return 7 - x**2 / 2


_ROTATION = np.linalg.qr(np.array([[0.6, 0.6, 0.3, 0.4], [0.0, 1.0, 0.0, 0.0]]).T)[0]
_BOTH = Controls(problems.two_controls, [CONTROL_MEAN, 1.0])
_Z = norm.ppf(0.95)

METHODS = (
    _engine("IID"),
    _engine("Antithetic", sampler=jaxvr.Antithetic()),
    _engine("MomentMatched", sampler=jaxvr.MomentMatched()),
    _engine("Stratified", sampler=jaxvr.Stratified([1.0, 0.6, 0.0, 0.6])),
    _engine("LatinHypercube", sampler=jaxvr.LatinHypercube()),
    _engine("Sobol", sampler=jaxvr.Sobol()),
    _engine("Sobol, rotated", sampler=jaxvr.Sobol(_ROTATION)),
    _engine("Shift", proposal=lambda key, which: jaxvr.Shift(_shift(which))),
    _engine(
        "Shift with scale, Sobol",
        sampler=jaxvr.Sobol(),
        proposal=lambda key, which: jaxvr.Shift(_shift(which), 1.2),
    ),
    _engine("Substitute", proposal=lambda key, which: jaxvr.Substitute(dist.Laplace(_shift(which), 1.0))),
    _engine(
        "Mixture", proposal=lambda key, which: jaxvr.Mixture(jnp.stack([_shift(which), _shift(which) / 2]))
    ),
    _engine(
        "SelfNormalized",
        dist.Normal(0.2, 1.3, DIM),
        proposal=lambda key, which: jaxvr.SelfNormalized(_normal_log_density),
    ),
    _engine("controls, regression", controls=_BOTH),
    _engine("controls, regression, Sobol", controls=_BOTH, sampler=jaxvr.Sobol()),
    _engine("controls, pilot", controls=Controls(_BOTH.fn, _BOTH.mean, pilot=200)),
    _engine("controls, entropy", controls=Controls(_BOTH.fn, _BOTH.mean, method="entropy")),
    _engine("controls, ratio", controls=Controls(problems.control, CONTROL_MEAN, method="ratio")),
    _engine("controls, product", controls=Controls(problems.opposed_control, CONTROL_MEAN, method="product")),
    _engine("optimize_is_shift", proposal=_tuned_shift),
    _engine("optimize_proposal", proposal=_tuned_scale),
    Method("auto_estimate", _mean_of(FOUR, jaxvr.auto_estimate), (8192, 16384)),
    _probability("probability", FOUR),
    _transform("IID"),
    _transform("Sobol", sampler=jaxvr.Sobol()),
    _transform("Shift", proposal=lambda which: jaxvr.Shift(_shift(which) / 2)),
    _transform("controls", controls=Controls(lambda z, which: z[1:3], 0.0)),
    Method("sample_mean, chains", _of_chains, (8192, 32768), False),
    *map(_bootstrap, ("percentile", "basic", "bca")),
    _risk(jaxvr.value_at_risk, (_Z, np.exp(_Z / 2))),
    _risk(jaxvr.expected_shortfall, (norm.pdf(_Z) / 0.05, np.exp(0.125) * norm.cdf(0.5 - _Z) / 0.05)),
    *(Method(name, run, (256, 1024), False, cases) for name, (run, cases) in derivatives.ROWS.items()),
    *(method for family in (FOUR, FORTY, NOT_NORMAL, *RARE_LOSSES) for method in _direct(family)),
    *map(_of_other_kind, _OTHER_KINDS),
    *(Method(name, run, (n, n), False, cases, True) for name, (n, run, cases) in tuner.ROWS.items()),
)
