import concurrent.futures
import math
import multiprocessing
import operator
import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvr
from jaxvr import External, Status, dist
from tests.reference import ASIAN, DISCOUNT, KEY, SAMPLERS, assert_near


class Counted:
    def __init__(self, fn, fails_at=None, error=None):
        self.fn, self.calls, self.fails_at, self.error = fn, 0, fails_at, error

    def __call__(self, x, *args):
        if self.calls == self.fails_at:
            self.fails_at, self.point = None, np.array(x)
            raise self.error
        self.calls += 1
        return self.fn(x, *args)


def bowl(z):
    return math.exp(z[0] / 2) + float(z[1]) ** 2


BOWL = math.exp(1 / 8) + 1
in_jax = lambda z: jax.numpy.exp(z[0] / 2) + z[1] ** 2


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.slow
def test_external_and_draw_agree_with_a_jax_model(name):
    options = {"sampler": SAMPLERS[name], "proposal": jaxvr.Shift([0.3, 0.0])}
    wanted, fn = jaxvr.estimate(KEY, in_jax, 2, 3001, **options), Counted(bowl)
    draws = jaxvr.draw(KEY, 2, 3001, **options)
    y = [bowl(x) for x in draws.x]
    for result in (jaxvr.estimate(KEY, External(fn), 2, 3001, **options), draws.estimate(y)):
        assert_near(result, BOWL)
        assert result.n == wanted.n == fn.calls == len(draws) <= 3001
        np.testing.assert_allclose(
            np.array([result.low, result.high]), np.array([wanted.low, wanted.high]), rtol=2e-5
        )
    assert np.mean(draws.weights * y) == pytest.approx(float(wanted), rel=1e-5)


