"""Each example runs once, and its results are held to the true values."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import optimize, stats

from jaxvr import Status
from tests.reference import assert_near

EXAMPLES = Path(__file__).parent.parent / "examples"
TAIL, CALL, ASIAN = 8.841729e-5, 10.450584, 5.857494


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]()


def assert_within(value, truth, stderr, rounding=0.0):
    """Four standard errors, and the last digit of a truth that is rounded."""
    error = np.abs(np.asarray(value, float) - np.asarray(truth))
    np.testing.assert_array_less(error, 4 * np.asarray(stderr, float) + rounding)


def assert_true(result, truth, rounding=0.0):
    assert_within(result.check().value, truth, result.stderr, rounding)


def assert_ratio(ratio, truth, units, kurtosis):
    """Each of the two variances has a relative error below √(kurtosis / units). Pass the larger kurtosis."""
    assert_within(ratio, truth, np.asarray(truth) * np.sqrt(2 * kurtosis / units))


def assert_share(share, truth, trials):
    assert_within(share, truth, np.sqrt(truth * (1 - truth) / trials))


def assert_shifted_ratio(result, threshold, shift, ratio):
    moment = lambda k: np.exp(k * (k - 1) * shift**2 / 2 + stats.norm.logsf(threshold + (k - 1) * shift))
    assert_ratio(result.variance_ratio, ratio, result.n, moment(4) / (moment(2) - moment(1) ** 2) ** 2)


@pytest.mark.slow
@pytest.mark.default_flags
def test_quickstart():
    _, plain, tuned, study = run("quickstart")
    assert_share(plain.value, TAIL, 100_000)
    assert_true(tuned, TAIL)
    assert_shifted_ratio(tuned, 3.75, 3.877, 2704)
    assert study.flagged == 0
    assert_share(study.coverage, 0.95, 1000)


@pytest.mark.slow
def test_importance_sampling():
    results, shifts, exponential = run("importance_sampling")
    assert_share(np.mean(results["plain"].estimates.value == 0), (1 - TAIL) ** 10_000, 1000)
    assert_true(results["shift by 2"], TAIL)
    assert_shifted_ratio(results["shift by 2"], 3.75, 2.0, 375)
    for threshold, truth, shift, ratio in [
        (3.75, TAIL, 3.877, 2704),
        (6.0, 9.865876e-10, 6.082, 1 / 9.865876e-10 / 6.842),
        (10.0, 7.619853e-24, 10.050, 1 / 7.619853e-24 / 11.73),
    ]:
        result = results[f"tuned, {threshold:g}σ"]
        assert_true(result, truth)
        assert_shifted_ratio(result, threshold, shift, ratio)
        # Within 0.2 of the best shift, the variance is within 5% of the least.
        assert shifts[threshold] == pytest.approx(shift, abs=0.2)
    assert_true(results["exponential"], TAIL)
    assert results["exponential"].variance_ratio > 2704
    assert exponential.loc <= 3.75


@pytest.mark.slow
def test_antithetic():
    results = run("antithetic")
    means, pairs = np.array([0.5, 2, 10]), 2_000_000
    assert_true(results["gamma integral"], 2)
    assert_ratio(results["gamma integral"].variance_ratio, 1.239, pairs, kurtosis=88)
    assert_true(results["square"], means**2 + 1)
    assert_ratio(results["square"].variance_ratio, means**2 + 0.5, pairs, kurtosis=15)
    assert_true(results["knock-in"], 7.492758)
    # The two halves of a pair never both pay, so their covariance is minus the squared mean.
    price = stats.lognorm(0.2, scale=100 * np.exp(0.03))
    second = np.exp(-0.1) * price.expect(lambda s: (s - 100) ** 2, lb=120, ub=1000)
    ratio = (second - 7.492758**2) / (second - 2 * 7.492758**2)
    assert_ratio(results["knock-in"].variance_ratio, ratio, pairs, kurtosis=10)


@pytest.mark.slow
@pytest.mark.default_flags
def test_control_variates():
    results = run("control_variates")
    table, weibull = results.pop("linear control"), results.pop("weibull")
    for name, result in results.items():
        assert_true(result, CALL if name.startswith("call") else ASIAN)
    for name in ("call, S_T", "call, parity"):
        assert_ratio(results[name].variance_ratio, 1 / (1 - 0.9245**2), 100_000, kurtosis=7)
    alone = [results[f"asian, {name}"].stderr for name in ("S_T", "European call", "mean of S", "geometric")]
    assert results["asian, all four"].stderr < min(alone)

    assert_true(weibull, 2.166865)
    assert_ratio(weibull.variance_ratio, 1 / 0.5495**2, 1_000_000, kurtosis=13)

    for name in table.names:
        assert_true(table[name].estimate, 4.31220)
    assert_ratio(table["antithetic"].variance_ratio, 1.23, 250_000, kurtosis=16)
    assert_ratio(table["control"].variance_ratio, 106, 500_000, kurtosis=110)
    assert_ratio(table["both"].variance_ratio, 112, 250_000, kurtosis=53)


@pytest.mark.slow
def test_moment_matching():
    results, forwards, by_hand = run("moment_matching")
    for name, result in results.items():
        assert_true(result, CALL if name.startswith("call") else ASIAN)
    for name in ("matched normals", "matched prices", "entropy weights"):
        assert results[f"call, {name}"].stderr < results["call, plain"].stderr / 2  # ρ = 0.9245 gives 2.6
    np.testing.assert_allclose(forwards, 100 * np.exp(0.01 * np.arange(1, 6)), rtol=1e-5)
    assert_within(by_hand, ASIAN, results["asian, entropy weights"].stderr)


@pytest.mark.slow
def test_conditioning():
    two_strikes, exponential_sum, credit = run("conditioning")
    for row in two_strikes.rows:
        assert_true(row.estimate, 7.660987)
    assert 1 < two_strikes["conditioned"].variance_ratio < two_strikes["and antithetic"].variance_ratio

    errors = exponential_sum.check().stderr
    for name, value in exponential_sum.value.items():
        assert_within(value, 0.252355, errors[name])
    assert_ratio((errors["plain"] / errors["given z"]) ** 2, 1.617, 200_000, kurtosis=4)
    assert_true(credit, [0.056584, 1.025002e-5])


@pytest.mark.slow
def test_greeks():
    results = run("greeks")
    truths = {
        ("call", "price"): CALL,
        ("call", "delta"): 0.636831,
        ("call", "vega"): 37.524035,
        ("call", "gamma"): 0.018762,
        ("digital", "price"): 0.532325,
        ("digital", "delta"): 0.018762,
    }
    pathwise, found = results["pathwise"]
    assert pathwise.status & Status.DISCONTINUOUS
    assert found.pop(("digital", "delta")) == (0, 0)
    for name in ("conditioned", "likelihood ratio"):
        assert results[name][0].ok
        assert results[name][1].keys() == truths.keys()
    for _, found in results.values():
        for greek, (value, stderr) in found.items():
            assert_within(value, truths[greek], stderr, rounding=5e-7)


@pytest.mark.slow
def test_autocallable():
    result = run("autocallable")
    assert_true(result, 0.84855, rounding=1e-4)
    assert_near(result.gradient, (0.8251 / 3, -1.0256 / 3))  # the assets are alike


@pytest.mark.slow
def test_discrete_choice():
    chances = run("discrete_choice")
    assert chances["pathwise"] == 0.5
    assert abs(chances["with the boundary term"] - 1 / 6) < 0.01


@pytest.mark.slow
def test_tandem_queue():
    results = run("tandem_queue")
    assert_near(results[10], 9.98510e-6)
    assert_near(results[25], 4.04300e-15)


def test_auto_estimate():
    results = run("auto_estimate")
    for strike, truth in {100: ASIAN, 140: 0.02252271}.items():
        assert_true(results[strike], truth)
        assert results[strike].high - results[strike].low < 2e-4 * results[strike].value


@pytest.mark.slow
def test_calibration():
    params, prices = run("calibration")
    # A parameter's error is that of the prices over their slope in it: about 40 in vol, and 0.8 in skew.
    stderr = float(prices.check().stderr.max())
    assert_within(params["vol"], 0.25, stderr / 40)
    assert_within(params["skew"], 0.5, stderr / 0.8)


@pytest.mark.slow
def test_shortfall():
    at_risk, shortfall = run("shortfall")
    assert_true(at_risk, [16.7, 26.4, 46.9], rounding=0.05)
    assert_true(shortfall, [30.04, 39.08, 58.81], rounding=0.005)


@pytest.mark.slow
def test_barbershop():
    whole_day, paired, simulated = run("barbershop")
    for result in (whole_day.check(), paired.check()):
        for name, value in result.value.items():
            assert_within(value, simulated[name].value, np.hypot(result.stderr[name], simulated[name].stderr))
            assert result.variance_ratio[name] > 1
    errors = whole_day.stderr
    assert errors["saved"] < np.hypot(errors["one"], errors["two"])


@pytest.mark.slow
def test_variates():
    samples, variance, normal = run("variates")
    for law in ("laplace", "norm", "cauchy"):
        assert stats.kstest(samples[law], law).pvalue > 1e-4
    assert_true(variance, 2)
    assert_share(normal.check().acceptance_rate, np.sqrt(np.pi / 2 / np.e), 100_000)


@pytest.mark.slow
def test_kernels():
    errors, slopes = run("kernels")
    # Smoothing flattens a slope by a share of h² = 0.0025.
    assert_true(slopes["X1 given X2"], 0.3, rounding=0.001)
    assert_true(slopes["X2 given X1"], 0.2752, rounding=0.001)
    for d, (few, many) in errors.items():
        for size, squared_errors in ((500, few), (16_000, many)):
            assert_within(squared_errors.mean(), normal_kde_error(d, size), stats.sem(squared_errors))
        # The exact error that both sizes match has the stated rate in the limit.
        fall = normal_kde_error(d, 1e13) / normal_kde_error(d, 1e12)
        assert np.log10(fall) == pytest.approx(-4 / (d + 4), abs=0.01)


def normal_kde_error(d, size):
    """The mean squared error, on the example's grid, of a Gaussian kernel with h ∝ M^(−1/(d+4))."""
    covariance, h2 = np.array([[1.09, 0.3], [0.3, 1.0]])[:d, :d], size ** (-2 / (d + 4))
    points = np.stack(np.meshgrid(*[np.linspace(-1, 1, 5)] * d), axis=-1).reshape(-1, d)
    widened = lambda by: stats.multivariate_normal(cov=covariance * (1 + by)).pdf(points)
    second = widened(h2 / 2) / np.sqrt(np.linalg.det(4 * np.pi * h2 * covariance))
    return np.mean((widened(h2) - widened(0)) ** 2 + (second - widened(h2) ** 2) / size)


