"""Fixtures for the tests and the doctests."""

import gc
import os

import jax
import pytest

# For xdist's workers, which fill the cores. A thread of NumPy's would spin on another worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_num_cpu_devices", 8)
# Tracing makes millions of objects, and JAX's caches keep them. Each full collection would walk them all.
gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="module")
def _keep_collections_short():
    """Free a module's garbage, and leave what survives out of later collections."""
    yield
    gc.collect()
    gc.freeze()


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
