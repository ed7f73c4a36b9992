"""What each plot draws, read back from its axes."""

import subprocess
import sys

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import stats

import jaxvr
from jaxvr import Status, plot
from jaxvr.results import Count, Diagnostics
from jaxvr.studies.comparison import Row

Z = np.random.default_rng(0).standard_normal((5000, 2))
X, Y = Z[:, 0], 2 * Z[:, 0] + Z[:, 1]


@pytest.fixture(autouse=True)
def rendered():
    """Some of matplotlib's warnings come only when it draws."""
    matplotlib.use("agg")
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).draw_without_rendering()
    finally:
        plt.close("all")


def stated(stderr, n, status=0):
    return jaxvr.Estimate(
        stderr, stderr, stderr, stderr, stderr, np.int32(status), Diagnostics(), Count.of(n)
    )


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.slow
def test_matplotlib_is_optional():
    script = (
        "import sys, jaxvr; assert 'matplotlib' not in sys.modules;"
        "sys.modules['matplotlib'] = None; import jaxvr.plot"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.splitlines()[-1].startswith("ImportError: jaxvr.plot needs matplotlib")


def test_convergence_sorts_by_calls_and_marks_flags():
    results = {
        "plain": [stated(0.01, 10_000), stated(0.1, 100, Status.FEW_HITS), stated(0.0, 10, Status.NO_HITS)],
        "better": [stated(1e-25, 2**35)],
    }
    ax = plot.convergence(results)
    plain, better, flagged, guide = (line.get_xydata() for line in ax.lines)
    np.testing.assert_array_equal(plain, [[10, np.nan], [100, 0.1], [10_000, 0.01]])
    np.testing.assert_array_equal(better, [[2**35, 1e-25]])
    np.testing.assert_array_equal(flagged, plain[:2])
    assert np.polyfit(*np.log(guide).T, 1)[0] == pytest.approx(-0.5)
    assert legend_of(ax)[:3] == ["plain", "better", "flagged"]
    assert ax.get_xscale() == ax.get_yscale() == "log"


@pytest.mark.parametrize(("rmse", "shown"), [(None, 2.0), (3.0, 3.0)])
def test_convergence_shows_a_studys_real_error(rmse, shown):
    runs = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), stated(1.0, 100))
    study = jaxvr.Study(runs, flagged=0.0, mean=0.0, true_error=2.0, stated_error=1.0, rmse=rmse)
    assert plot.convergence({"a": [study]}).lines[0].get_xydata().tolist() == [[100, shown]]


def test_one_of_several_outputs_is_picked_by_name_or_position():
    results = {"a": [stated({"call": np.array([1.0, 2.0]), "put": 3.0}, 100)]}
    ax = plot.convergence(results, output="call[1]")
    assert plot.convergence(results, output=2, ax=ax) is ax
    assert [line.get_ydata()[0] for line in ax.lines if line.get_label() == "a"] == [2, 3]
    for output in (None, "calls"):
        with pytest.raises(ValueError, match=r"'call\[0\]', 'call\[1\]', 'put'"):
            plot.convergence(results, output=output)


def test_comparison_bars_run_from_one_to_each_ratio():
    figures = [(1.0, 1.0, 0), (2704.0, 900.0, 0), (0.75, 0.5, 0), (np.nan, np.inf, Status.NO_HITS)]
    rows = tuple(Row(stated(1.0, 9, code), ratio, None, 1.0, gain) for ratio, gain, code in figures)
    ax = plot.comparison(jaxvr.Comparison(rows, np.zeros(4, np.int32), ("plain", "good", "bad", "lost")))
    ends = [[bar.get_x() + bar.get_width() for bar in bars] for bars in ax.containers]
    assert ends == [[1, 2704, 0.75, 1], [1, 900, 0.5, 1]]
    assert [text.get_text().strip() for text in ax.texts[:4]] == ["1", "2,704", "0.75", "?"]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["plain", "good", "bad", "lost (flagged)"]


@pytest.mark.parametrize("size", [1, 3, 50])
def test_descent_of_a_shift_runs_from_zero_to_its_last_stage(size):
    history = np.outer([1.0, 2.0, 2.0, 2.0], np.arange(1, size + 1))
    ax = plot.descent(jaxvr.ShiftFit({"z": history[-1]}, 9.0, {"z": history}, 2, np.int32(0), Count.of(1)))
    assert [line.get_ydata().tolist() for line in ax.lines] == [[0, k, 2 * k] for k in range(1, size + 1)]
    assert (ax.get_legend() and legend_of(ax)) == (["z[0]", "z[1]", "z[2]"] if size == 3 else None)


def test_descent_of_a_proposal_shows_its_variance_ratio():
    ax = plot.descent(jaxvr.ProposalFit(None, 90.0, np.array([3.0, 80.0, 90.0]), np.int32(0), Count.of(1)))
    assert ax.lines[0].get_ydata().tolist() == [3, 80, 90]


