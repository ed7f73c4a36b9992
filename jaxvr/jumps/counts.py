"""The boundary term of a simulator's Poisson draws. It needs no search.

For a count k with mean λ, the derivative of E f(k) in λ is E[f(k + 1) − f(k)].
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array
from jaxvr.jumps.integrand import Integrand, Parameters, Term
from jaxvr.jumps.motion import motion_of
from jaxvr.jumps.neighbours import MOST_TRIED
from jaxvr.tracing.margins import Margins


def tried(margins: Margins) -> int:
    """Return how many of a run's counts are raised, one at a time."""
    return min(margins.count(margins.roles.counts), MOST_TRIED) if margins.roles.counts else 0


def term(
    integrand_at: Callable[[Parameters], Integrand],
    margins: Margins,
    parameters: Parameters,
    z: Array,
    uniforms: Array,
) -> Term:
    """Return one draw's term, from some of its counts, which follow a random one in the order of the run."""
    fixed = lax.stop_gradient(parameters)
    integrand = integrand_at(fixed)
    component = integrand.component(uniforms[0])
    point = integrand.with_seeds_of(z, component.place(z))
    log_weight, weight = integrand.split(component.log_weight(point))
    given = (point, log_weight, integrand.counts_at(point))

    values, total = margins.with_count_raised(jnp.int32(-1), *given, *fixed)
    steps = np.arange(tried(margins), dtype=np.int32)
    numbers = (steps + (uniforms[5] * total).astype(np.int32)) % jnp.maximum(total, 1)
    raised = jax.vmap(lambda number: margins.with_count_raised(number, *given, *fixed)[0])(numbers)
    changes = jnp.where(steps < total, (raised - values).T, 0)

    rates = motion_of(lambda moved: margins.rates(numbers, *given, *moved), parameters, margins.roles)
    share = jnp.maximum(total / len(steps), 1)
    return Term(changes * (weight * share), rates, jnp.any(changes != 0))
