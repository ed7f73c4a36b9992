"""`integrate_out`: a model with one input integrated out."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvr._support.arrays import float_dtype
from jaxvr._support.checks import check_callable, check_count
from jaxvr._support.data import as_floats
from jaxvr._support.labels import aligned
from jaxvr._support.linalg import einsum, unit
from jaxvr._support.pytree import is_traced, pytree, replace, static
from jaxvr.conditioning.boundaries import boundaries_of
from jaxvr.conditioning.roots import extent, roots_of
from jaxvr.dist import Categorical, Distribution, Empirical, Normal
from jaxvr.dist.joint import Joint
from jaxvr.dist.parameters import real
from jaxvr.inputs import as_space
from jaxvr.tracing import Traced, compiled, continuous, trace

_MOST_VALUES = 100_000


def integrate_out(
    f: Callable[..., Any],
    inputs: Any,
    over: Any = (),
    *,
    direction: ArrayLike | None = None,
    boundary: Callable[..., ArrayLike] | None = None,
    values: ArrayLike | None = None,
    probs: Callable[..., ArrayLike] | ArrayLike | None = None,
    nodes: int = 32,
    roots: int | None = None,
) -> Callable[..., Any]:
    """The model E[f | all the inputs but one]. It takes the same `inputs`, and ignores that one.

    Its mean is that of `f` and its variance is no larger. It is also smoother, which helps Sobol points and
    makes the gradient of a jump come out right. A finite discrete input is summed over exactly, and a
    continuous one by Gauss-Legendre quadrature on each piece between the roots of `boundary`.

    Args:
        f: The model, `f(x, *args)`.
        inputs: Its inputs, as for `estimate`.
        over: The keys and indices that lead to the input: `0` for `x[0]`, `("w", 3)` for `x["w"][3]`. Leave
            it out if `x` is one number.
        direction: Integrate along this vector, within the array of normals that `over` leads to.
        boundary: `boundary(x, *args)` changes sign where `f` jumps or kinks. It may return several numbers.
            Without it those places are found from the comparisons in `f`, which takes more calls.
        values: Sum over these values of the input, in place of its distribution in `inputs`.
        probs: Their probabilities, or a function `probs(x, *args)` of the other inputs that gives them.
        nodes: Calls of `f` on each piece.
        roots: The most roots that `boundary` has in all; by default its size, and at least 2. With no
            `boundary` it is the most jumps, 8 by default. Where more are found, the model returns NaN.

    >>> above = integrate_out(lambda z: z.sum() > 1, 2, over=0)
    >>> round(float(above(jnp.array([9.9, 0.0]))), 4)
    0.1587
    """
    check_callable("f", f)
    nodes = check_count("nodes", nodes, least=2, most=1000)
    roots = None if roots is None else check_count("roots", roots)
    chosen = _choose(inputs, over, whole=direction is not None)
    if values is not None or probs is not None or chosen.dist._is_discrete:
        if boundary is not None or direction is not None:
            raise ValueError("A sum over discrete values is exact, and takes no boundary or direction.")
        return _summed(f, lambda: _choose(inputs, over, whole=False), values, probs)
    if boundary is not None:
        check_callable("boundary", boundary)
    vector = None if direction is None else _check_direction(chosen.dist, direction)

    def integrated(x: Any, *args: Any) -> Any:
        chosen = _choose(inputs, over, whole=direction is not None)  # a user's own distribution may change
        x = chosen.typed(x)
        levels = None if boundary is None else trace("boundary", boundary, x, *args, order=1)
        model = trace("f", f, x, *args, order=1)
        with continuous():
            return _integrate(model, levels, chosen, vector, x, args, nodes, roots)

    return integrated


@pytree
class _Chosen:
    """One `entry` of the array at `position` among the inputs."""

    structure: Any = static()
    position: int = static()
    entry: tuple[int, ...] = static()
    dist: Distribution

    def array(self, x: Any) -> Array:
        array = real(self.structure.flatten_up_to(x)[self.position])
        if array.shape != self.dist.shape:
            raise ValueError(f"x holds an array of shape {array.shape} where inputs has {self.dist.shape}.")
        return array

    def typed(self, x: Any) -> Any:
        """`x` with the dtypes that `put` gives it."""
        return self._with_array(x, self.array(x))

    def put(self, x: Any, value: Array) -> Any:
        return self._with_array(x, self.array(x).at[self.entry].set(value))

    def _with_array(self, x: Any, array: Array) -> Any:
        leaves = self.structure.flatten_up_to(x)
        leaves[self.position] = array
        return self.structure.unflatten(leaves)

    def apply(self, method: str, value: Array) -> Array:
        """An elementwise method of the distribution, for this entry alone."""
        dist = self.dist
        if not dist._domains:  # its parameters are not one for each entry
            return getattr(dist, method)(jnp.full(dist.shape, value))[self.entry]
        single = jax.tree.map(lambda parameter: jnp.broadcast_to(parameter, dist.shape)[self.entry], dist)
        return getattr(replace(single, shape=()), method)(value)

    def from_normal(self, x: Any, z: Array) -> Any:
        return self.put(x, self.apply("_from_normal", z))


def _choose(inputs: Any, over: Any, whole: bool) -> _Chosen:
    """Follow `over` through the pytree of inputs, and then into an array unless the `whole` is wanted."""
    space, keys = as_space(inputs), over if isinstance(over, tuple) else (over,)
    paths = [
        tuple(getattr(key, "key", getattr(key, "idx", getattr(key, "name", None))) for key in path)
        for path, _ in jax.tree.leaves_with_path(space.normals().example())
    ]
    for position, (path, dist, shape) in enumerate(zip(paths, space.dists, space.shapes, strict=True)):
        if keys[: len(path)] != path:
            continue
        if position in space.keys or isinstance(dist, Joint):
            raise ValueError(
                f"over={over!r} must name an input that is independent of the others, and no key."
            )
        index = keys[len(path) :]
        if whole and index:
            raise ValueError(f"With a direction, over must lead to a whole array, not to its entry {index}.")
        if not whole and not index and math.prod(shape) == 1:
            index = (0,) * len(shape)
        fits = len(index) == len(shape) and all(
            isinstance(i, numbers.Integral) and -size <= int(i) < size
            for i, size in zip(index, shape, strict=True)
        )
        if not whole and not fits:
            example = (*path, *(0,) * len(shape))
            raise ValueError(
                f"over={over!r} does not pick one number from an input of shape {shape}. Give one index "
                f"for each axis, as in over={example[0] if len(example) == 1 else example!r}."
            )
        return _Chosen(space.structure, position, index, Normal(shape=shape) if dist is None else dist)
    names = ", ".join(repr(path[0] if len(path) == 1 else path) for path in paths)
    raise ValueError(f"over={over!r} names no input. The inputs are {names}.")


def _check_direction(dist: Distribution, direction: ArrayLike) -> Array | np.ndarray:
    vector = as_floats("direction", direction)
    if not isinstance(dist, Normal):
        raise ValueError(f"A direction needs normal inputs, not {type(dist).__name__}. Pick one with over.")
    if vector.shape != dist.shape:
        raise ValueError(f"direction has shape {vector.shape}, but the input has shape {dist.shape}.")
    if not is_traced(vector) and not 0 < np.abs(np.asarray(vector)).max() < math.inf:
        raise ValueError("direction must be finite and not zero.")
    return vector


def _along(chosen: _Chosen, vector: Array, x: Any, z: Array) -> Any:
    """A draw with its component along `vector` set to `z`, in standard units."""
    dist: Any = chosen.dist
    axis = unit(jnp.where(dist._is_constant(), 0, real(vector)), axis=None)
    standard = (chosen.array(x) - dist.loc) / dist._widened().scale
    return chosen.put(x, dist._from_normal(standard - jnp.sum(standard * axis) * axis + z * axis))


@functools.partial(compiled, static_argnums=(6, 7))
def _integrate(
    f: Traced,
    boundary: Traced | None,
    chosen: _Chosen,
    vector: Array | None,
    x: Any,
    args: tuple[Any, ...],
    nodes: int,
    roots: int | None,
) -> Any:
    @continuous()  # again, since `boundaries_of` traces it apart
    def move(z: Array) -> Any:
        return chosen.from_normal(x, z) if vector is None else _along(chosen, vector, x, z)

    if boundary is None:
        splits, trusted = boundaries_of(lambda z: f(move(z), *args), roots)
    else:
        splits, trusted = roots_of(lambda z: _as_levels(boundary(move(z), *args)), roots)
    if not chosen.dist._is_normal_based:  # a quantile function may kink at the median, as Laplace's does
        splits = jnp.append(splits, jnp.where(jnp.any(abs(splits) < 0.01), jnp.inf, 0))
    points, weights = _normal_rule(splits, nodes)
    return _weighted_sum(jax.vmap(lambda z: f(move(z), *args))(points), weights, trusted)


def _summed(
    f: Callable[..., Any], choose: Callable[[], _Chosen], values: Any, probs: Any
) -> Callable[..., Any]:
    if (values is None) != (probs is None):
        raise ValueError("Pass values and probs together.")
    if probs is not None and not callable(probs):
        values, probs = aligned("integrate_out", {"values": values, "probs": probs})[0].values()
    points = _every_value(choose().dist) if values is None else as_floats("values", values)
    if points.ndim != 1 or points.size == 0:
        raise ValueError(f"values must be a vector of numbers, but has shape {points.shape}.")
    if probs is not None and not callable(probs):
        probs = as_floats("probs", probs)
        if not is_traced(probs) and not _are_probabilities(np.asarray(probs)):
            raise ValueError(f"probs must not be negative and must sum to 1; they sum to {probs.sum():g}.")

    def summed(x: Any, *args: Any) -> Any:
        chosen = choose()
        x = chosen.typed(x)
        given = trace("probs", probs, x, *args) if callable(probs) else probs
        model = trace("f", f, x, *args)
        with continuous():
            return _sum(model, given, chosen, points, x, args)

    return summed


@compiled
def _sum(
    f: Traced, probs: Traced | Array | None, chosen: _Chosen, points: Array, x: Any, args: tuple[Any, ...]
) -> Any:
    if probs is None:
        weights = jnp.exp(jax.vmap(lambda value: chosen.apply("log_prob", value))(real(points)))
    else:
        weights = real(probs(x, *args) if isinstance(probs, Traced) else probs)
    if weights.shape != points.shape:
        raise ValueError(f"probs has shape {weights.shape}, but values has shape {points.shape}.")
    outputs = jax.vmap(lambda value: f(chosen.put(x, value), *args))(real(points))
    return _weighted_sum(outputs, weights, _are_probabilities(weights))


def _every_value(dist: Distribution) -> np.ndarray:
    table = (
        dist.values if isinstance(dist, Categorical) else dist.data if isinstance(dist, Empirical) else None
    )
    if table is not None and not is_traced(table):
        return np.unique(np.asarray(table, float_dtype()))
    ends = dist._support()
    if not is_traced(ends):
        low, high = np.min(np.asarray(ends[0])), np.max(np.asarray(ends[1]))
        if high - low < _MOST_VALUES:
            return np.arange(low, high + 1)
    raise ValueError(
        f"An exact sum needs at most {_MOST_VALUES:,} values, known before tracing. Pass those that matter, "
        "as values and probs."
    )


def _are_probabilities(weights: Any) -> Any:
    return (weights >= 0).all() & (abs(weights.sum() - 1) < 1e-4)


def _weighted_sum(outputs: Any, weights: Array, trusted: Array) -> Any:
    def total(output: Array) -> Array:
        output = real(output)
        unused = (weights == 0).reshape(-1, *(1,) * (output.ndim - 1)) & ~jnp.isfinite(output)
        return jnp.where(trusted, 1, jnp.nan) * einsum("i,i...->...", weights, jnp.where(unused, 0, output))

    return jax.tree.map(total, outputs)


def _normal_rule(splits: Array, nodes: int) -> tuple[Array, Array]:
    """Points and weights for a standard normal, with a rule on each piece. Unused splits are +∞."""
    (bulk, reach), (abscissas, weights) = extent(), np.polynomial.legendre.leggauss(nodes)
    edge = real([2 * reach])
    ends = jnp.concatenate([-edge, jnp.sort(jnp.minimum(splits, edge)), edge])[:, None]
    # Each piece is cut off relative to its own highest density, so a far one keeps its relative accuracy.
    cutoff = lax.stop_gradient(jnp.hypot(jnp.clip(0, ends[:-1], ends[1:]), bulk))
    low, high = jnp.maximum(ends[:-1], -cutoff), jnp.minimum(ends[1:], cutoff)
    half = (high - low) / 2
    points = jnp.where(low < edge, low + half * real(1 + abscissas), real(abscissas))
    return points.ravel(), (half * real(weights) * jnp.exp(-(points**2) / 2)).ravel() / math.sqrt(2 * math.pi)


def _as_levels(output: Any) -> Array:
    levels = jnp.ravel(jnp.asarray(output))
    if not jnp.issubdtype(levels.dtype, jnp.floating):
        raise TypeError(
            f"boundary must return real numbers that change sign, not {levels.dtype}. Write a - b for a > b."
        )
    return real(levels)
