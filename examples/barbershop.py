"""The hours that a day's customers wait in all, with one barber and with two on the same draws.

The door is open for 9 hours, and everyone who came in is served. No formula is known, so the check is a
plain event-by-event simulation.
"""

import heapq

import jax
import jax.numpy as jnp
import numpy as np

import jaxvr
from jaxvr import dist

HOURS, RATES = np.array([0.0, 3.0, 9.0]), np.array([10.0, 20.0, 10.0])  # arrivals an hour, joined by lines
CUSTOMERS = 135  # the rate's integral
SERVICE = 0.05  # hours, on average
SLOTS = 230  # more customers than will ever come
INPUTS = {"gaps": dist.Exponential(1.0, SLOTS), "services": dist.Exponential(1 / SERVICE, SLOTS)}


def arrivals_of(x):
    return dist.poisson_arrivals(x["gaps"], lambda t: jnp.interp(t, HOURS, RATES), 9.0, cells=3)


def waits(x, barbers):
    def serve(free_at, customer):
        arrival, service = customer
        start = jnp.maximum(arrival, free_at.min())
        is_next = jnp.arange(barbers) == free_at.argmin()
        return jnp.where(is_next, start + service, free_at), start - arrival

    arrivals = arrivals_of(x)
    _, waited = jax.lax.scan(serve, jnp.zeros(barbers), (arrivals.times, x["services"]))
    return jnp.where(arrivals.arrived, waited, 0)


def total_waits(x):
    one, two = waits(x, 1).sum(), waits(x, 2).sum()
    return {"one": one, "two": two, "saved": one - two}


def total_service(x):
    return jnp.where(arrivals_of(x).arrived, x["services"], 0).sum()


def simulate_day(rng):
    """The same day in plain Python, with arrivals by thinning."""
    customers, now = [], rng.exponential(1 / RATES.max())
    while now < 9:
        if rng.uniform(0, RATES.max()) < np.interp(now, HOURS, RATES):
            customers.append((now, rng.exponential(SERVICE)))
        now += rng.exponential(1 / RATES.max())

    def waits_with(barbers):
        free_at, waited = [0.0] * barbers, []
        for arrival, service in customers:
            start = max(arrival, heapq.heappop(free_at))
            heapq.heappush(free_at, start + service)
            waited.append(start - arrival)
        return waited

    one, two = waits_with(1), waits_with(2)
    return {"one": sum(one), "two": sum(two), "saved": sum(one) - sum(two), "first 100": sum(one[:100])}


def main():
    key, rng = jax.random.key(0), np.random.default_rng(0)
    controls = jaxvr.Controls(total_service, SERVICE * CUSTOMERS)
    whole_day = jaxvr.estimate(key, total_waits, INPUTS, 20_000, controls=controls)
    # Short gaps and long services both lengthen the queue, and mirroring reverses both.
    first_100 = lambda x: {"first 100": waits(x, 1)[:100].sum()}
    paired = jaxvr.estimate(key, first_100, INPUTS, 20_000, sampler=jaxvr.Antithetic())

    days = [simulate_day(rng) for _ in range(2000)]
    simulated = {name: jaxvr.sample_mean([day[name] for day in days]) for name in days[0]}
    for result in (whole_day, paired):
        for name, value in result.value.items():
            print(
                f"{name:<10}{value:6.2f} ± {(result.high[name] - result.low[name]) / 2:.2f}  "
                f"ratio {result.variance_ratio[name]:.2f}  event by event {simulated[name]}"
            )
    apart = np.hypot(whole_day.stderr["one"], whole_day.stderr["two"])
    print(f"The saving's standard error is {whole_day.stderr['saved']:.3f}; on separate draws, {apart:.3f}.")
    return whole_day, paired, simulated


if __name__ == "__main__":
    main()
