import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, qmc

import jaxvr
from jaxvr import Sobol, Status, dist
from jaxvr._support.threefry import key_for, reverse_bits
from jaxvr.samplers import Block
from jaxvr.samplers.directions import reversed_sobol_bits
from jaxvr.samplers.orthogonal import Rotation
from jaxvr.samplers.sobol import coarse_sobol_normals, scrambled_sobol_bits
from tests.reference import ASIAN, KEY, asian, assert_near

WORDS = key_for(KEY, "test")


@pytest.mark.parametrize(("dim", "size", "number"), [(21_201, 64, 0), (21_201, 16, 37), (40, 256, 5000)])
@pytest.mark.slow
def test_unscrambled_points_equal_scipys(dim, size, number):
    peer = qmc.Sobol(dim, scramble=False, bits=32)
    ours = np.asarray(reverse_bits(reversed_sobol_bits(Block(WORDS, 0, number, size, dim)))) / 2**32
    if number:
        peer.fast_forward(size * number)
    np.testing.assert_array_equal(ours.T, peer.random(size))


@pytest.mark.parametrize("sampler", [Sobol(), jaxvr.LatinHypercube()], ids=type)
@pytest.mark.slow
def test_each_coordinate_has_one_point_in_each_stratum(sampler):
    bits = np.asarray(jax.jit(lambda: sampler._bits(Block(WORDS, 3, 0, 256, 30, (0, 256))))())
    np.testing.assert_array_equal(np.sort(bits >> 24, axis=1), np.tile(np.arange(256), (30, 1)))


def test_scrambling_keeps_the_net():
    x, y = np.asarray(jax.jit(lambda: Sobol()._bits(Block(WORDS, 1, 0, 256, 2)))()).astype(np.int64)
    for digits in range(9):
        assert len(set(zip(x >> (32 - digits), y >> (24 + digits), strict=True))) == 256


@pytest.mark.slow
def test_error_falls_as_owens_scrambling_promises(float64):
    run = lambda n: jaxvr.estimate(
        KEY, lambda u: u[0] * jnp.exp(u[1]), dist.Uniform(0, 1, 2), n, sampler=Sobol()
    )
    small, large = run(2**10), run(2**20)
    assert_near(large, (np.e - 1) / 2)
    # A digital shift alone would give 1/n, and plain Monte Carlo 1/√n.
    assert np.log2(small.stderr / large.stderr) / 10 > 1.25


@pytest.mark.slow
def test_no_point_is_zero_one_or_infinite(precision):
    from jaxvr.inputs import as_space
    from jaxvr.samplers.normals import normal_from_tail, tails_from_bits

    space = as_space((dist.Uniform(0, 1, 2), dist.Exponential(1.0, 2), 2))
    tails = tails_from_bits(np.tile(np.array([0, 2**32 - 1], np.uint32), 3))
    for u, e, z in (space.from_tails(tails, normal_from_tail), space.from_normal(normal_from_tail(tails))):
        assert 0 < u[0] < 1e-9 and 1 - 1e-6 < u[1] < 1
        assert e[0] > 0 and np.isfinite(e).all() and np.isfinite(z).all()


@pytest.mark.slow
def test_any_n_is_accepted_and_a_tolerance_extends_the_sequence():
    f = lambda z: jnp.exp(z.sum() / 3)
    assert 0.94 * 10_000 < jaxvr.estimate(KEY, f, 3, 10_000, sampler=Sobol()).n <= 10_000
    stopped = jaxvr.estimate(KEY, f, 3, rtol=1e-4, sampler=Sobol())
    fixed = jaxvr.estimate(KEY, f, 3, int(stopped.n), sampler=Sobol())
    assert stopped.n > 2**14
    assert_near(stopped, np.exp(1 / 6))
    np.testing.assert_allclose(stopped.value, fixed.value, rtol=1e-6)


