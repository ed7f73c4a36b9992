"""The peers that stop at a tolerance by themselves. Each loads only its own library, on its first call."""

import os
from collections.abc import Callable
from functools import partial

from benchmarks.peers.outcome import Outcome
from benchmarks.peers.terms import Asian, Terms

Solver = Callable[[float, int], Outcome]  # from a relative tolerance and a seed


def solvers(terms: Terms, cap: float) -> dict[str, Solver]:
    """`cap` is in seconds. QMCPy cannot be interrupted, so its cap is on points."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    built_in = {"QMCPy, built-in option": partial(_built_in, terms)} if isinstance(terms, Asian) else {}
    return built_in | {
        "QMCPy, integrand by hand": partial(_qmcpy, terms),
        "SciPy by hand": partial(_scipy, terms, cap, 1),
        "SciPy by hand, threaded": partial(_scipy, terms, cap, cores),
    }


def _built_in(terms: Asian, rtol: float, seed: int) -> Outcome:
    from benchmarks.peers import qmcpy_nets

    return qmcpy_nets.solve_built_in(terms, rtol, seed)


def _qmcpy(terms: Terms, rtol: float, seed: int) -> Outcome:
    from benchmarks.peers import integrands, qmcpy_nets

    return qmcpy_nets.solve(integrands.integrand(terms), rtol, seed)


def _scipy(terms: Terms, cap: float, threads: int, rtol: float, seed: int) -> Outcome:
    from benchmarks.peers import integrands, scipy_sobol

    return scipy_sobol.solve(integrands.integrand(terms), rtol, seed, cap, threads)
