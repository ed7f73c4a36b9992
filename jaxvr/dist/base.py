"""What every distribution shares."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvr._support.arrays import float_dtype, library_settings
from jaxvr._support.checks import check_key
from jaxvr._support.data import as_floats
from jaxvr._support.labels import Labels, aligned
from jaxvr._support.pytree import is_traced, replace
from jaxvr.dist.parameters import (
    SCALE,
    Domain,
    Mask,
    Parameter,
    Shape,
    as_parameter,
    as_shape,
    check_domain,
    draw_shape,
    epsilon,
    real,
)
from jaxvr.tracing import compiled, complement, continuous, may_jump, may_kink

D = TypeVar("D", bound="Distribution")

# Rounding to a grid of 1/16 of a standard deviation adds 0.03% to a variance.
_FEWEST_STEPS = 16
NOTICEABLE = -math.log(1e-5)
"""A family is coarse if more than exp(−NOTICEABLE) of its draws underflow or overflow: one in a usual run."""


class Distribution:
    """Independent real variables, reached by inversion. `shape` is the shape of one draw.

    The parameters are the leaves of a pytree, so they can be traced, batched and differentiated. Impossible
    parameters are refused where they are concrete, and give NaN where they are traced.

    A `scale` or `sigma` of 0, or `low == high`, makes an entry constant: its `log_prob` is 0, and a proposal
    leaves it alone. Parameters with labels, such as a Series or a dict, are paired by label in the order of
    the first. So is a method's argument, unless the distribution has passed through `jit`, which drops the
    labels.
    """

    # A family lists its parameters in `_domains`, and defines `_from_tail`, `_cdf` and `_log_prob`.
    shape: Shape
    _domains: ClassVar[dict[str, Domain]] = {}
    _is_normal_based: ClassVar[bool] = False  # `_from_normal` is cheaper than `_from_tail`

    def __post_init__(self) -> None:
        family, fields, parameters = type(self).__name__, self.__dict__, {}
        given, labels = aligned(family, {name: fields[name] for name in self._domains})
        for name, domain in self._domains.items():
            label = f"{family}'s {name}"
            parameters[name] = as_parameter(label, given[name])
            check_domain(label, parameters[name], domain)
        fields.update(parameters, shape=draw_shape(family, self.shape, parameters), _given_labels=labels)

    @property
    def _is_discrete(self) -> bool:
        return False

    @property
    def _is_whole(self) -> bool:
        """Whether its values are whole numbers."""
        return False

    @property
    def _has_neighbours(self) -> bool:
        """Whether it is discrete, with `_neighbours`, and with a `_cdf` that is smooth in its parameters."""
        return False

    @property
    def _labels(self) -> Labels:
        """Those of its parameters. They are no field, so JAX drops them when it rebuilds the pytree."""
        return self.__dict__.get("_given_labels", {})

    def _read(self, name: str, value: Any) -> Any:
        """A method's argument as floats, in the order of the parameters if both have labels."""
        return as_floats(name, aligned(type(self).__name__, {name: value}, self._labels)[0][name])

    @continuous()
    def icdf(self, u: ArrayLike) -> Array:
        """The smallest x in the support with cdf(x) ≥ u, elementwise. NaN for u outside [0, 1]."""
        u = real(self._read("u", u))
        return _icdf(self, u, complement(u))

    @continuous()
    def from_normal(self, z: ArrayLike) -> Array:
        """The quantile at Φ(z), elementwise. Unlike `icdf(ndtr(z))`, it is accurate in both tails.

        >>> from jaxvr.dist import Exponential
        >>> round(float(Exponential().from_normal(8.0)), 2)
        35.01
        """
        return _from_normal(self, self._read("z", z))

    @continuous()
    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x), elementwise."""
        return _cdf(self, self._read("x", x))

    @continuous()
    def log_prob(self, x: ArrayLike) -> Array:
        """The log of the density or mass, elementwise: −∞ outside the support."""
        return _log_prob(self, self._read("x", x))

    @continuous()
    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Independent draws by inversion, in an array of shape `shape + self.shape`."""
        return _sample(self, check_key(key), as_shape(shape))

    @property
    def _coordinates(self) -> tuple[int, ...]:
        """The shape of the normals behind one draw."""
        return self.shape

    def _example(self) -> Any:
        """The shape and dtype of one draw."""
        return jax.ShapeDtypeStruct(self.shape, float_dtype())

    def _from_tail(self, p: Array, upper: Array) -> Array:
        """The quantile with probability `p` in (0, ½] above it where `upper` holds, and below it elsewhere.

        1 − p would round to 1 long before p underflows, and lose the upper tail.
        """
        raise NotImplementedError

    def _from_normal(self, z: Array) -> Array:
        """The quantile at Φ(z). It is always finite."""
        info, (p, upper) = jnp.finfo(float_dtype()), normal_tail(z)
        return jnp.clip(self._from_tail(jnp.maximum(p, info.tiny), upper), info.min, info.max)

    def _neighbours(self, x: Array) -> tuple[Array, Array]:
        """The next values below and above each of `x`, or `x` itself where there is none."""
        low, high = self._support()
        return jnp.maximum(x - 1, low), jnp.minimum(x + 1, high)

    def _cdf(self, x: Array) -> Array:
        """`cdf` inside the support."""
        raise NotImplementedError

    def _above(self, x: Array) -> Array:
        """P(X > x) inside the support. A family with a long upper tail must not take it from `_cdf`."""
        return 1 - self._cdf(x)

    def _log_prob(self, x: Array) -> Array:
        """`log_prob` inside the support, its finite ends included."""
        raise NotImplementedError

    def _bounds(self) -> tuple[Parameter, Parameter]:
        """The least and greatest values of the family, where it is not constant."""
        return -math.inf, math.inf

    @library_settings()
    @continuous()
    def _support(self) -> tuple[Parameter, Parameter]:
        """The least and greatest values. Each broadcasts to `shape`."""
        (low, high), is_constant = self._bounds(), self._is_constant()
        if is_constant is False:
            return low, high
        value = self._constant()
        return jnp.where(is_constant, value, low), jnp.where(is_constant, value, high)

    def _scales(self) -> dict[str, Parameter]:
        return {name: getattr(self, name) for name, domain in self._domains.items() if domain is SCALE}

    def _is_constant(self) -> Mask:
        """Elementwise, whether a continuous family has shrunk to a point."""
        return next((scale == 0 for scale in self._scales().values()), False)

    def _constant(self) -> Parameter:
        """That point."""
        return getattr(self, "loc", 0.0)

    def _widened(self) -> Self:
        """With a width of 1 where it is constant, so that formulas stay finite."""
        return replace(self, **{name: scale + (scale == 0) for name, scale in self._scales().items()})

    def _is_coarse(self) -> Mask:
        """Elementwise, whether the dtype cannot hold a noticeable share of the draws. It compiles nothing."""
        return is_narrow(getattr(self, "loc", 0.0), getattr(self, "scale", 1.0))

    def _nudged(self, x: Array) -> Array:
        """Draws, moved about as far as rounding may have moved them if the family is coarse.

        The dtype is too narrow for a model whose mean changes with that.
        """
        info, (low, high) = jnp.finfo(x.dtype), self._support()
        step, median = abs(x) * info.eps, self._from_normal(jnp.zeros_like(x))
        is_grainy = self._from_normal(jnp.ones_like(x)) - median < _FEWEST_STEPS * step
        moved = x + jnp.where(is_grainy, jnp.where(x < median, -step, step), 0)
        # A clamped draw belongs further out, where no number is. A model of its log changes as much inward.
        moved = jnp.where(x - low <= step, x + 4 * step, jnp.where(high - x <= step, x - 4 * step, moved))
        moved = jnp.where(abs(x) < 2 * info.tiny, x / info.eps, moved)
        moved = jnp.where(abs(x) > info.max / 2, x * info.eps, moved)
        return jnp.where(self._is_coarse(), jnp.clip(moved, low, high), x)

    def _allowed(self) -> Array:
        """Elementwise, whether the parameters are possible."""
        tests = [domain.contains(real(getattr(self, name))) for name, domain in self._domains.items()]
        return functools.reduce(jnp.logical_and, tests, jnp.asarray(True))

    @library_settings()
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
        low, high = (lax.stop_gradient(real(end)) for end in self._bounds())
        below = jnp.where(jnp.isfinite(high), high - 1 - abs(high) / 1024, 0)
        above = jnp.where(jnp.isfinite(high), low / 2 + high / 2, low + 1 + abs(low) / 1024)
        point = jnp.where(jnp.isfinite(low), above, below)
        return jnp.floor(point) if self._is_whole else point


