"""Any distribution, given that it lies in an interval."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.arrays import float_dtype
from jaxvr._support.labels import aligned
from jaxvr._support.pytree import is_traced, pytree, static
from jaxvr.dist.base import Distribution, both_tails, is_narrow
from jaxvr.dist.foreign import as_distribution
from jaxvr.dist.joint import Joint
from jaxvr.dist.narrow import Profile, where_narrow
from jaxvr.dist.parameters import (
    LIMIT,
    Mask,
    Parameter,
    Shape,
    as_parameter,
    as_shape,
    check_domain,
    check_order,
    draw_shape,
    epsilon,
    real,
)
from jaxvr.tracing import compiled

_TOLERATED = 16  # roundings, in the interval's probability, before the density is integrated instead
_MOST_ERROR = 0.01  # of that probability, past which the interval is refused


@pytree
class Truncated(Distribution):
    """`base`, given that it lies between `low` and `high`, both included. Either may be infinite.

    An interval whose probability cannot be computed to within 1% is refused.

    >>> from jaxvr.dist import Exponential
    >>> round(float(Truncated(Exponential(), 30).icdf(0.5)), 3)
    30.693
    """

    base: Distribution
    low: Parameter = -math.inf
    high: Parameter = math.inf
    shape: Shape = static(default=())

    def __post_init__(self) -> None:
        base = as_distribution(self.base)
        if isinstance(base, Joint):
            raise TypeError("Truncated's base must be of independent numbers. Truncate a copula's marginals.")
        given, labels = aligned("Truncated", {"low": self.low, "high": self.high}, base._labels)
        limits = {name: as_parameter(f"Truncated's {name}", limit) for name, limit in given.items()}
        for name, limit in limits.items():
            check_domain(f"Truncated's {name}", limit, LIMIT)
        check_order("Truncated", *limits.values())
        shape = draw_shape("Truncated", np.broadcast_shapes(as_shape(self.shape), base.shape), limits)
        self.__dict__.update(limits, base=base, shape=shape, _given_labels=labels)
        with jax.core.eval_context():
            if not is_traced(self) and not _compiled_is_valid(self):
                raise ValueError(
                    f"Truncated's base has no probability between {self.low} and {self.high}, or too little "
                    f"for {float_dtype()}."
                )

    @property
    def _is_discrete(self) -> bool:
        return self.base._is_discrete

    @property
    def _is_whole(self) -> bool:
        return self.base._is_whole

    @property
    def _has_neighbours(self) -> bool:
        return self.base._has_neighbours

    def _neighbours(self, x: Array) -> tuple[Array, Array]:
        (lower, upper), (low, high) = self.base._neighbours(x), self._bounds()
        return jnp.where(lower < low, x, lower), jnp.where(upper > high, x, upper)

    def _ends(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The probabilities below and above each end."""
        low = jnp.broadcast_to(real(self.low), self.shape)
        if self._is_discrete:
            low = lax.stop_gradient(low)
            low = jnp.minimum(jnp.nextafter(low, -jnp.inf), low - jnp.finfo(low.dtype).tiny)
        return both_tails(self.base, low), both_tails(
            self.base, jnp.broadcast_to(real(self.high), self.shape)
        )

    def _rounding(self) -> Array:
        """The relative error of the interval's probability, as a difference of the base's tails."""
        low, high = lax.stop_gradient(self._ends())
        mass = _between(low, high)
        return jnp.where(mass > 0, epsilon() * jnp.minimum(low[1], high[0]) / mass, jnp.inf)

    def _profile(self) -> Profile:
        low, high = (jnp.broadcast_to(end, self.shape) for end in self._bounds())
        is_finite = jnp.isfinite(high - low) & (low < high)
        inside = lax.stop_gradient(self.base._interior())
        log_density = lambda x: jnp.where(is_finite, self.base.log_prob(jnp.where(is_finite, x, inside)), 0)
        profile = Profile.of(log_density, jnp.where(is_finite, low, 0), jnp.where(is_finite, high, 1))
        return profile._replace(error=jnp.where(is_finite, profile.error, jnp.inf))

    def _refined(self, by_tails: Array, by_profile: Callable[[Profile], Array]) -> Array:
        """The more accurate of the two."""
        if self._is_discrete:
            return by_tails
        rounding = self._rounding()

        def better() -> Array:
            profile = self._profile()
            return jnp.where(profile.error < rounding, by_profile(profile), by_tails)

        return where_narrow(rounding > _TOLERATED * epsilon(), better, by_tails)

    def _mass(self) -> Array:
        """By the base's tails, or 1 where that is 0, so that an unused formula stays finite."""
        mass = _between(*self._ends())
        return jnp.where(mass > 0, mass, 1)

    def _from_tail(self, p: Array, upper: Array) -> Array:
        # Either tail of the base is a weighted mean of those at the ends. The smaller keeps its digits.
        on_low, on_high = jnp.where(upper, p, 1 - p), jnp.where(upper, 1 - p, p)
        below, above = (on_low * a + on_high * b for a, b in zip(*self._ends(), strict=True))
        nearer = jnp.maximum(jnp.where(above < below, above, below), jnp.finfo(below.dtype).tiny)
        x, (low, high) = self.base._from_tail(nearer, above < below), self._bounds()
        x = self._refined(x, lambda profile: profile.from_tail(p, upper))
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def _cdf(self, x: Array) -> Array:
        share = _between(self._ends()[0], both_tails(self.base, x)) / self._mass()
        return self._refined(share, lambda profile: profile.tail(x, False))

    def _above(self, x: Array) -> Array:
        share = _between(both_tails(self.base, x), self._ends()[1]) / self._mass()
        return self._refined(share, lambda profile: profile.tail(x, True))

    def _log_prob(self, x: Array) -> Array:
        return self.base.log_prob(x) - self._refined(jnp.log(self._mass()), lambda profile: profile.log_mass)

    def _bounds(self) -> tuple[Parameter, Parameter]:
        (least, most), low, high = self.base._support(), real(self.low), real(self.high)
        if self._is_whole:
            low, high = jnp.ceil(low), jnp.floor(high)
        return jnp.maximum(least, low), jnp.minimum(most, high)

    def _allowed(self) -> Array:
        error = self._refined(self._rounding(), lambda profile: profile.error)
        return self.base._allowed() & (error < _MOST_ERROR)

    def _is_coarse(self) -> Mask:
        return self.base._is_coarse() | is_narrow(self.low, (self.high - self.low) / 4)


def _between(low: tuple[Array, Array], high: tuple[Array, Array]) -> Array:
    return jnp.where(low[1] < 0.5, low[1] - high[1], high[0] - low[0])


_compiled_is_valid = compiled(lambda dist: dist._is_valid())