def test_control_draws_the_least_squares_line():
    ax, fit = plot.control(pd.Series(Y), X[:, None], 0.5), stats.linregress(X, Y)
    for line in ax.lines:
        np.testing.assert_allclose(line.get_ydata(), fit.intercept + fit.slope * line.get_xdata())
    assert ax.lines[1].get_xdata() == 0.5
    assert legend_of(ax)[0] == f"ρ = {fit.rvalue:.4f}, ratio {1 / (1 - fit.rvalue**2):.3g}"


def test_weights_by_rank_give_the_effective_size():
    ax = plot.weights([1e-200, 5e-200, 0, 2e-200])
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1, 2.5], [2, 1], [3, 0.5], [4, 0]], rtol=1e-6)
    assert legend_of(ax) == ["effective size 2 of 4"]


def test_thinned_weights_keep_the_largest():
    weights = np.exp(X)
    ax = plot.weights(jaxvr.EntropyFit(weights, None, None, None, np.int32(0)), X)
    across, up = ax.lines[0].get_data()
    assert len(across) < len(X)
    assert across.max() == X.max()
    np.testing.assert_allclose(up, np.exp(across) / weights.mean(), rtol=1e-5)


def test_density_is_scipys_and_holds_all_the_mass():
    weights = np.exp(X / 2)
    grid, heights = plot.density(X, weights=weights).lines[0].get_data()
    np.testing.assert_allclose(heights, stats.gaussian_kde(X, weights=weights)(grid), atol=1e-5)
    assert stats.gaussian_kde(X, weights=weights).integrate_box_1d(grid[0], grid[-1]) > 0.999


def test_an_outlier_does_not_squeeze_a_density():
    grid, _ = plot.density(np.append(X[1:], 1e6), bandwidth=0.2).lines[0].get_data()
    assert grid[-1] < 20


def test_contours_follow_the_density():
    samples = np.column_stack([X, Y])
    contours, density = plot.density(samples).collections[-1], stats.gaussian_kde(samples.T)
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        # Contours are interpolated between the points of a grid.
        np.testing.assert_allclose(density(path.vertices[::10].T), level, rtol=0.1)


def test_regression_is_a_local_mean_and_skips_gaps():
    x = X + 100 * (X > 0)
    points, curve = plot.regression(x, Y, kernel="box", bandwidth=0.25).lines[0].get_data()
    assert (points[0], points[-1]) == (x.min(), x.max())
    # A sample at the very edge of a box may round either way.
    np.testing.assert_allclose(curve, [Y[abs(x - point) <= 0.25].mean() for point in points], atol=0.02)


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: plot.convergence([stated(1.0, 9)]), TypeError, "must be a dict"),
        (lambda: plot.convergence({"a": stated(1.0, 9)}), TypeError, "must be a list"),
        (lambda: plot.convergence({"a": [stated(0.0, 9)]}), ValueError, "no positive"),
        (lambda: plot.convergence({"a": [stated(1.0, 9, [0, 0])]}), ValueError, "not a batch"),
        (lambda: plot.convergence({"a": [stated(1.0, 9)]}, output=1), ValueError, "at most 0"),
        (lambda: plot.comparison({}), TypeError, "jaxvr.compare"),
        (lambda: plot.descent(stated(1.0, 9)), TypeError, "optimize_is_shift"),
        (lambda: plot.control(Y, X[1:]), ValueError, "same number of samples"),
        (lambda: plot.control(Y, Z), ValueError, "one number for each sample"),
        (lambda: plot.control(Y, 0 * X), ValueError, "x is constant"),
        (lambda: plot.control(Y, X, ax=[]), TypeError, "one matplotlib Axes"),
        (lambda: plot.weights([1, -1]), ValueError, "not be negative"),
        (lambda: plot.density([]), ValueError, "empty"),
        (lambda: plot.density(np.ones((9, 3))), ValueError, "one or two columns"),
        (lambda: plot.regression([0, 1], [1, np.nan]), ValueError, "y must be finite"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(draw, error, message):
    with pytest.raises(error, match=message):
        draw()
    assert not plt.get_fignums()


def test_a_tail_is_drawn_with_its_band_and_measures():
    risk = jaxvr.tail_risk(jax.random.key(0), lambda z: z[0], 1, 0.999, 4000)
    ax = plot.tail(risk)
    losses, chances = ax.lines[0].get_data()
    np.testing.assert_array_less(abs(chances - stats.norm.sf(losses)), 4.5 * risk.exceedance.stderr)
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == [
        risk.value_at_risk.value,
        risk.expected_shortfall.value,
    ]
    assert len(ax.collections) == 1


@pytest.mark.slow
def test_levels_are_drawn_by_their_steps():
    result = jaxvr.multilevel(
        jax.random.key(0), lambda z: (1 + 1 / len(z) + z / len(z) / 9).prod(), 1, draws=[512] * 4
    )
    ax = plot.levels(result)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.diff([0, 2, 1.5**2, 1.25**4, 1.125**8]), atol=0.01)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2", "4", "8"]
