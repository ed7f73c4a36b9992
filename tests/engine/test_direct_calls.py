"""What a direct call owes to the process around it: threads, Ctrl-C, and an exact count of calls."""

import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr
from tests.reference import KEY, assert_near

# A hang cannot be ended from inside, so these run in processes of their own.
FIRST_CALLS_AT_ONCE = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, jaxvr
run = lambda k: jaxvr.auto_estimate(jax.random.key(k), lambda z: k % 2 + jnp.sin(z).sum(), 3, 2**17)
for k, result in enumerate(ThreadPoolExecutor(4).map(run, range(4))):
    assert abs(result.check().value - k % 2) < 4.5 * result.stderr
"""
BATCHED_LAPACK = """
import sys, warnings, jax, jax.numpy as jnp, jaxvr
from jaxvr.dist import Gamma, Normal
warnings.simplefilter("ignore")
score = lambda x: ((x[0] + 9 * x[1]) / jnp.sqrt(x[2]) > 6).sum()
inputs = (Normal(), Normal(shape=100), Gamma(6.0, 0.5))
run = lambda key: jaxvr.probability(key, score, inputs, threshold=20.5)
run = jax.jit(run) if sys.argv[1] == "jit" else run
assert all(run(jax.random.key(seed)).value >= 0 for seed in range(6))
"""
ENDLESS = """
import jax, jax.numpy as jnp, jaxvr
def f(z):
    jax.debug.callback(lambda: print("running", flush=True))
    return z[0]
jaxvr.estimate(jax.random.key(0), f, 1, 2**40)
"""


@pytest.mark.slow
def test_threads_may_make_their_first_calls_at_once():
    subprocess.run([sys.executable, "-c", FIRST_CALLS_AT_ONCE], check=True, timeout=300)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["direct", "jit"])
def test_a_search_with_many_matrices_to_factor_ends(how):
    subprocess.run([sys.executable, "-c", BATCHED_LAPACK, how], check=True, timeout=300)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGINT to send")
@pytest.mark.slow
@pytest.mark.default_flags
def test_ctrl_c_ends_a_run_that_has_no_progress_bar():
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as process:
        try:
            assert process.stdout.readline().startswith("running")
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()


def test_another_threads_use_of_numpy_random_is_not_blamed_on_the_model():
    def f(z):
        other = threading.Thread(target=np.random.normal)
        other.start()
        other.join()
        return z[0]

    assert_near(jaxvr.estimate(KEY, f, 1, 1000), 0)


RUNS = {
    "plain": (300, lambda key, f, n: jaxvr.estimate(key, f, 2, n)),
    "several chunks": (9001, lambda key, f, n: jaxvr.estimate(key, f, 2, n)),
    "antithetic": (301, lambda key, f, n: jaxvr.estimate(key, f, 2, n, sampler=jaxvr.Antithetic())),
    "Sobol": (300, lambda key, f, n: jaxvr.estimate(key, f, 2, n, sampler=jaxvr.Sobol())),
    "to the cap": (3001, lambda key, f, n: jaxvr.estimate(key, f, 2, n, atol=1e-3)),
    "to a tolerance": (10**6, lambda key, f, n: jaxvr.estimate(key, f, 2, n, atol=0.03)),
    "jit": (300, jax.jit(lambda key, f, n: jaxvr.estimate(key, f, 2, n), static_argnums=(1, 2))),
    "auto_estimate": (9000, lambda key, f, n: jaxvr.auto_estimate(key, f, 2, n)),
    "probability": (3000, lambda key, f, n: jaxvr.probability(key, f, 2, n, threshold=3.0)),
}


@pytest.mark.filterwarnings("ignore:The run reached n")
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_a_callback_is_called_exactly_n_times(name):
    calls, (cap, run) = [], RUNS[name]

    def outside(z):
        calls.append(z[..., 0].size)
        return z[..., 0]

    like = jax.ShapeDtypeStruct((), jnp.float32)
    result = run(KEY, lambda z: jax.pure_callback(outside, like, z, vmap_method="expand_dims"), cap)
    assert jax.block_until_ready(result).n == sum(calls) <= cap