def from_labelled_moments(build: Callable[..., D]) -> Callable[..., D]:
    """For a family's `from_moments`: pair the mean and deviation by their labels, and keep those."""

    @functools.wraps(build)
    @continuous()
    def from_moments(cls: type[D], mean: Parameter, std: Parameter, shape: Shape = ()) -> D:
        given, labels = aligned(cls.__name__, {"mean": mean, "std": std})
        return replace(build(cls, given["mean"], given["std"], shape), _given_labels=labels)

    return from_moments


def is_narrow(centre: Parameter, width: Parameter) -> Mask:
    """Whether few numbers of the dtype lie within `width` of `centre`, though the width is not 0."""
    return (width > 0) & (width < _FEWEST_STEPS * epsilon() * abs(centre))


def normal_tail(z: Array) -> tuple[Array, Array]:
    """The probability beyond `z` on its own side, and whether that is the upper one."""
    upper = z > 0
    return lax.erfc(real(jnp.where(upper, z, -z)) * math.sqrt(0.5)) / 2, upper


def with_margin(dist: Distribution, x: Array, tail: Callable[[], tuple[Array, Array]]) -> Array:
    """`x`, the quantile at `tail()`. If it is discrete, a derivative can then find where it jumps."""
    return jaxvr_discrete(dist, *tail(), x)[0] if dist._is_discrete else x


