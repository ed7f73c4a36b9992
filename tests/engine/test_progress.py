"""The progress bar, and Ctrl-C."""

import re
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr
from jaxvr import Status
from jaxvr.engine import driver
from jaxvr.engine.progress import ProgressBar

KEY = jax.random.key(0)
N = 2**16


def f(z):
    return 3 + jnp.sin(z[0]) * jnp.cos(z[1])


@pytest.fixture(autouse=True)
def an_update_after_every_chunk(monkeypatch):
    monkeypatch.setattr(driver, "_WORK_BEFORE_A_PAUSE", 0)
    monkeypatch.setattr(driver, "_SECONDS_BETWEEN_PAUSES", 0)
    monkeypatch.setattr(driver, "_WORK_OF_AN_EVALUATION", 0)
    monkeypatch.setattr(driver, "_core_count", lambda: 1)


@pytest.fixture
def ctrl_c_at_the_third_update(monkeypatch, request):
    owner, name = getattr(request, "param", (ProgressBar, "show"))
    show, updates = getattr(owner, name), iter(range(2))

    def show_then_interrupt(*args):
        shown = show(*args)
        if next(updates, None) is None:
            signal.raise_signal(signal.SIGINT)
        return shown

    monkeypatch.setattr(owner, name, show_then_interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    yield
    signal.signal(signal.SIGINT, previous)


def run(n=N, **options):
    return jaxvr.estimate(KEY, f, 2, n, chunk_size=256, **options)


def last_line(capsys):
    return capsys.readouterr().err.split("\r")[-1]


def assert_same(result, expected):
    assert result.n == expected.n
    np.testing.assert_allclose(result.value, expected.value, rtol=1e-6)
    np.testing.assert_allclose(result.stderr, expected.stderr, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"atol": 0.005}, {"sampler": jaxvr.MomentMatched()}],
    ids=["fixed", "tolerance", "matched"],
)
@pytest.mark.slow
def test_the_bar_shows_the_run_and_does_not_change_it(capsys, options):
    quiet = run(**options)
    assert not last_line(capsys)
    shown = run(progress=True, **options)
    assert_same(shown, quiet)
    line = last_line(capsys)
    assert re.search(r"100%.* (\S+)k/\1k \[\d\d:\d\d<00:00", line)
    assert repr(shown) in line


@pytest.mark.slow
def test_the_bar_counts_a_pilot(capsys):
    run(2000, controls=jaxvr.Controls(lambda z: z[0], 0.0, pilot=1000), progress=True)
    assert "3.00k/3.00k" in last_line(capsys)


@pytest.mark.slow
def test_thousands_of_updates_add_no_rounding_error():
    nearly_constant = lambda z: 0.1 * jnp.tanh(1e4 * (z[0] + 2))
    options = {"sampler": jaxvr.Stratified([1.0]), "chunk_size": 64}
    shown = jaxvr.estimate(KEY, nearly_constant, 1, 2**20, progress=True, **options)
    assert_same(shown, jaxvr.estimate(KEY, nearly_constant, 1, 2**20, **options))


@pytest.mark.parametrize("options", [{}, {"atol": 1e-4}], ids=["fixed", "tolerance"])
def test_ctrl_c_returns_the_estimate_so_far(options, request):
    expected = run(3 * 256)
    request.getfixturevalue("ctrl_c_at_the_third_update")
    with pytest.warns(jaxvr.StatusWarning, match="interrupted"):
        partial = run(progress=True, **options)
    assert partial.status == Status.INTERRUPTED
    assert_same(partial, expected)


@pytest.mark.slow
def test_an_interrupted_hypercube_still_has_an_honest_interval(ctrl_c_at_the_third_update):
    with pytest.warns(jaxvr.StatusWarning, match="interrupted"):
        partial = run(sampler=jaxvr.LatinHypercube(), progress=True)
    assert partial.n == 3 * 256 * 16
    assert abs(partial.value - 3) < 4 * partial.stderr


@pytest.mark.parametrize("ctrl_c_at_the_third_update", [(driver.Driver, "extend")], indirect=True)
@pytest.mark.slow
def test_without_a_bar_ctrl_c_is_not_caught(ctrl_c_at_the_third_update):
    with pytest.raises(KeyboardInterrupt):
        run(2**20, atol=1e-4)


def test_a_bar_cannot_be_traced():
    with pytest.raises(TypeError, match="progress=True cannot run under jit"):
        jax.jit(lambda: run(progress=True))()


def test_a_bar_needs_tqdm(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        run(progress=True)
