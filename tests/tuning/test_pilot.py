import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxvr.engine.problem import Problem
from jaxvr.tuning.pilot import Pilot
from tests.reference import KEY


def pilot_of(key, dim=3):
    problem = Problem.of(key, lambda z: jnp.sin(z).sum(), dim, (), order=1)
    return Pilot.of(problem, "test", 128, wants_gradient=True)


@pytest.mark.parametrize("count", [0, 1, 70, 130, 300])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["direct", "traced"])
def test_gradients_are_taken_at_the_first_points_only(count, transform):
    rng = np.random.default_rng(0)
    points, factors = (rng.normal(size=shape).astype(np.float32) for shape in ((3, 300), (1, count)))
    values, gradients = transform(lambda key: pilot_of(key).values_and_gradients(points, factors))(KEY)
    np.testing.assert_allclose(values[0], np.sin(points).sum(axis=0), atol=1e-5)
    np.testing.assert_allclose(gradients, factors * np.cos(points[:, :count]), atol=1e-5)


def test_coarse_normals_are_standard_and_differ_by_stage_and_purpose():
    pilot, count = pilot_of(KEY), 10_001
    rows = np.vstack([pilot.coarse_normals(stage, count, purpose) for stage in (0, 1) for purpose in "ab"])
    assert stats.kstest(rows.ravel(), "norm").pvalue > 1e-4
    assert abs(np.corrcoef(rows) - np.eye(12)).max() < 4.5 / count**0.5


def test_the_work_of_a_call_counts_products_and_factorisations():
    work = lambda f, inputs=64: Problem.of(KEY, f, inputs, ()).most_work
    square = lambda z: jnp.outer(z, z)
    entrywise = work(lambda z: (square(z) * square(z)).sum())
    assert (
        entrywise < work(lambda z: (square(z) @ square(z)).sum()) < work(lambda z: jnp.linalg.det(square(z)))
    )
    assert work(lambda x: x, stats.gamma(2.0)) > 10 * work(lambda x: x, ())
