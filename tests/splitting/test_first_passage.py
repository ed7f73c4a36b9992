"""Most of these share one compiled queue: its rates, start, threshold and horizon are all traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr
from benchmarks.passage_problems import tandem
from jaxvr import Status, StatusWarning
from jaxvr.splitting.lanes import running_total
from tests.reference import KEY, assert_near, compilations, keys

N = 2**21
QUEUE = tandem(10)


def test_a_queue_overflows_as_a_linear_solve_says():
    result = QUEUE.run(KEY, N)
    assert_near(result, 9.98510e-6)
    assert isinstance(result, jaxvr.Estimate) and 0.75 * N < result.n <= N
    assert result.stderr < 0.025 * (2e7 / N) ** 0.5 * QUEUE.truth and result.variance_ratio > 100
    with compilations() as compiled:
        again, longer = QUEUE.run(KEY, N), QUEUE.run(KEY, N, steps=2**31 - 1)
    assert again.value == result.value == longer.value and compiled == []


def test_the_horizon_counts_steps_from_the_start():
    assert_near(QUEUE.run(KEY, N, steps=9), 0.1**9)  # nine arrivals in a row
    with pytest.warns(StatusWarning, match="No path passed"):
        result = QUEUE.run(KEY, N, steps=8)
    assert result.status == Status.NO_HITS | Status.NOT_CONVERGED and result.value == 0 < result.high


def test_a_start_beyond_the_threshold_is_certain():
    first, second = (QUEUE.run(key, N, start=(10, 0)) for key in keys(2))
    for result in (first, jaxvr.merge(first, second), QUEUE.run(KEY, start=(10, 0), rtol=0.1)):
        assert result.ok and result.low == result.value == result.high == 1 and result.n == 0


def test_a_start_that_has_stopped_is_pointed_out():
    with pytest.warns(StatusWarning, match=r"stop\(start\) is true"):
        assert QUEUE.run(KEY, N, start=(0, 0)).value == 0


def test_an_event_that_is_common_or_that_every_path_meets():
    assert_near(QUEUE.run(KEY, N, threshold=1), tandem(2).truth)
    result = QUEUE.run(KEY, N, args=(1.0, 0.0))
    assert result.ok and 0.9999 < result.low < result.value == 1


def test_a_tolerance_is_met_or_flagged():
    result = QUEUE.run(KEY, rtol=0.1)
    assert_near(result, QUEUE.truth)
    assert result.high - result.low <= 0.2 * result.value and result.n < N
    with pytest.warns(StatusWarning, match="before the tolerance"):
        capped = QUEUE.run(KEY, N, rtol=0.001)
    assert capped.status == Status.TOLERANCE_NOT_MET and capped.n <= N


def test_runs_merge_unless_they_share_a_key():
    runs = [QUEUE.run(key, N) for key in keys(3)]
    merged = jaxvr.merge(runs)
    assert_near(merged, QUEUE.truth)
    assert merged.n == sum(run.n for run in runs) and merged.stderr < min(run.stderr for run in runs)
    assert_near(merged.transform(jnp.log), np.log(QUEUE.truth))
    with pytest.raises(ValueError, match="same key"):
        jaxvr.merge(runs[0], runs[0])


def test_a_score_that_misleads_is_flagged():
    """The second queue overflows after the first has grown long, which its own length does not show."""
    with pytest.warns(StatusWarning, match="descend from a few.*give a score"):
        assert tandem(12, (0.1, 0.3, 0.6), 0).run(KEY, N).status & Status.DEGENERATE_WEIGHTS


def test_paths_that_outlast_the_calls_are_flagged():
    with pytest.warns(StatusWarning, match="calls ran out"):
        result = QUEUE.run(KEY, N, args=(0.0, 0.0))  # nothing ever moves
    assert result.status & Status.TRIALS_EXHAUSTED and result.high == 1 and result.n <= N


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"n": 100}, ValueError, "n must be at least"),
        ({"steps": 0}, ValueError, "steps must be at least 1"),
        ({"rtol": -1.0}, ValueError, "rtol must be positive"),
        ({"level": 95}, ValueError, "level must lie"),
        ({"threshold": np.nan}, ValueError, "threshold must not be NaN"),
        ({"args": 0.1}, TypeError, "args must be a tuple"),
        ({"stop": 0}, TypeError, "stop must be a function"),
        ({"stop": lambda queues: queues[0]}, TypeError, "stop must return one boolean"),
        ({"score": lambda queues: queues}, TypeError, "score must return one real number"),
        ({"start": "empty"}, TypeError, "start must be a number"),
        ({"start": np.array([2**40, 0])}, ValueError, "start holds integers that are too large"),
        ({"start": (1, KEY)}, TypeError, "start must not hold a key"),
        ({"start": np.array([1, 0])}, TypeError, r"step must return a state like start, which is int32\[2\]"),
        ({"step": lambda key, q, *_: (q[0] + np.random.rand(), q[1])}, TypeError, "step draws from numpy"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        QUEUE.run(KEY, **changes)


def test_a_tolerance_under_a_trace_is_refused():
    with pytest.raises(TypeError, match="cannot stop at rtol under jit"):
        jax.jit(lambda: QUEUE.run(KEY, rtol=0.1))()


def test_running_totals_are_exact():
    counts = np.random.default_rng(0).integers(0, 3000, 1001, np.int32)
    assert np.array_equal(jax.jit(running_total)(counts), counts.cumsum())
