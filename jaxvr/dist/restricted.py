"""Any distribution, given that it lies in an interval."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr._support.arrays import float_dtype
from jaxvr._support.pytree import is_traced, pytree, static
from jaxvr.dist.base import Distribution, both_tails
from jaxvr.dist.foreign import as_distribution
from jaxvr.dist.joint import Joint
from jaxvr.dist.parameters import LIMIT, Mask, Parameter, Shape, as_parameter, as_shape, check_domain, check_order, draw_shape, real
from jaxvr.tracing import compiled


@pytree
class Truncated(Distribution):
    """`base`, given that it lies between `low` and `high`, both included. Either may be infinite.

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
        limits = {name: as_parameter(f"Truncated's {name}", getattr(self, name)) for name in ("low", "high")}
        for name, limit in limits.items():
            check_domain(f"Truncated's {name}", limit, LIMIT)
        check_order("Truncated", *limits.values())
        shape = draw_shape("Truncated", np.broadcast_shapes(as_shape(self.shape), base.shape), limits)
        self.__dict__.update(limits, base=base, shape=shape)
        with jax.core.eval_context():
            if not is_traced(self) and not _compiled_is_valid(self):
                raise ValueError(
                    f"Truncated's base has no probability between {self.low} and {self.high}, or too little "
                    f"for {float_dtype()}."
                )

    @property
    def _is_discrete(self) -> bool:  # type: ignore[override]
        return self.base._is_discrete

    @property
    def _is_whole(self) -> bool:  # type: ignore[override]
        return self.base._is_whole

    def _ends(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The probabilities below and above each end."""
        low = jnp.broadcast_to(real(self.low), self.shape)
        if self._is_discrete:
            low = jax.lax.stop_gradient(low)
            low = jnp.minimum(jnp.nextafter(low, -jnp.inf), low - jnp.finfo(low.dtype).tiny)
        return both_tails(self.base, low), both_tails(self.base, jnp.broadcast_to(real(self.high), self.shape))

    def _from_tail(self, p: Array, upper: Array) -> Array:
        # Either tail of the base is a weighted mean of those at the ends. The smaller keeps its digits.
        on_low, on_high = jnp.where(upper, p, 1 - p), jnp.where(upper, 1 - p, p)
        below, above = (on_low * a + on_high * b for a, b in zip(*self._ends(), strict=True))
        nearer = jnp.maximum(jnp.where(above < below, above, below), jnp.finfo(below.dtype).tiny)
        x, (low, high) = self.base._from_tail(nearer, above < below), self._bounds()
        return jnp.where(x < low, low, jnp.where(x > high, high, x))

    def _cdf(self, x: Array) -> Array:
        low, high = self._ends()
        return _between(low, both_tails(self.base, x)) / _between(low, high)

    def _above(self, x: Array) -> Array:
        low, high = self._ends()
        return _between(both_tails(self.base, x), high) / _between(low, high)

    def _log_prob(self, x: Array) -> Array:
        return self.base.log_prob(x) - jnp.log(_between(*self._ends()))

    def _bounds(self) -> tuple[Parameter, Parameter]:
        (least, most), low, high = self.base._support(), real(self.low), real(self.high)
        if self._is_whole:
            low, high = jnp.ceil(low), jnp.floor(high)
        return jnp.maximum(least, low), jnp.minimum(most, high)

    def _allowed(self) -> Array:
        return self.base._allowed() & (_between(*self._ends()) > 0)

    def _is_coarse(self) -> Mask:
        return self.base._is_coarse()


def _between(low: tuple[Array, Array], high: tuple[Array, Array]) -> Array:
    return jnp.where(low[1] < 0.5, low[1] - high[1], high[0] - low[0])


_compiled_is_valid = compiled(lambda dist: dist._is_valid())
