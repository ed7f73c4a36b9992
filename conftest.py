"""Fixtures for the tests and the doctests."""

import os

import jax
import pytest

jax.config.update("jax_num_cpu_devices", 8)

# Most of the tests' time goes to compiling, and these halve it. Later versions of XLA refuse them.
# Set XLA_FLAGS, even to nothing, to test with the compiler's defaults.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
        "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1",
    )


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
