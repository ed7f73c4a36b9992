"""The whole search, and the verdict on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr._support.arrays import select
from jaxvr.engine import compiling
from jaxvr.proposals.mixture import Mixture
from jaxvr.results import Status, flag
from jaxvr.tuning.rare.event import Event
from jaxvr.tuning.rare.explore import Exploration, explore
from jaxvr.tuning.rare.refine import failure_weights, refine, unweighted
from jaxvr.tuning.rare.regions import find_regions
from jaxvr.tuning.rare.shapes import effective_sizes

_COMMON = 0.35  # above this probability, weights add more variance than they remove
_LEAST_EFFECTIVE_DRAWS = 5


class Findings(NamedTuple):
    mixture: Mixture
    points: Any  # shaped like the inputs, with a first axis over regions
    shares: Array
    status: Array
    nans: Array
    log_heaviest: Array  # the largest weight that the mixture gives to a failure that a chain found


def _search(event: Event) -> Findings:
    event = lax.stop_gradient(event)
    found = explore(event)
    fit = refine(event, found)
    regions = find_regions(event, fit)
    nans, is_common = fit.sample.nans + regions.nans, found.plain_rate > _COMMON
    mixture = select(is_common, unweighted(fit.mixture, jnp.argmax(fit.components.shares)), fit.mixture)
    is_unsettled = ~is_common & (effective_sizes(failure_weights(fit.sample)) < _LEAST_EFFECTIVE_DRAWS)
    status = flag(Status.NON_FINITE, nans > 0) | flag(Status.NOT_CONVERGED, is_unsettled)
    points = jnp.where(regions.shares[None] > 0, regions.points, 0)
    inputs = jax.vmap(event.problem.space.from_normal, in_axes=1)(points)
    return Findings(mixture, inputs, regions.shares, status, nans, _log_heaviest(event, found, mixture))


def _log_heaviest(event: Event, found: Exploration, mixture: Mixture) -> Array:
    log_weights = -jax.nn.logsumexp(mixture._completed()._log_terms(found.chains.points), axis=0)
    return jnp.max(jnp.where(found.chains.scores > event.threshold, log_weights, -jnp.inf))


search = compiling.TunedJit(_search, {**compiling.FAST_TO_RUN, "xla_cpu_use_fusion_emitters": False})
