"""QMCPy's `CubQMCNetG`, on its own Asian option and on the tuned NumPy integrands."""

import warnings
from typing import Any

import numpy as np
import qmcpy
from scipy.special import ndtri

from benchmarks.peers.integrands import Integrand
from benchmarks.peers.outcome import Outcome
from benchmarks.peers.terms import MATURITY, RATE, SPOT, VOL, Asian

MOST_NUMBERS = 2**27  # QMCPy keeps every point and several copies, so this is a few GB


def solve_built_in(terms: Asian, rtol: float, seed: int) -> Outcome:
    """The option as QMCPy's documentation prices it, by principal components."""
    option = qmcpy.FinancialOption(
        qmcpy.DigitalNetB2(terms.dates, seed=seed),
        option="ASIAN",
        volatility=VOL,
        start_price=SPOT,
        strike_price=terms.strike,
        interest_rate=RATE,
        t_final=MATURITY,
        decomp_type="PCA",
        asian_mean_quadrature_rule="RIGHT",
    )
    return _integrate(option, rtol)


def solve(integrand: Integrand, rtol: float, seed: int) -> Outcome:
    """Through `CustomFun` on uniforms, which avoids QMCPy's slower transform to paths.

    The control's coefficient is fitted once: with `update_cv_coeffs` QMCPy needed as many points or more.
    """
    uniform = qmcpy.Uniform(qmcpy.DigitalNetB2(integrand.dim, seed=seed))
    latest = np.empty((2, 0))

    def payoff(u: np.ndarray) -> np.ndarray:
        nonlocal latest
        starts = range(0, len(u), integrand.chunk)
        latest = np.hstack([integrand.evaluate(ndtri(u[i : i + integrand.chunk])) for i in starts])
        return latest[0]

    options = {}
    if integrand.has_control:
        # QMCPy asks for the control right after the payoff, on the same points, so no path is built twice.
        control = qmcpy.CustomFun(uniform, lambda u: latest[1])
        options = {"control_variates": [control], "control_variate_means": [0]}
    return _integrate(qmcpy.CustomFun(uniform, payoff), rtol, **options)


def _integrate(function: Any, rtol: float, **options: Any) -> Outcome:
    limit = 2 ** int(np.log2(MOST_NUMBERS / function.d))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qmcpy.util.MaxSamplesWarning)  # the outcome reports it
        value, data = qmcpy.CubQMCNetG(
            function, abs_tol=0, rel_tol=rtol, n_limit=limit, **options
        ).integrate()
    return Outcome(float(value), int(data.n_total), bool(data.comb_flags))