@pytest.mark.slow
def test_gallery():
    matplotlib.use("agg")
    figure = run("gallery")
    figure.canvas.draw()
    plt.close(figure)
    assert all(ax.has_data() for ax in figure.axes)


@pytest.mark.slow
def test_diffrax_sde():
    result = run("diffrax_sde")
    assert_near(result, (15 / 16) ** 32 + (1 - (15 / 16) ** 32) / (1 - (15 / 16) ** 2) / 64)
    assert result.variance_ratio > 30


def test_structure():
    """It fails where the loads pass the spring's force at the limit, so the stiffness integrates out."""
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    mean = lambda table: weights @ table @ weights / (2 * np.pi)
    standard = lambda z: 6**0.5 / np.pi * (-np.log(-stats.norm.logcdf(z)) - np.euler_gamma)  # Gumbel
    pair = lambda rho: (standard(z[:, None]), standard(rho * z[:, None] + (1 - rho**2) ** 0.5 * z))
    wind, snow = pair(optimize.brentq(lambda rho: mean(np.multiply(*pair(rho))) - 0.4, 0, 0.9))
    stiffness = stats.lognorm(np.log(1.01) ** 0.5, scale=60 / 1.01**0.5)
    assert_near(run("structure"), mean(stiffness.cdf((80 + 9 * wind + 10 * snow) / (1.9 + 0.2 * 1.9**3))))


@pytest.mark.slow
def test_column_design():
    assert_near(run("column_design"), 1e-3, 2e-5)


@pytest.mark.slow
def test_multilevel():
    result = run("multilevel")
    assert_near(result, 5.76309, float(result.bias))


@pytest.mark.slow
def test_numpyro_evidence():
    assert_near(run("numpyro_evidence"), -31.311347)


@pytest.mark.slow
def test_information_gain():
    result = run("information_gain")
    assert_near(result, 4.457380, float(result.bias))


@pytest.mark.slow
def test_bermudan():
    """A learnt rule falls short of the best, here by less than a cent."""
    assert_near(run("bermudan"), 4.47781 - 0.005, 0.005)


UNCHECKED = [path.name for path in sorted(EXAMPLES.glob("*.py")) if f"test_{path.stem}" not in globals()]


@pytest.mark.parametrize("name", UNCHECKED)
@pytest.mark.slow
def test_any_other_example_runs(name):
    command = [sys.executable, "-W", "error", str(EXAMPLES / name)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"MPLBACKEND": "agg"})
    assert done.returncode == 0, done.stderr
