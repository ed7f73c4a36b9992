"""Fixtures for the tests and the doctests."""

import jax
import pytest

jax.config.update("jax_num_cpu_devices", 8)


def _precision(x64):
    jax.config.update("jax_enable_x64", x64)
    yield "float64" if x64 else "float32"
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def float64():
    """Run a test in float64. Without a fixture, tests run in JAX's default float32."""
    yield from _precision(True)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def precision(request):
    """Run a test once in each precision. The value is the dtype's name."""
    yield from _precision(request.param)