@jax.jit
def jaxvr_discrete(dist: Distribution, p: Array, upper: Array, x: Array) -> tuple[Array, Array]:
    """`x`, and by how much the uniform exceeds P(X ≤ x). `tracing` finds this call by its name."""
    below, above = both_tails(dist, x) if dist._has_neighbours else (0, 1)
    margin = jnp.where(upper, above - p, p - below)
    return x + 0, margin.reshape(margin.shape + (1,) * (x.ndim - margin.ndim)) + jnp.zeros_like(x)


@continuous()
def chance_below(dist: Distribution, x: Array) -> Array:
    """P(X ≤ x), less 1 in the upper tail, where its derivative then keeps its digits."""
    below, above = both_tails(dist, x)
    return jnp.where(below <= above, below, -above)


@compiled
def _from_normal(dist: Distribution, z: ArrayLike) -> Array:
    x = with_margin(dist, dist._from_normal(real(z)), lambda: normal_tail(real(z)))
    return jnp.where(dist._allowed() & ~jnp.isnan(z), x, jnp.nan)


@compiled
def _icdf(dist: Distribution, u: Array, above: Array) -> Array:
    upper, inside = u > 0.5, (u > 0) & (above > 0)
    p = jnp.where(inside, jnp.where(upper, above, u), 0.5)
    x = with_margin(dist, dist._from_tail(p, upper), lambda: (p, upper))
    low, high = dist._support()
    x = jnp.where(inside, x, jnp.where(upper, high, low))
    return jnp.where((u >= 0) & (u <= 1) & dist._allowed(), x, jnp.nan)


def both_tails(
    dist: Distribution, x: ArrayLike, mark: Callable[[], Any] = contextlib.nullcontext
) -> tuple[Array, Array]:
    """P(X ≤ x) and P(X > x). `mark` is for the comparisons with the ends of the support."""
    x = jnp.floor(real(x)) if dist._is_whole else real(x)
    low, high = dist._support()
    with mark():
        is_beyond = x >= high
        inside = ((x >= low) if dist._is_discrete else (x > low)) & ~is_beyond
    wide = dist._widened()
    inner, is_known = jnp.where(inside, x, wide._interior()), dist._allowed() & ~jnp.isnan(x)
    below, above = (
        jnp.where(inside, wide._cdf(inner), is_beyond),
        jnp.where(inside, wide._above(inner), ~is_beyond),
    )
    return jnp.where(is_known, below, jnp.nan), jnp.where(is_known, above, jnp.nan)


@compiled
def _cdf(dist: Distribution, x: ArrayLike) -> Array:
    if dist._is_discrete:
        with may_jump():
            return both_tails(dist, x)[0]
    return both_tails(dist, x, may_kink)[0]


@compiled
def _log_prob(dist: Distribution, x: ArrayLike) -> Array:
    x, wide = real(x), dist._widened()
    inside = jnp.isfinite(x)
    for end, is_within in zip(wide._bounds(), (jnp.greater_equal, jnp.less_equal), strict=True):
        if is_traced(end) or np.isfinite(end).any():  # so that a derivative looks for no jump at infinity
            with may_jump():
                inside &= is_within(x, end)
    if dist._is_whole:
        inside &= x == jnp.floor(x)
    value = jnp.where(inside, wide._log_prob(jnp.where(inside, x, wide._interior())), -jnp.inf)
    if (is_constant := dist._is_constant()) is not False:
        # Two compilations of one formula for the constant may round differently.
        is_there = jnp.isclose(x, real(dist._constant()), rtol=4 * epsilon(), atol=0)
        value = jnp.where(is_constant, jnp.where(is_there, 0, -jnp.inf), value)
    return jnp.where(dist._allowed() & ~jnp.isnan(x), value, jnp.nan)


@functools.partial(compiled, static_argnums=(2,))
def _sample(dist: Distribution, key: Array, shape: tuple[int, ...]) -> Array:
    # One bit picks the tail and the rest say how far out, so both tails are finer than a uniform's.
    width = 8 * float_dtype().itemsize
    bits = jax.random.bits(key, shape + dist.shape, np.dtype(f"uint{width}"))
    p = (real(bits >> 1) + 0.5) * 2.0**-width
    upper = (bits & 1) == 1
    return jnp.where(
        dist._allowed(), with_margin(dist, dist._from_tail(p, upper), lambda: (p, upper)), jnp.nan
    )
