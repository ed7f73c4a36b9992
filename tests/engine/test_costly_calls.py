"""An `External` loses no call, and pays for none twice. Nor does `draw` mix up their values."""

import concurrent.futures
import io
import pickle
import threading
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvr
from jaxvr import External, dist
from tests.reference import KEY, assert_near


class Noisy:
    """It counts the calls that end, and returns `bad` in place of call number `at`."""

    ended, lock = 0, threading.Lock()  # of the class, since Dask's threads get copies

    def __init__(self, at=None, bad=None, seconds=0.0):
        Noisy.ended, self.at, self.bad, self.seconds = 0, at, bad, seconds

    def __call__(self, x):
        time.sleep(self.seconds)
        with Noisy.lock:
            number, Noisy.ended = Noisy.ended, Noisy.ended + 1
        return self.bad if number == self.at else float(np.sum(x)) + np.random.default_rng(number).normal()


class CancelsAnything(concurrent.futures.Executor):
    """Like Dask's, its futures never say that they are running."""

    def __init__(self):
        self._pool = concurrent.futures.ThreadPoolExecutor(4)

    def submit(self, fn, *args):
        future = concurrent.futures.Future()
        self._pool.submit(fn, *args).add_done_callback(
            lambda own: future.cancelled() or future.set_result(own.result())
        )
        return future

    def shutdown(self, wait=True):
        self._pool.shutdown(wait)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_value_is_missing(vectorized):
    model = External(lambda z: np.ma.sqrt(z[..., 0] + 1), vectorized=vectorized)
    with pytest.warns(jaxvr.StatusWarning, match="NaN"):
        result = jaxvr.estimate(KEY, model, 1, 1000)
    assert result.diagnostics.non_finite == (model.calls.x < -1).sum() > 0


@pytest.mark.parametrize("dtype", [bool, np.float32, float])
def test_so_it_is_for_draws(dtype):
    draws = jaxvr.draw(KEY, 1, 100)
    with pytest.warns(jaxvr.StatusWarning, match="NaN"):
        result = draws.estimate(np.ma.array(draws.x[:, 0] > 0, dtype, mask=np.arange(100) < 3))
    assert result.diagnostics.non_finite == 3


@pytest.mark.parametrize("threads", [0, 2])
def test_the_model_runs_under_the_users_errstate(threads):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        model = External(lambda z: np.fmax(np.sqrt(z[0]), 0), executor=pool if threads else None)
        with np.errstate(invalid="raise"), pytest.raises(FloatingPointError):
            jaxvr.estimate(KEY, model, 1, 100)
        with np.errstate(invalid="ignore"):
            assert jaxvr.estimate(KEY, model, 1, 100).ok
        with pytest.warns(RuntimeWarning, match="invalid value"):
            jaxvr.estimate(KEY, model, 1, 100)


@pytest.mark.parametrize("bad", [None, np.zeros(2)])
@pytest.mark.parametrize("executor", [None, concurrent.futures.ThreadPoolExecutor, CancelsAnything])
@pytest.mark.slow
def test_a_bad_result_loses_no_other_call(bad, executor):
    pool, fn = executor and executor(), Noisy(150, bad, 1e-4)
    model = External(fn, executor=pool)
    with pytest.raises(ValueError, match="same shape on every call"):
        jaxvr.estimate(KEY, model, dist.Bernoulli(0.5), 2000)
    if pool:
        pool.shutdown()
    assert len(model.calls) == Noisy.ended - 1
    assert_near(jaxvr.estimate(KEY, External(fn, reuse=model.calls), dist.Bernoulli(0.5), 2000), 0.5)
    assert Noisy.ended == 2001


@pytest.mark.parametrize("executor", [lambda: concurrent.futures.ThreadPoolExecutor(4), CancelsAnything])
def test_few_calls_begin_after_a_failure(executor):
    with executor() as pool, pytest.raises(ValueError, match="real numbers"):
        jaxvr.estimate(KEY, External(Noisy(2, None, 0.051), executor=pool), 1, 1000)
    assert Noisy.ended < 100


def test_a_second_failure_keeps_the_calls_that_were_not_yet_reused():
    first = External(Noisy())
    jaxvr.estimate(KEY, first, 1, 50)
    second = External(Noisy(0), reuse=first.calls)
    with pytest.raises(ValueError, match="real numbers"):
        jaxvr.estimate(jax.random.key(1), second, 1, 50)
    np.testing.assert_array_equal(second.calls.y, first.calls.y)


