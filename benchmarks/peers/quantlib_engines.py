"""QuantLib's Monte Carlo engines on Sobol points. They give no error bar, so the truth must judge them."""

import itertools
import time
from collections.abc import Callable
from functools import partial

import QuantLib as ql

from benchmarks.harness import timed
from benchmarks.peers.outcome import Outcome
from benchmarks.peers.terms import MATURITY, RATE, SPOT, VOL, Asian, Barrier, Basket, HestonAsian, Terms

PRODUCTS = (Asian, Barrier, Basket, HestonAsian)
TODAY, DAY_COUNTER = ql.Date(1, 1, 2025), ql.Actual365Fixed()
SEED = 1  # for the direction numbers past the tabulated ones; 0 would take it from the clock
CONFIRMATIONS = 2  # doublings for which the error must stay within the tolerance


def solve(terms: Terms, truth: float, rtol: float, cap: float) -> tuple[float, Outcome]:
    """The seconds and outcome of the one run from which the error stays within `rtol`.

    The search for that run is not charged. Where `cap` cuts the confirmations short, the run is accepted.
    """
    deadline = time.perf_counter() + cap
    within: list[tuple[float, Outcome]] = []
    for power in itertools.count(8):
        calls = 2**power - 1  # QuantLib skips the first point
        seconds, value = timed(partial(price, terms, calls))
        latest = seconds, Outcome(value, calls, abs(value / truth - 1) <= rtol)
        within = [*within, latest] if latest[1].reached else []
        if len(within) > CONFIRMATIONS or time.perf_counter() > deadline:
            break
    return within[0] if within else latest


def price(terms: Terms, calls: int) -> float:
    """Antithetic pairs are left off: at equal calls they mostly raised the error."""
    ql.Settings.instance().evaluationDate = TODAY
    option, engine = _product(terms)
    option.setPricingEngine(engine(traits="lowdiscrepancy", requiredSamples=calls, seed=SEED))
    return option.NPV()


def _product(terms: Terms) -> tuple[ql.Instrument, Callable[..., ql.PricingEngine]]:
    # Dates are whole days and 1/50 of a year is not, so each step lasts one day and the clock runs faster.
    days = 1 if isinstance(terms, Basket) else terms.dates
    speed = MATURITY / DAY_COUNTER.yearFraction(TODAY, TODAY + days)
    spot = ql.QuoteHandle(ql.SimpleQuote(SPOT))
    call, expiry = ql.PlainVanillaPayoff(ql.Option.Call, terms.strike), ql.EuropeanExercise(TODAY + days)

    def curve(rate: float) -> ql.YieldTermStructureHandle:
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate * speed, DAY_COUNTER))

    def lognormal(vol: float) -> ql.BlackScholesProcess:
        surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol * speed**0.5, DAY_COUNTER)
        return ql.BlackScholesProcess(spot, curve(RATE), ql.BlackVolTermStructureHandle(surface))

    def asian() -> ql.Instrument:
        fixings = [TODAY + day for day in range(1, days + 1)]
        return ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, call, expiry)

    match terms:
        case Asian():
            return asian(), partial(
                ql.MCDiscreteArithmeticAPEngine, lognormal(VOL), brownianBridge=True, controlVariate=True
            )
        case Barrier():
            kind = ql.Barrier.DownOut if terms.barrier < SPOT else ql.Barrier.UpOut
            option = ql.BarrierOption(kind, terms.barrier, 0.0, call, expiry)
            # "Biased" means that only the dates are monitored, which is this contract.
            return option, partial(
                ql.MCBarrierEngine, lognormal(VOL), timeSteps=days, brownianBridge=True, isBiased=True
            )
        case Basket():
            assets = ql.StochasticProcessArray(
                [lognormal(vol) for vol in terms.vols], terms.correlation.tolist()
            )
            option = ql.BasketOption(ql.AverageBasketPayoff(call, terms.assets), expiry)
            # Engines on several factors have no bridge.
            return option, partial(ql.MCEuropeanBasketEngine, assets, timeSteps=1)
        case HestonAsian():
            per_year = [speed * value for value in (terms.v0, terms.kappa, terms.theta, terms.xi)]
            process = ql.HestonProcess(
                curve(terms.rate),
                curve(terms.dividend),
                spot,
                *per_year,
                terms.rho,
                ql.HestonProcess.FullTruncation,
            )
            # No control: its mean is that of the continuous model, which biases the stepped one.
            return asian(), partial(ql.MCDiscreteArithmeticAPHestonEngine, process, timeSteps=days)
    raise ValueError(f"QuantLib has no Monte Carlo engine for {terms}.")