RUNS = {
    "auto_estimate": lambda model: jaxvr.auto_estimate(KEY, model, 2, 20_000),
    "a tolerance": lambda model: jaxvr.estimate(KEY, model, 2, 9000, rtol=0.025),
    "probability": lambda model: jaxvr.probability(KEY, model, 2, 4000, threshold=6.0),
    "optimize_is_shift": lambda model: jaxvr.optimize_is_shift(KEY, model, 2, 1000),
    "controls": lambda model: jaxvr.estimate(
        KEY, model, 2, 999, controls=jaxvr.Controls(lambda z: z[0], 0.0)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_it_is_called_exactly_n_times(name):
    model = External(fn := Counted(bowl))
    assert RUNS[name](model).n == fn.calls == len(model.calls)


def test_a_score_may_be_external_too():
    score = External(lambda z: z[0] - 3)
    fit = jaxvr.optimize_is_shift(KEY, lambda z: z[0] > 3, 1, 2000, score=score)
    assert 2 * len(score.calls) == fit.n <= 2000
    assert abs(fit.shift[0] - 3.15) < 0.3


@pytest.mark.slow
def test_a_rotation_is_learnt_from_values_alone():
    def asian(z):
        prices = 100 * np.exp(np.cumsum(0.03 / 50 + 0.2 * z / 50**0.5, axis=1))
        return DISCOUNT * np.maximum(prices.mean(axis=1) - 100, 0)

    result = jaxvr.auto_estimate(KEY, External(asian, vectorized=True), 50, 2**16)
    assert_near(result, ASIAN)
    assert result.variance_ratio > 5000


@pytest.mark.slow
def test_outputs_inputs_and_args_keep_their_structure():
    fn = Counted(lambda x, table: {"hit": x["a"] > table["limit"], "parts": np.sort(x["b"])})
    inputs = {"a": dist.Gumbel(), "b": dist.Uniform(shape=2)}
    result = jaxvr.estimate(KEY, External(fn), inputs, 2000, args=({"limit": 1, "name": "x"},))
    assert_near(result, {"hit": stats.gumbel_r.sf(1), "parts": np.array([1 / 3, 2 / 3])})
    assert fn.calls == 2000


@pytest.mark.slow
def test_a_key_seeds_a_numpy_generator():
    model = External(lambda key: np.random.default_rng(key).exponential())
    assert_near(jaxvr.estimate(KEY, model, jaxvr.Key(), 2000), 1.0)


@pytest.mark.parametrize("error", [ZeroDivisionError("no luck"), KeyboardInterrupt()])
def test_an_error_names_its_point_and_loses_no_call(error):
    model = External(fn := Counted(bowl, 700, error))
    with pytest.raises(type(error)) as caught:
        jaxvr.auto_estimate(KEY, model, 2, 10_000)
    np.testing.assert_array_equal(caught.value.point, fn.point)
    assert repr(float(fn.point[0])) in caught.value.__notes__[0]
    np.testing.assert_array_equal(model.calls.y, [bowl(x) for x in model.calls.x])
    resumed = jaxvr.auto_estimate(KEY, External(fn, reuse=pickle.loads(pickle.dumps(model.calls))), 2, 10_000)
    assert len(model.calls) == 700 and fn.calls == resumed.n
    assert resumed.value == jaxvr.auto_estimate(KEY, External(bowl), 2, 10_000).value


def test_a_progress_bar_counts_calls_and_ctrl_c_keeps_the_estimate(capsys):
    model = External(Counted(bowl, 70_000, KeyboardInterrupt()))
    with pytest.warns(jaxvr.StatusWarning, match="interrupted"):
        result = jaxvr.estimate(KEY, model, 2, 10**6, progress=True)
    assert result.status == Status.INTERRUPTED and abs(result.value - BOWL) < 4.5 * result.stderr
    assert "70.0k/1.00M" in capsys.readouterr().err


@pytest.mark.slow
def test_no_answer_depends_on_the_executor():
    distributed = pytest.importorskip("distributed")
    run = lambda executor: jaxvr.auto_estimate(KEY, External(np.linalg.norm, executor=executor), 2, 9000)
    assert_near(alone := run(None), math.sqrt(math.pi / 2))
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert run(pool).value == alone.value
    options = {
        "processes": False,
        "n_workers": 2,
        "dashboard_address": None,
        "host": "127.0.0.1",
        "protocol": "tcp",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert run(client.get_executor()).value == alone.value


@pytest.mark.slow
def test_a_dead_worker_loses_only_its_own_calls():
    class DiesInTheTail:
        def __reduce__(self):  # a worker cannot import this module
            return eval, ("lambda z: __import__('os')._exit(1) if z[0] > 3 else z[0]",)

        __call__ = operator.itemgetter(0)

    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        model = External(DiesInTheTail(), executor=pool)
        with pytest.raises(concurrent.futures.BrokenExecutor) as caught:
            jaxvr.estimate(KEY, model, 1, 10_000)
    x = jaxvr.draw(KEY, 1, 10_000).x[:, 0]
    assert caught.value.point.ndim == 2 and len(model.calls) > max(np.argmax(x > 3) - 257, 0)


def test_a_nan_is_counted_and_flagged():
    with pytest.warns(jaxvr.StatusWarning, match="NaN"):
        result = jaxvr.estimate(KEY, External(lambda z: math.nan if z[0] > 2 else z[0]), 1, 1000)
    assert result.diagnostics.non_finite == np.sum(jaxvr.draw(KEY, 1, 1000).x > 2)


MODEL = External(bowl)
REFUSED = {
    "same shape on every call": lambda: jaxvr.estimate(KEY, External(lambda z: z[z > -2]), 3, 100),
    "first axis for its": lambda: jaxvr.estimate(KEY, External(lambda z: z[0], vectorized=True), 3, 100),
    "real number": lambda: jaxvr.estimate(KEY, External(lambda z: None), 3, 100),
    "under jit": lambda: jax.jit(lambda key: jaxvr.estimate(key, MODEL, 2, 100))(KEY),
    "or grad": lambda: jax.grad(lambda c: jaxvr.probability(KEY, MODEL, 2, threshold=c).value)(1.0),
    "no derivative": lambda: jaxvr.sensitivities(KEY, MODEL, 2, 100, args=(1.0,)),
    "executor must be": lambda: External(bowl, executor=4),
    r"jaxvr\.External\(f\)": lambda: jaxvr.estimate(KEY, bowl, 2, 100),
    "each of the 100 draws": lambda: jaxvr.draw(KEY, 2, 100).estimate(np.zeros(99)),
    "draw makes NumPy": lambda: jax.jit(lambda key: jaxvr.draw(key, 2, 100).x)(KEY),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


@pytest.mark.slow
def test_draws_take_a_plan_and_a_table_and_outlive_their_process():
    plan = jaxvr.probability(KEY, lambda z: abs(z[0]), 2, 4000, threshold=4.0).plan
    draws = pickle.loads(pickle.dumps(jaxvr.draw(KEY, 2, 4096, plan=plan)))
    table = pd.DataFrame({"up": draws.x[:, 0] > 4, "down": draws.x[:, 0] < -4})
    assert_near(draws.estimate(table), np.full(2, stats.norm.sf(4)))
    script = "import jax, jaxvr\n"
    script += "print(jaxvr.draw(jax.random.key(0), 2, 600, sampler=jaxvr.Sobol()).x[-1].tolist())"
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ
    ).stdout
    assert printed.strip() == str(jaxvr.draw(KEY, 2, 600, sampler=jaxvr.Sobol()).x[-1].tolist())


@pytest.mark.parametrize("n", [9000, 2**16])
@pytest.mark.slow
def test_a_tuned_run_pays_for_no_point_twice(n):
    seen = []
    model = External(lambda z: seen.append(z.copy()) or np.exp(z.sum(axis=1) / 2), vectorized=True)
    result = jaxvr.auto_estimate(KEY, model, 3, n)
    assert len(np.unique(np.vstack(seen), axis=0)) == result.n
