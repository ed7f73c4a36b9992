"""Other chains, JAX's transformations, and many keys. Each chain is compiled afresh."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr
from benchmarks.passage_problems import HARD_PROBLEMS, PROBLEMS, tandem
from jaxvr import Status, StatusWarning
from tests.reference import KEY, assert_covers, assert_near, keys

pytestmark = pytest.mark.slow
N = 2**21


def study(passage, count):
    with warnings.catch_warnings(action="ignore", category=StatusWarning):
        return jax.tree.map(lambda *leaves: np.stack(leaves), *(passage.run(key, N) for key in keys(count)))


@pytest.mark.parametrize(("name", "goal"), [("tandem queue, 25", 0.15), ("double well", 0.08)])
@pytest.mark.default_flags
def test_no_bias_shows_and_the_error_is_small(name, goal):
    """The goal is for 2·10⁷ steps."""
    passage = PROBLEMS[name]()
    results = study(passage, 32)
    errors = results.value / passage.truth - 1
    assert abs(errors.mean()) < 4 * errors.std() / 32**0.5
    assert errors.std() < goal * (2e7 / N) ** 0.5
    assert_covers(results, passage.truth)


def test_steps_that_pass_several_levels():
    passage = PROBLEMS["jumps over levels"]()
    assert_near(passage.run(KEY, N), passage.truth)


@pytest.mark.default_flags
def test_a_poor_score_is_seldom_both_ok_and_wrong():
    passage = HARD_PROBLEMS["a score that halves the likely route"]()
    results = study(passage, 16)
    is_wrong = (passage.truth < results.low) | (results.high < passage.truth)
    assert np.sum(results.ok & is_wrong) <= 4  # 5% of 16, and four binomial deviations


def bet(key, state, chance):
    coins, turn = state["table"]
    coins = coins + jnp.where(turn == 0, 2.0 * jax.random.bernoulli(key, chance).astype(float) - 1, 0)
    return {"table": jnp.stack([coins, (turn + 1) % 8]), "bets": state["bets"] + 0.125}


def ruin(key, chance, n=4_000_000):
    """The score is far from zero, and shows the coins only in one step of eight, so a fall means nothing."""
    score = lambda state: 1e4 + jnp.where(state["table"][1] == 1, state["table"][0], 0)
    start, stop = {"table": np.array([1.0, 0.0]), "bets": 0.0}, lambda state: state["table"][0] == 0
    return jaxvr.first_passage(
        key, bet, start, score, n, threshold=10_011, steps=10**5, stop=stop, args=(chance,)
    )


def test_a_pytree_under_jit_and_vmap_in_float64_with_strict_promotion(float64):
    chances = np.array([0.3, 0.3, 0.4])

    @jax.jit
    def run(keys, chances):
        return jax.vmap(ruin)(keys, chances)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        results = run(keys(3), chances)
    odds = (1 - chances) / chances
    truths = (odds - 1) / (odds**12 - 1)
    assert_near(results, truths)
    assert results.value.dtype == np.float64 and np.all(results.n <= 4_000_000)
    assert_near(jaxvr.merge(jax.tree.map(lambda leaf: leaf[:2], results)), truths[0])


def test_a_derivative_is_refused():
    with pytest.raises(TypeError, match="first_passage cannot be differentiated"):
        jax.grad(lambda chance: ruin(KEY, chance).value)(0.3)


def test_a_nan_and_a_read_past_the_end_are_flagged():
    def run(scores):
        step = lambda key, state, scores: (state[0] + 1, scores[state[0]] + jax.random.normal(key))
        score = lambda state: state[1]
        return jaxvr.first_passage(KEY, step, (0, 0), score, 10**5, threshold=2, steps=4, args=(scores,))

    with pytest.warns(StatusWarning, match="score was NaN"):
        assert run(np.array([0, np.nan, 0])).status & Status.NON_FINITE
    with pytest.warns(StatusWarning, match="past the end"):
        assert run(np.zeros(3)).status == Status.INDEX_OUT_OF_RANGE


def test_the_references_agree_with_independent_solutions():
    assert tandem(25).truth == pytest.approx(4.04300e-15, rel=1e-5)
    assert PROBLEMS["double well"]().truth == pytest.approx(1.9842e-3, rel=1e-4)
