"""A model that factors matrices keeps its values, and no stack is large enough for jaxlib's threads."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvr.tracing import trace
from jaxvr.tracing.reading import equations
from jaxvr.tracing.stacks import in_small_stacks


@pytest.mark.every_jax
def test_a_large_stack_is_factored_in_turns():
    def f(matrix):
        return jnp.linalg.svdvals(matrix), jnp.linalg.solve(matrix + 9 * jnp.eye(8), matrix[0])

    stack = np.random.default_rng(0).normal(size=(7, 11, 8, 8)).astype(np.float32)
    model = trace("f", f, stack[0, 0])

    def mapped(stack):
        return in_small_stacks(lambda: jax.vmap(jax.vmap(model))(stack), model)

    steps = [step for step, _ in equations(jax.make_jaxpr(mapped)(stack))]
    shapes = [step.invars[0].aval.shape for step in steps if step.primitive.name in ("svd", "lu")]
    assert shapes and max(math.prod(shape[:-2]) for shape in shapes) < 32
    values, solutions = jax.jit(mapped)(stack)
    np.testing.assert_allclose(values, np.linalg.svdvals(stack), atol=1e-4)
    truths = np.linalg.solve(stack + 9 * np.eye(8), stack[..., 0, :, None])[..., 0]
    np.testing.assert_allclose(solutions, truths, atol=1e-4)