def test_calls_that_end_after_ctrl_c_are_kept():
    class Interrupted(concurrent.futures.ThreadPoolExecutor):
        submitted = 0

        def submit(self, *args):
            if (count := self.submitted) == 3:
                raise KeyboardInterrupt
            self.submitted, future = count + 1, super().submit(*args)
            while not (future.running() or future.done()):
                time.sleep(1e-3)
            return future

    with Interrupted(4) as pool, pytest.raises(KeyboardInterrupt):
        jaxvr.estimate(KEY, model := External(Noisy(seconds=0.2), executor=pool), 1, 100)
    assert len(model.calls) == Noisy.ended == 3


@pytest.mark.slow
def test_dask_makes_equal_calls_separately_and_loses_none(tmp_path):
    distributed = pytest.importorskip("distributed")

    def noisy(x):
        with open(tmp_path / "calls", "a") as log:
            log.write(".")
        return x + np.random.default_rng().normal()

    options = {"processes": False, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster) as client:
        model = External(noisy, executor=client.get_executor())
        assert jaxvr.estimate(KEY, model, dist.Bernoulli(0.5), 200).n == 200
        assert len(np.unique(model.calls.y)) == 200
        fails = lambda x: None if x[0] > 2 else noisy(x[0])
        (tmp_path / "calls").unlink()
        with pytest.raises(ValueError, match="real numbers"):
            jaxvr.estimate(KEY, model := External(fails, executor=client.get_executor()), 1, 500)
    assert len(model.calls) == len((tmp_path / "calls").read_text())


INPUTS = {"load": dist.Gumbel(), "seed": jaxvr.Key(), "z": 2}


def parts(x):
    return {"fails": x["load"] > 0.5, "parts": x["z"] * x["load"]}


def test_calls_pickled_by_the_first_release_open_whole():
    calls = pickle.loads((Path(__file__).parent / "calls_unversioned.pickle").read_bytes())
    assert len(calls) == 24 and calls.x["seed"].dtype == np.uint32
    assert (
        calls.x["seed"][0].tolist() == [1169463205, 1127234344] and calls.x["load"][0] == -0.8821020126342773
    )
    np.testing.assert_array_equal(calls.y["fails"], calls.x["load"] > 0.5)
    np.testing.assert_array_equal(calls.y["parts"], calls.x["z"] * calls.x["load"][:, None])


def test_a_pickle_names_only_its_class_and_numpy():
    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("numpy") or name == "Calls"
            return super().find_class(module, name)

    result = jaxvr.estimate(KEY, model := External(parts), INPUTS, 200)
    calls = Strict(io.BytesIO(pickle.dumps(model.calls))).load()
    again = jaxvr.estimate(KEY, External(lambda x: 1 / 0, reuse=calls), INPUTS, 200)
    assert again.to_dict() == result.to_dict()
    assert len(pickle.loads(pickle.dumps(External(parts).calls))) == 0
    with pytest.raises(ValueError, match="later version"):
        calls.__setstate__(calls.__getstate__() | {"version": 2})


def test_rows_that_come_back_in_another_order_are_put_back_by_their_index():
    draws = jaxvr.draw(KEY, 1, 512, proposal=jaxvr.Shift(2.0))
    y = pd.Series(draws.x[:, 0] > 2)
    wanted, shuffled = draws.estimate(y.to_numpy()).value, y.sample(frac=1, random_state=0)
    relabelled = [
        shuffled.rename(lambda row: row + 1),
        shuffled.rename("run {}".format),
        y.rename("run {}".format),
    ]
    for same in (shuffled, y.sort_values(), *relabelled, pd.concat([y[:9], y[9:].reset_index(drop=True)])):
        assert draws.estimate(same).value == wanted
    assert draws.estimate({"y": shuffled}).value["y"] == wanted
    np.testing.assert_allclose(draws.estimate(shuffled.to_frame()).value, wanted, rtol=1e-6)
    with warnings.catch_warnings(action="error"), pytest.raises(jaxvr.StatusWarning, match="index of y"):
        draws.estimate(shuffled.rename(lambda row: 7 * row))


def test_draw_refuses_at_once_what_would_not_fit_in_memory():
    with pytest.raises(ValueError, match=r"n must be at most 536,334.*4 GiB"):
        jaxvr.draw(KEY, 1000, 10**10)
