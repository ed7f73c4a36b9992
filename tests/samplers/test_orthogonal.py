"""Whatever form a rotation takes inside, it moves the points as its matrix does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvr
from jaxvr import Sobol
from jaxvr._support.linalg import thin_qr
from jaxvr.inputs import as_space
from jaxvr.samplers.orthogonal import InputRotation, Rotation, SparseRotation
from tests.reference import KEY, assert_near


def orthonormal(rows, columns, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(rows, columns)))[0]


def bridge(steps):
    return np.asarray(jaxvr.brownian_bridge(steps), float)


def as_matrix(columns, inputs):
    space = as_space(inputs)
    return InputRotation.of(columns, space).apply(np.eye(space.dim))


@given(st.integers(1, 400), st.integers(1, 40), st.integers(0, 99))
@settings(derandomize=True, deadline=None, max_examples=30)
def test_any_columns_are_completed_to_a_rotation(rows, count, seed):
    columns = orthonormal(rows, min(count, rows), seed)
    whole = as_matrix(columns, rows)
    np.testing.assert_allclose(whole.T @ whole, np.eye(rows), atol=1e-12)
    np.testing.assert_allclose(abs(whole[:, :count]), abs(columns), atol=1e-12)


@pytest.mark.parametrize("count", [3, 20])
def test_numpy_and_jax_complete_them_alike(count):
    columns = orthonormal(300, count)
    traced = jax.jit(lambda columns: Rotation.of(columns).apply(jnp.eye(300)))(columns)
    np.testing.assert_allclose(traced, as_matrix(columns, 300), atol=1e-5)


@pytest.mark.parametrize("rank", [5, 12])
def test_a_tall_matrix_is_factored_in_blocks_even_if_its_rank_is_low(rank):
    matrix = orthonormal(5000, rank) @ np.random.default_rng(0).normal(size=(rank, 12))
    basis, triangle = thin_qr(matrix)
    np.testing.assert_allclose(basis @ triangle, matrix, atol=1e-12)
    np.testing.assert_allclose(basis.T @ basis, np.eye(12), atol=1e-12)


@pytest.mark.parametrize("steps", [3, 104, 257])
def test_a_bridge_made_in_float32_is_applied_exactly_orthogonally(steps):
    whole = as_matrix(bridge(steps), steps)
    np.testing.assert_allclose(whole, bridge(steps), atol=1e-6)
    np.testing.assert_allclose(whole.T @ whole, np.eye(steps), atol=1e-12)


@pytest.mark.parametrize("matrix", [bridge(104), np.kron(bridge(104), np.eye(2))])
def test_a_bridge_needs_no_dense_product(matrix):
    bound = InputRotation.of(matrix, as_space((104, 2)))
    assert isinstance(bound.rotation, SparseRotation) and bound.steps == 104
    np.testing.assert_allclose(bound.apply(np.eye(208)), np.kron(bridge(104), np.eye(2)), atol=1e-6)


@pytest.mark.parametrize(
    "inputs", [(7, 3), (3, 7), {"a": 7, "b": (7, 2)}, [(2, 7), jaxvr.dist.Normal(0, 1, 7)]], ids=str
)
def test_the_factors_take_turns_wherever_their_steps_lie(inputs):
    matrix = orthonormal(7, 7)
    # Row j of each part is what Sobol coordinate j adds to that input.
    parts = as_space(inputs).split(as_matrix(matrix, inputs).T)
    paths = [np.moveaxis(part, part.shape.index(7), 1).reshape(21, 7, -1) for part in parts]
    np.testing.assert_allclose(np.dstack(paths).reshape(21, 21).T, np.kron(matrix, np.eye(3)), atol=1e-12)


@pytest.mark.parametrize("inputs", [208, (52, 4), {"path": (104, 2), "rate": ()}], ids=str)
def test_inputs_with_no_axis_of_those_steps_are_refused(inputs):
    with pytest.raises(ValueError, match="an axis of 104 steps"):
        jaxvr.estimate(KEY, lambda x: jax.tree.leaves(x)[0].sum(), inputs, 64, sampler=Sobol(bridge(104)))


def product_of_ends(z):
    return jnp.exp(z.sum(axis=0) / 104**0.5 / 2).prod()


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_bridge_for_each_factor_gives_one_answer_directly_and_under_jit():
    def run(rotation):
        return jaxvr.estimate(KEY, product_of_ends, (104, 2), 2**14, sampler=Sobol(rotation))

    direct = run(jaxvr.brownian_bridge(104))
    assert_near(direct, np.exp(1 / 4))
    assert direct.variance_ratio > 100
    made_inside = jax.jit(lambda: run(jaxvr.brownian_bridge(104)))()
    for other in (made_inside, jax.jit(run)(bridge(104)), run(np.kron(bridge(104), np.eye(2)))):
        np.testing.assert_allclose(other.value, direct.value, rtol=1e-5)


@pytest.mark.every_jax
def test_a_bridge_stays_sparse_under_jit():
    def run(key):
        return jaxvr.estimate(key, product_of_ends, (104, 2), 512, sampler=Sobol(jaxvr.brownian_bridge(104)))

    assert "104,104]" not in str(jax.make_jaxpr(run)(KEY))
