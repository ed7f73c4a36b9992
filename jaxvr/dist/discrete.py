"""Counts. Draws are whole numbers of the default float dtype."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxvr._support.pytree import pytree, static
from jaxvr.dist.base import Distribution, is_narrow
from jaxvr.dist.incomplete import NEARLY_NORMAL, beta_coordinate, gamma_coordinate, log_density, log_tail
from jaxvr.dist.normal import normal_from_tail
from jaxvr.dist.parameters import COUNT, NON_NEGATIVE, PROBABILITY, Mask, Parameter, Shape, epsilon, real

_MAX_STEPS = 200


@pytree
class Bernoulli(Distribution):
    """1 with probability `p`, and otherwise 0."""

    p: Parameter = 0.5
    shape: Shape = static(default=())

    _domains: ClassVar = {"p": PROBABILITY}
    _is_discrete = True
    _is_whole = True
    _has_neighbours = True

    def _from_tail(self, p: Array, upper: Array) -> Array:
        return real(jnp.where(upper, p < self.p, p > 1 - self.p))

    def _cdf(self, x: Array) -> Array:
        return 1 - real(self.p)

    def _above(self, x: Array) -> Array:
        return real(self.p)

    def _log_prob(self, x: Array) -> Array:
        return _log_all(real(1), real(self.p), x > 0)

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return 0.0, 1.0


class _Count(Distribution):
    """A count whose quantile is found by searching its tail probabilities."""

    _is_discrete = True
    _is_whole = True
    _has_neighbours = True

    def _log_tail(self, k: Array, upper: Array) -> Array:
        """log P(X > k) where `upper` holds, and log P(X ≤ k) elsewhere, for k below the greatest value."""
        raise NotImplementedError

    def _moments(self) -> tuple[Array, Array, Array]:
        """The mean, the variance, and the third central moment over the variance."""
        raise NotImplementedError

    def _cdf(self, x: Array) -> Array:
        return self._tail(x, False)

    def _above(self, x: Array) -> Array:
        return self._tail(x, True)

    def _tail(self, x: Array, upper: bool) -> Array:
        mean, variance, skew = self._moments()
        is_large, deviation = variance > NEARLY_NORMAL, jnp.sqrt(jnp.maximum(variance, NEARLY_NORMAL))
        z = jnp.clip((x - mean + 0.5) / deviation, -40, 40)
        summed = jnp.exp(self._log_tail(jnp.where(is_large, 0, x), jnp.asarray(upper)))
        z -= skew * (z * z - 1) / (6 * deviation)
        return jnp.where(is_large, ndtr(-z if upper else z), summed)

    def _from_tail(self, p: Array, upper: Array) -> Array:
        # Start from the Cornish-Fisher quantile, double the stride until the answer is passed, then bisect.
        dist, p, upper = lax.stop_gradient(self), lax.stop_gradient(real(p)), jnp.asarray(upper)
        mean, variance, skew = dist._moments()
        z, log_p = normal_from_tail(p, upper), jnp.log(p)
        guess = jnp.round(mean + (jnp.sqrt(variance) * z + skew * (z * z - 1) / 6))
        slack = 4 * jnp.finfo(p.dtype).eps * (1 - log_p)  # so that rounding does not break an exact tie
        top = jnp.where(variance > 0, real(dist._support()[1]), mean)
        bottom = jnp.where(variance > 0, -1, mean - 1)
        # Where the dtype skips whole numbers, a search would always round up.
        is_large = (mean > 2 / epsilon()) | (variance > NEARLY_NORMAL)
        top = jnp.where(is_large, jnp.clip(guess, 0, top), top)
        bottom = jnp.where(is_large, top, bottom)

        def unsettled(low: Array, high: Array) -> Array:
            """Whether a whole number, of those the dtype can hold, lies strictly between the two."""
            middle = jnp.floor(low / 2 + high / 2)
            return (high == jnp.inf) | ((middle > low) & (middle < high))

        def narrow(state: Any) -> Any:
            count, k, stride, low, high = state  # the answer lies in (low, high]
            active = unsettled(low, high)
            k = jnp.where(active, jnp.clip(k, low + 1, high - 1), 0)
            excess = dist._log_tail(k, upper) - log_p
            enough = jnp.where(upper, excess <= slack, excess >= -slack)
            low, high = jnp.where(active & ~enough, k, low), jnp.where(active & enough, k, high)
            middle = jnp.floor(low / 2 + high / 2)
            k = jnp.where(enough, jnp.maximum(k - stride, middle), jnp.minimum(k + stride, middle))
            return count + 1, k, 2 * stride, low, high

        def unfinished(state: Any) -> Array:
            return jnp.any(unsettled(*state[3:])) & (state[0] < _MAX_STEPS)

        guess, bottom, top = jnp.broadcast_arrays(guess, bottom, jnp.where(dist._allowed(), top, jnp.nan))
        return lax.while_loop(unfinished, narrow, (0, guess, real(1), bottom, top))[4]


@pytree
class Binomial(_Count):
    """The number of successes in `n` independent trials, each with probability `p`.

    >>> Binomial(10, 0.3).icdf([0.01, 0.5, 0.99]).tolist()
    [0.0, 3.0, 7.0]
    """

    n: Parameter
    p: Parameter
    shape: Shape = static(default=())

    _domains: ClassVar = {"n": COUNT, "p": PROBABILITY}

    def _moments(self) -> tuple[Array, Array, Array]:
        p = real(self.p)
        return self.n * p, self.n * p * (1 - p), 1 - 2 * p

    def _log_tail(self, k: Array, upper: Array) -> Array:
        p, a, b = real(self.p), k + 1, jnp.maximum(self.n - k, 1)
        random = (p > 0) & (p < 1)
        value = log_tail(beta_coordinate(jnp.where(random, p, 0.5), a, b), ~upper, a, b)
        return jnp.where(random, value, jnp.where(upper == (p > 0), 0, -jnp.inf))

    def _log_prob(self, x: Array) -> Array:
        n, p = real(self.n), real(self.p)
        mixed, random = (x > 0) & (x < n), (p > 0) & (p < 1)
        a, b = jnp.where(mixed, x, 1), jnp.where(mixed, n - x, 1)
        value = log_density(beta_coordinate(jnp.where(random, p, 0.5), a, b), a, b) + jnp.log(1 / a + 1 / b)
        return jnp.where(mixed, jnp.where(random, value, -jnp.inf), _log_all(n, p, x > 0))

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return 0.0, self.n

    def _is_coarse(self) -> Mask:
        mean = self.n * self.p
        return (mean > 1 / epsilon()) & is_narrow(mean, abs(mean * (1 - self.p)) ** 0.5)


@pytree
class Poisson(_Count):
    """The Poisson distribution, with mean and variance `rate`."""

    rate: Parameter = 1.0
    shape: Shape = static(default=())

    _domains: ClassVar = {"rate": NON_NEGATIVE}

    def _moments(self) -> tuple[Array, Array, Array]:
        return real(self.rate), real(self.rate), real(1)

    def _coordinate(self, a: Array) -> Array:
        return gamma_coordinate(jnp.where(self.rate > 0, real(self.rate), 1), a)

    def _log_tail(self, k: Array, upper: Array) -> Array:
        value = log_tail(self._coordinate(k + 1), ~upper, k + 1)
        return jnp.where(self.rate > 0, value, jnp.where(upper, -jnp.inf, 0))

    def _log_prob(self, x: Array) -> Array:
        a = jnp.maximum(x, 1)
        value = jnp.where(self.rate > 0, log_density(self._coordinate(a), a) - jnp.log(a), -jnp.inf)
        return jnp.where(x > 0, value, -self.rate)

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return 0.0, math.inf

    def _is_coarse(self) -> Mask:
        return is_narrow(self.rate, abs(self.rate) ** 0.5)


def _log_all(n: Array, p: Array, succeed: Array) -> Array:
    """The log probability that all of `n` trials succeed, or that all fail."""
    possible = jnp.where(succeed, p > 0, p < 1)
    each = jnp.where(succeed, jnp.log(jnp.where(p > 0, p, 1)), jnp.log1p(-jnp.where(p < 1, p, 0)))
    return jnp.where(possible | (n == 0), n * each, -jnp.inf)
