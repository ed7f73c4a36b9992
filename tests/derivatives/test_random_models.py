"""For any model made of `jax.numpy`, a derivative agrees with central differences or is flagged."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, qmc

import jaxvr
from jaxvr import Status
from tests.reference import KEY

pytestmark = [pytest.mark.slow, pytest.mark.every_jax]

GRID = np.array([-1.0, 0.2, 0.9], np.float32)
MIXING = np.array([[0.8, 0.5, 0.0], [-0.3, 0.9, 0.4], [0.2, 0.0, 1.0]], np.float32)


def matrix(x):
    return jnp.diag(x) + 0.3 * MIXING


# Each maps three numbers to three of about the same size.
CONTINUOUS = {
    "sin": jnp.sin,
    "tanh": jnp.tanh,
    "abs": lambda x: jnp.abs(x) - 0.6,
    "clip": lambda x: jnp.clip(x, -0.5, 1.0),
    "sort": jnp.sort,
    "cumsum": jnp.cumsum,
    "hypot": lambda x: jnp.hypot(x, x[::-1] + 0.5) - 1,
    "logaddexp": lambda x: jnp.logaddexp(x, x[0]) - 1,
    "interp": lambda x: jnp.interp(x, GRID, GRID[::-1]),
    "median": lambda x: x - jnp.median(x) + x[1] / 2,
    "fft": lambda x: jnp.fft.fft(x).real / 2,
    "det": lambda x: jnp.tanh(jnp.linalg.det(matrix(x))) + x / 2,
    "eigvalsh": lambda x: jnp.linalg.eigvalsh(matrix(x) + matrix(x).T) / 2,
    "norm": lambda x: x - jnp.linalg.norm(x, 1) / 3,
    "where": lambda x: jnp.where(x > 0, x, 0.2 * x),
}
DECISIONS = {
    "sign": lambda x: jnp.sign(x) / 2 + x[::-1] / 2,
    "round": lambda x: jnp.round(x) / 2 + x / 2,
    "mod": lambda x: x % 2 - 1,
    "heaviside": lambda x: jnp.heaviside(x, 0.5) - x[::-1] / 2,
    "arctan2": lambda x: jnp.arctan2(x, x[::-1] - 0.5) / 2,
    "argmax": lambda x: x + jnp.argmax(x) - 1,
    "argsort": lambda x: GRID[0] * jnp.argsort(x) + x / 2,
    "digitize": lambda x: jnp.digitize(x, GRID) - x - 1,
    "isclose": lambda x: jnp.isclose(x, 0.5, atol=0.7) + x / 2,
    "unwrap": lambda x: jnp.unwrap(x, period=2.0),
    "matrix_rank": lambda x: jnp.linalg.matrix_rank(matrix(x), tol=0.5) - 2 + x / 2,
}
UNREAD = {
    "quotient": lambda x: (x - 0.1) / jnp.abs(x - 0.1) / 2 + x / 2,
    "steep gate": lambda x: jnp.tanh(1e6 * (x - 0.1)) / 2 + x / 2,
    "slogdet": lambda x: jnp.linalg.slogdet(matrix(x))[0] / 2 + x / 2,
    "qr": lambda x: jnp.diag(jnp.linalg.qr(matrix(x))[1]),
    "complex sqrt": lambda x: jnp.sqrt(x[::-1] - 1 + 1j * x).imag,
    "frexp": lambda x: jnp.frexp(1 + x**2)[0] + x / 2,
}
OPERATIONS = CONTINUOUS | DECISIONS | UNREAD
STEP = 0.04


def random_model(seed):
    """Return the names of some operations, and the model that applies them in turn."""
    generator = np.random.default_rng(seed)
    middle = (CONTINUOUS, DECISIONS, UNREAD)[seed % 3]
    names = [generator.choice(list(group)) for group in (CONTINUOUS, middle, CONTINUOUS | middle)]
    names = generator.permutation(names).tolist()
    moves, weights = generator.normal(size=(2, 3)).astype(np.float32)
    unit = 10.0 ** generator.integers(-6, 7)

    def model(z, a):
        x = MIXING @ z + a * moves
        for name in names:
            x = OPERATIONS[name](x)
        return unit * (weights @ x)

    return names, model


def central_difference(model, at):
    """Return the slope of the mean, and a bound on its error from the sampling and from the step."""
    z = norm.ppf(qmc.Sobol(3, rng=0).random_base2(17) + 2.0**-31).astype(np.float32)
    values = jax.jit(lambda a: jax.lax.map(lambda point: model(point, a), z, batch_size=64))

    def differences(step):
        return (np.asarray(values(at + step), float) - np.asarray(values(at - step), float)) / (2 * step)

    fine, coarse = differences(STEP), differences(2 * STEP)
    return np.nanmean(fine), 4 * np.nanstd(fine) / len(z) ** 0.5 + abs(np.nanmean(fine - coarse))


@pytest.mark.parametrize("seed", range(9))
def test_a_derivative_is_right_or_flagged(seed):
    names, model = random_model(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxvr.StatusWarning)
        result = jaxvr.sensitivities(KEY, model, 3, 2**14, args=(0.3,))
    if result.status & Status.DISCONTINUOUS:
        assert not UNREAD.keys().isdisjoint(names), f"a false alarm for {names}"
        return
    truth, doubt = central_difference(model, 0.3)
    (value,), (stderr,) = result.gradient.value, result.gradient.stderr
    assert abs(value - truth) <= 4.5 * stderr + doubt, names
