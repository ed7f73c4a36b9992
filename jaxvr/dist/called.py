"""A distribution that calls SciPy's own functions, which work in float64 and have one for each tail."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.arrays import float_dtype
from jaxvr._support.pytree import pytree, static
from jaxvr.dist.base import Distribution, is_narrow
from jaxvr.dist.parameters import Mask, Parameter, Shape, real

_NEWER_NAMES = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf"}
_HIGHEST_DERIVATIVE = 3  # of the log density, by differences


class OnHost:
    """The functions of `source` plus `loc`, in NumPy. Their first argument is in the dtype of the draws."""

    def __init__(self, source: Any, is_discrete: bool, loc: Any = 0.0) -> None:
        self._source, self.is_discrete, self.loc = source, is_discrete, loc
        self.low, self.high = (end + loc for end in source.support())

    def _method(self, name: str) -> Callable[..., np.ndarray]:
        return getattr(self._source, name, None) or getattr(self._source, _NEWER_NAMES[name])

    @functools.cached_property
    def bulk(self) -> tuple[np.ndarray, np.ndarray]:
        """The median, and the distance between the quartiles."""
        first, median, third = map(self._method("ppf"), (0.25, 0.5, 0.75))
        return median + self.loc, third - first

    def _exact(self, x: np.ndarray) -> np.ndarray:
        """The value of `source` that was rounded to `x`."""
        if not self.is_discrete:
            return np.clip(x.astype(float), self.low, self.high)
        count = np.round(x.astype(float) - self.loc)
        return np.where((count + self.loc).astype(x.dtype) == x, count, x.astype(float) - self.loc)

    def quantile(self, p: np.ndarray, upper: np.ndarray) -> np.ndarray:
        ppf, isf, upper = self._method("ppf"), self._method("isf"), upper > 0
        at = lambda p: np.where(upper, isf(np.where(upper, p, 0.5)), ppf(np.where(upper, 0.5, p)))
        x = at(p.astype(float))
        if not np.isfinite(x).all():  # some families take 1 − p, which rounds
            x = np.where(np.isfinite(x), x, at(np.maximum(p.astype(float), np.finfo(float).eps)))
        if self.is_discrete:
            return np.clip(x + self.loc, self.low, self.high)
        # Stay off the ends, where the density may be 0 or infinite.
        low, high = (np.asarray(end, p.dtype) for end in (self.low, self.high))
        tiny = np.finfo(p.dtype).tiny
        return np.clip(
            x,
            np.maximum(np.nextafter(low, high), low + tiny),
            np.minimum(np.nextafter(high, low), high - tiny),
        )

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._source.cdf(self._counted(x))

    def sf(self, x: np.ndarray) -> np.ndarray:
        return self._method("sf")(self._counted(x))

    def _counted(self, x: np.ndarray) -> np.ndarray:
        """Some families interpolate their cdf between whole numbers."""
        return np.floor(self._exact(x)) if self.is_discrete else self._exact(x)

    def log_prob(self, x: np.ndarray, order: int) -> np.ndarray:
        """Or a derivative of that, by central differences that stay inside the support."""
        x = self._exact(x)
        if order == 0:
            return self._source.logpmf(x) if self.is_discrete else self._source.logpdf(x)
        median, width = self.bulk
        room = np.minimum(width + abs(x - median), np.minimum(x - self.low, self.high - x))
        step = np.maximum(room * 1e-14 ** (1 / (order + 2)), 4 * np.spacing(abs(x)))
        terms = (
            (-1) ** k * math.comb(order, k) * self._source.logpdf(x + (order / 2 - k) * step)
            for k in range(order + 1)
        )
        slope = sum(terms) / step**order
        return np.where(np.isfinite(slope), slope, 0)  # where the density is 0


@pytree
class Called(Distribution):
    """It is differentiable in its argument. Its parameters are SciPy's, and are not traced."""

    host: OnHost = static()
    shape: Shape = static()

    def __post_init__(self) -> None:
        pass

    @property
    def _is_discrete(self) -> bool:
        return self.host.is_discrete

    @property
    def _is_whole(self) -> bool:
        return self._is_discrete and not np.any(self.host.loc % 1)

    def _call(self, function: Callable[..., np.ndarray], *args: Array) -> Array:
        # The callback may run in a thread where float64 is off, and JAX would round it. So pass the bits.
        shape = np.broadcast_shapes(self.shape, *map(jnp.shape, args))
        arrays = [jnp.broadcast_to(lax.stop_gradient(real(arg)), shape) for arg in args]
        words = [lax.bitcast_convert_type(array, np.uint32).reshape(*shape, -1) for array in arrays]
        like = jax.ShapeDtypeStruct(words[0].shape, np.uint32)
        on_host = functools.partial(_on_words, function, float_dtype())
        found = jax.pure_callback(on_host, like, *words, vmap_method="broadcast_all")
        return lax.bitcast_convert_type(found, float_dtype()).reshape(shape)

    def _with_slope(
        self, f: Callable[..., Array], slope: Callable[..., Array], x: Array, *rest: Array
    ) -> Array:
        """`f(x, *rest)`, whose derivative in `x` is `slope(x, that value, *rest)`."""
        if self._is_discrete:
            return f(x, *rest)
        attached = jax.custom_jvp(f)

        @attached.defjvp
        def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
            value = attached(*primals)
            return value, tangents[0] * slope(primals[0], value, *primals[1:])

        return attached(real(x), *rest)

    def _from_tail(self, p: Array, upper: Array) -> Array:
        quantile = lambda p, upper: self._call(self.host.quantile, p, upper)
        slope = lambda p, x, upper: (1 - 2 * upper) * jnp.exp(-self._log_prob(x))
        return self._with_slope(quantile, slope, p, real(upper))

    def _cdf(self, x: Array) -> Array:
        slope = lambda x, _: jnp.exp(self._log_prob(x))
        return self._with_slope(lambda x: self._call(self.host.cdf, x), slope, x)

    def _above(self, x: Array) -> Array:
        slope = lambda x, _: -jnp.exp(self._log_prob(x))
        return self._with_slope(lambda x: self._call(self.host.sf, x), slope, x)

    def _log_prob(self, x: Array, order: int = 0) -> Array:
        if order > _HIGHEST_DERIVATIVE:
            raise TypeError(
                f"This distribution of scipy.stats has only {_HIGHEST_DERIVATIVE} derivatives of its "
                "log density. Use a family from jaxvr.dist."
            )
        log_prob = lambda x: self._call(functools.partial(self.host.log_prob, order=order), x)
        return self._with_slope(log_prob, lambda x, _: self._log_prob(x, order + 1), x)

    def _bounds(self) -> tuple[Parameter, Parameter]:
        return real(self.host.low), real(self.host.high)

    def _interior(self) -> Array:
        return real(self.host.bulk[0])

    def _is_coarse(self) -> Mask:
        return is_narrow(*self.host.bulk)


def _on_words(function: Callable[..., np.ndarray], dtype: np.dtype, *words: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        found = function(*(np.ascontiguousarray(array).view(dtype)[..., 0] for array in words))
        return np.array(found, dtype, order="C")[..., None].view(np.uint32)