@pytest.mark.slow
def test_rotations_help_a_path_written_in_time_order():
    ratios = []
    for rotation in (np.eye(50), jaxvr.brownian_bridge(50), jaxvr.principal_components(50)):
        result = jaxvr.estimate(KEY, asian, 50, 2**16, sampler=Sobol(rotation))
        assert_near(result, ASIAN)
        ratios.append(result.variance_ratio)
    assert 10 < ratios[0] < ratios[1] / 10 and ratios[1] < ratios[2]


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.01, 2), min_size=7, max_size=7))
def test_rotations_fit_any_time_grid(steps):
    times = np.cumsum(steps)
    to_path = np.tril(np.ones((7, 7))) * np.sqrt(steps)
    bridge, components = map(np.asarray, (jaxvr.brownian_bridge(times), jaxvr.principal_components(times)))
    for rotation in (bridge, components):
        np.testing.assert_allclose(rotation.T @ rotation, np.eye(7), atol=1e-5)
    np.testing.assert_allclose((to_path @ bridge)[-1], np.eye(7)[0] * times[-1] ** 0.5, atol=1e-5)
    variances = np.linalg.eigvalsh(np.minimum.outer(times, times))[::-1]
    np.testing.assert_allclose(np.sum((to_path @ components) ** 2, axis=0), variances, rtol=1e-3)


@pytest.mark.slow
def test_a_few_columns_are_completed_to_a_rotation():
    columns = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 3)))[0]
    whole = np.asarray(Rotation.of(columns).apply(jnp.eye(40)))
    np.testing.assert_allclose(whole.T @ whole, np.eye(40), atol=1e-5)
    np.testing.assert_allclose(np.abs(whole[:, :3]), np.abs(columns), atol=1e-5)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: jaxvr.estimate(KEY, jnp.sum, 21_202, 64, sampler=Sobol()), "21,201 dimensions"),
        (lambda: jaxvr.estimate(KEY, jnp.sum, 2, 2**35, sampler=Sobol()), r"at most 2\*\*34"),
        (lambda: jaxvr.estimate(KEY, jnp.sum, 3, 64, sampler=Sobol(np.eye(2))), "rotation has 2 rows"),
        (lambda: Sobol([[1, 1], [0, 1]]), "rotation must be orthogonal"),
        (lambda: Sobol("pca"), "rotation must be a matrix"),
        (lambda: jaxvr.Stratified([0.0, 0.0]), "direction must not be zero"),
        (lambda: jaxvr.brownian_bridge([0.0, 0.5, 1.0]), "times must be positive and increasing"),
    ],
)
def test_bad_input_is_refused(run, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run()


@pytest.mark.parametrize(("kind", "good"), [(Sobol, np.eye(2)), (jaxvr.Stratified, np.ones(2))])
@pytest.mark.slow
def test_a_traced_rotation_or_direction_is_flagged(kind, good):
    study = jax.vmap(lambda a: jaxvr.estimate(KEY, jnp.sum, 2, 256, sampler=kind(a)))(
        np.stack([good, 0 * good])
    )
    assert study.ok[0] and study.status[1] & Status.BAD_PARAMETER


@pytest.mark.slow
def test_float32_flags_a_tolerance_below_its_rounding():
    with pytest.warns(jaxvr.StatusWarning, match="enable float64"):
        result = jaxvr.estimate(KEY, lambda u: 1000 + u, dist.Uniform(0, 1), rtol=1e-9, sampler=Sobol())
    assert result.status == Status.PRECISION_LIMIT and result.n < 10**6
    assert result.low < 1000.5 < result.high
    assert result.high - result.low >= 2 * np.spacing(np.float32(1000))


def test_coarse_normals_are_the_quantiles_of_the_leading_bits_in_numpy_and_in_jax():
    block = lambda words: Block(words, np.arange(3)[:, None, None], 0, 64, 5)
    expected = norm.ppf(((scrambled_sobol_bits(block(np.asarray(WORDS))) >> 16) + 0.5) / 2**16)
    traced = jax.jit(lambda words: coarse_sobol_normals(block(words)))
    for normals in (coarse_sobol_normals(block(np.asarray(WORDS))), traced(WORDS)):
        np.testing.assert_allclose(normals, expected, atol=1e-5)
