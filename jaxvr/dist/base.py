"""What every distribution shares."""

import functools
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvr._support.checks import check_key
from jaxvr._support.arrays import float_dtype
from jaxvr._support.data import as_floats
from jaxvr._support.pytree import replace
from jaxvr.dist.parameters import Domain, Shape, as_parameter, as_shape, check_domain, draw_shape, real


class Distribution:
    """Independent real variables, reached by inversion. `shape` is the shape of one draw.

    The parameters are the leaves of a pytree, so they can be traced, batched and differentiated. Impossible
    parameters are refused where they are concrete, and give NaN where they are traced.
    """

    # A family lists its parameters in `_domains`, and defines `_from_tail`, `_cdf` and `_log_prob`.
    shape: Shape
    _domains: ClassVar[dict[str, Domain]] = {}
    _is_normal_based: ClassVar[bool] = False  # `_from_normal` is cheaper than `_from_tail`
    _is_discrete: ClassVar[bool] = False

    def __post_init__(self) -> None:
        family, fields, parameters = type(self).__name__, self.__dict__, {}
        for name, domain in self._domains.items():
            label = f"{family}'s {name}"
            parameters[name] = as_parameter(label, fields[name])
            check_domain(label, parameters[name], domain)
        fields.update(parameters, shape=draw_shape(family, self.shape, parameters))

    def icdf(self, u: ArrayLike) -> Array:
        """The smallest x in the support with cdf(x) ≥ u, elementwise. NaN for u outside [0, 1]."""
        return _icdf(self, as_floats("u", u))

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x), elementwise."""
        return _cdf(self, as_floats("x", x))

    def log_prob(self, x: ArrayLike) -> Array:
        """The log of the density or mass, elementwise: −∞ outside the support."""
        return _log_prob(self, as_floats("x", x))

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Independent draws by inversion, in an array of shape `shape + self.shape`."""
        return _sample(self, check_key(key), as_shape(shape))

    def _from_tail(self, p: Array, upper: Array) -> Array:
        """The quantile with probability `p` in (0, ½] above it where `upper` holds, and below it elsewhere.

        1 − p would round to 1 long before p underflows, and lose the upper tail.
        """
        raise NotImplementedError

    def _from_normal(self, z: Array) -> Array:
        """The quantile at Φ(z). It is always finite."""
        info, upper = jnp.finfo(float_dtype()), z > 0
        p = lax.erfc(real(jnp.where(upper, z, -z)) * math.sqrt(0.5)) / 2
        return jnp.clip(self._from_tail(jnp.maximum(p, info.tiny), upper), info.min, info.max)

    def _cdf(self, x: Array) -> Array:
        """`cdf` inside the support."""
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        """`log_prob` inside the support, its finite ends included."""
        raise NotImplementedError

    def _support(self) -> tuple[Any, Any]:
        """The least and greatest values. Each broadcasts to `shape`."""
        return -math.inf, math.inf

    def _allowed(self) -> Array:
        """Elementwise, whether the parameters are possible."""
        tests = [domain.contains(real(getattr(self, name))) for name, domain in self._domains.items()]
        return functools.reduce(jnp.logical_and, tests, jnp.asarray(True))

    def _is_valid(self) -> Array:
        return jnp.all(self._allowed())

    def _unconstrained(self) -> dict[str, Array]:
        """The tunable parameters, mapped onto the whole real line. Each keeps its own shape."""
        return {name: d.free(real(getattr(self, name))) for name, d in self._domains.items() if d.free}

    def _constrained(self, params: dict[str, Array]) -> Self:
        """The inverse of `_unconstrained`."""
        return replace(self, **{name: d.bind(params[name]) for name, d in self._domains.items() if d.bind})

    def _interior(self) -> Array:
        """A point well inside the support. It stands in for those outside, whose gradients would be NaN."""
        low, high = (lax.stop_gradient(real(end)) for end in self._support())
        below = jnp.where(jnp.isfinite(high), high - 1 - abs(high) / 1024, 0)
        above = jnp.where(jnp.isfinite(high), low / 2 + high / 2, low + 1 + abs(low) / 1024)
        point = jnp.where(jnp.isfinite(low), above, below)
        return jnp.floor(point) if self._is_discrete else point


@jax.jit
def _icdf(dist: Distribution, u: Any) -> Array:
    u = real(u)
    upper, inside = u > 0.5, (u > 0) & (u < 1)
    x = dist._from_tail(jnp.where(inside, jnp.where(upper, 1 - u, u), 0.5), upper)
    low, high = dist._support()
    x = jnp.where(inside, x, jnp.where(upper, high, low))
    return jnp.where((u >= 0) & (u <= 1) & dist._allowed(), x, jnp.nan)


@jax.jit
def _cdf(dist: Distribution, x: Any) -> Array:
    x = jnp.floor(real(x)) if dist._is_discrete else real(x)
    low, high = dist._support()
    inside = ((x >= low) if dist._is_discrete else (x > low)) & (x < high)
    value = jnp.where(inside, dist._cdf(jnp.where(inside, x, dist._interior())), x >= high)
    return jnp.where(dist._allowed() & ~jnp.isnan(x), value, jnp.nan)


@jax.jit
def _log_prob(dist: Distribution, x: Any) -> Array:
    x = real(x)
    low, high = dist._support()
    inside = (x >= low) & (x <= high) & jnp.isfinite(x)
    if dist._is_discrete:
        inside &= x == jnp.floor(x)
    value = jnp.where(inside, dist._log_prob(jnp.where(inside, x, dist._interior())), -jnp.inf)
    return jnp.where(dist._allowed() & ~jnp.isnan(x), value, jnp.nan)


@functools.partial(jax.jit, static_argnames="shape")
def _sample(dist: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    # One bit picks the tail and the rest say how far out, so both tails are finer than a uniform's.
    width = 8 * float_dtype().itemsize
    bits = jax.random.bits(key, shape + dist.shape, np.dtype(f"uint{width}"))
    p = (real(bits >> 1) + 0.5) * 2.0**-width
    return jnp.where(dist._allowed(), dist._from_tail(p, (bits & 1) == 1), jnp.nan)
