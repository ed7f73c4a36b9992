"""A model's `inputs`, seen as one vector of standard normals."""

import functools
import math
import numbers
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, library_settings, namespace
from jaxvr._support.checks import describe
from jaxvr._support.data import as_floats
from jaxvr._support.pytree import is_traced, pytree, replace, static
from jaxvr.dist.base import Distribution
from jaxvr.dist.foreign import as_distribution, is_distribution
from jaxvr.tracing import continuous
from jaxvr.tracing.keys import is_key
from jaxvr.tracing.simulators import SEEDS

MAX_DIMENSION = 2**23


@pytree
class Key:
    """An input that is a PRNG key, for a simulator that makes its own draws.

    Its normal, uniform and gamma draws become coordinates, to which every sampler and proposal applies. Any
    other draw stays pseudo-random, and `diagnostics.draws_left_out` names it. The law does not change.

    A reused key gives the same number, and a key may depend on data. These draws stay pseudo-random:

    - integers, permutations, raw bits and 16-bit floats;
    - a gamma draw whose key has a second use, and any other draw from that key or its descendants;
    - draws after the first 4,096, or after the first 256 (512 in a derivative) if traced `args` decide the
      length of a loop and no plan or proposal fixes their number;
    - Poisson counts, in a derivative or from jax 0.12;
    - draws in a branch, or a step of a loop, that a few trial runs did not reach;
    - every draw, if a key is rebuilt by arithmetic on its words, or `jax_threefry_partitionable` is off;
    - every draw, if a key enters a custom derivative while `args` are traced or differentiated.

    A gamma draw is inverted by iteration, so it is differentiable in its shape. That adds seconds of
    compilation, and is slower than JAX's sampler for a very large shape.

    The normal, gamma, exponential, Gumbel, logistic, Laplace, Cauchy, Pareto, Weibull and truncated normal
    have their true tails, which go further than JAX's. So do `-log(1 - u)`, `ndtri(u)` and `icdf(u)`, if the
    uniform u has only been indexed, shifted or scaled. After any other step, such as a power or a loop's
    carry, 1 − u moves in steps of 2⁻²³ in float32, so use float64 for an event rarer than about 1e-5 that
    depends on it. A draw with `mode="high"` stays on JAX's grid.

    >>> import jax, jaxvr
    >>> simulate = lambda key: jax.random.exponential(key, (3,)).sum()
    >>> result = jaxvr.auto_estimate(jax.random.key(0), simulate, jaxvr.Key(), rtol=1e-4)
    >>> round(float(result), 2), int(result.diagnostics.draws_taken_over)
    (3.0, 3)
    """


@pytree
class InputSpace:
    """The inputs' distributions, in the order of their coordinates. `None` is a standard normal.

    `shapes` are those of the coordinates. A key is a vector of normals, from which its model makes it.
    """

    dists: tuple[Distribution | None, ...]
    shapes: tuple[tuple[int, ...], ...] = static()
    structure: Any = static()
    reach: Array | None = None  # normals are clipped to it, where what lies beyond cannot matter
    keys: tuple[int, ...] = static(default=())  # the places of the inputs that are keys
    seeds: tuple[int, ...] = static(default=())  # the coordinates that are only hashed
    taken: Array | None = None  # the draws of a simulator that became coordinates
    left_out: tuple[str, ...] = static(default=())  # in words, those that did not

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_normal_based(self) -> bool:
        """Whether every input is reached more cheaply from a normal than from a uniform."""
        return all(dist is None or dist._is_normal_based for dist in self.dists)

    def example(self) -> Any:
        """The shapes and dtypes of one draw."""
        return self.structure.unflatten(
            jax.ShapeDtypeStruct(shape, float_dtype()) if dist is None else dist._example()
            for dist, shape in zip(self.dists, self.shapes, strict=True)
        )

    def with_keys(self, x: Any, key_of: Callable[[Any], Any]) -> Any:
        """A draw with `key_of(normals)` for each key."""
        parts = enumerate(self.structure.flatten_up_to(x))
        return self.structure.unflatten(key_of(part) if place in self.keys else part for place, part in parts)

    def resized(self, size: int, has_seeds: bool, taken: Array, left_out: tuple[str, ...]) -> "InputSpace":
        """With `size` coordinates for the first key, which stand for all the keys' draws."""
        sizes = dict.fromkeys(self.keys, (0,)) | {self.keys[0]: (size,)}
        shapes = tuple(sizes.get(*entry) for entry in enumerate(self.shapes))
        seeds = _seeds(shapes, self.keys[:has_seeds])
        return replace(self, shapes=shapes, seeds=seeds, taken=taken, left_out=left_out)

    def normals(self) -> "InputSpace":
        """The standard normals behind these inputs."""
        return replace(self, dists=(None,) * len(self.dists))

    def split(self, vector: Array) -> list[Array]:
        """A vector of coordinates, cut into one array for each input. Any axes before its last are kept."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        spans = zip([0, *ends], ends, self.shapes, strict=False)
        return [vector[..., start:end].reshape(vector.shape[:-1] + shape) for start, end, shape in spans]

    def unflatten(self, vector: Array) -> Any:
        return self.structure.unflatten(self.split(vector))

    def flatten(self, name: str, value: Any, owner: str = "the inputs have") -> Array:
        """One number for each coordinate, from a scalar, a flat vector, or a value shaped like the inputs."""
        xp, (leaves, structure) = namespace(value), jax.tree.flatten(value)
        if len(leaves) == 1 and np.shape(leaves[0]) in ((), (self.dim,)):
            return xp.broadcast_to(xp.asarray(leaves[0], float), (self.dim,))
        shapes = [np.shape(leaf) for leaf in leaves]
        if tuple(shapes) == self.shapes and isinstance(value, tuple | list):
            structure = self.structure  # a list for a tuple, or the reverse
        if structure != self.structure or any(
            found not in ((), wanted) for found, wanted in zip(shapes, self.shapes, strict=True)
        ):
            raise ValueError(
                f"{name} has shape {jax.tree.map(jnp.shape, value)}, but {owner} shape "
                f"{self.structure.unflatten(self.shapes)}. Give it that shape, or one number for all."
            )
        parts = [
            xp.broadcast_to(leaf, shape).ravel() for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        return xp.concatenate(parts).astype(float)

    @continuous()
    def from_normal(self, z: Array) -> Any:
        """One draw of the inputs, from a vector of standard normals."""
        z = z if self.reach is None else jnp.clip(z, -self.reach, self.reach)
        parts = zip(self.dists, self.split(z), strict=True)
        return self.structure.unflatten(
            part if dist is None else dist._from_normal(jnp.asarray(part)) for dist, part in parts
        )

    @continuous()
    def from_tails(self, tails: Array, to_normal: Callable[[Array], Array]) -> Any:
        """One draw, from tail probabilities that are negative for the lower tail."""

        def convert(dist: Distribution | None, tail: jax.Array) -> Array:
            if dist is None:
                return to_normal(tail)
            if dist._is_normal_based:
                return dist._from_normal(jnp.asarray(to_normal(tail)))
            return dist._from_tail(jnp.abs(tail), tail > 0)

        return self.structure.unflatten(map(convert, self.dists, map(jnp.asarray, self.split(tails))))

    def log_prob(self, x: Any) -> Array:
        """The log density of one draw."""
        parts = zip(self.dists, self.structure.flatten_up_to(x), strict=True)
        return sum((input_log_prob(dist, part) for dist, part in parts), jnp.zeros((), float_dtype()))

    @library_settings()
    def may_be_coarse(self) -> bool:
        """Whether the dtype may be unable to hold a noticeable share of some input's draws."""
        masks = [dist._is_coarse() for dist in self.dists if dist is not None]
        return is_traced(masks) or any(np.asarray(mask).any() for mask in masks)

    def perturbed(self, x: Any) -> Any:
        """One draw, moved about as far as rounding may have moved it."""
        parts = zip(self.dists, self.structure.flatten_up_to(x), strict=True)
        return self.structure.unflatten(part if dist is None else dist._nudged(part) for dist, part in parts)

    def is_valid(self) -> Array | np.bool_:
        return functools.reduce(operator.and_, (d._is_valid() for d in self.dists if d is not None), np.True_)


def input_log_prob(dist: Distribution | None, x: Array) -> Array:
    return jnp.sum(-(x**2 + math.log(2 * math.pi)) / 2 if dist is None else dist.log_prob(x))


def as_space(inputs: Any) -> InputSpace:
    """Read the `inputs` argument: a shape, a distribution, or a pytree of either."""
    if isinstance(inputs, InputSpace):
        return inputs
    leaves, structure = jax.tree.flatten(
        inputs, is_leaf=lambda node: _is_shape(node) or is_distribution(node) or isinstance(node, Key)
    )
    keys = tuple(place for place, leaf in enumerate(leaves) if isinstance(leaf, Key))
    leaves = [SEEDS if isinstance(leaf, Key) else leaf for leaf in leaves]
    dists = tuple(as_distribution(leaf) if is_distribution(leaf) else None for leaf in leaves)
    shapes = tuple(
        _shape(leaf) if dist is None else dist._coordinates for leaf, dist in zip(leaves, dists, strict=True)
    )
    space = InputSpace(dists, shapes, structure, keys=keys, seeds=_seeds(shapes, keys))
    if not 1 <= space.dim <= MAX_DIMENSION:
        raise ValueError(f"inputs must hold between 1 and {MAX_DIMENSION:,} numbers, got {space.dim:,}.")
    return space


def _seeds(shapes: tuple[tuple[int, ...], ...], keys: tuple[int, ...]) -> tuple[int, ...]:
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return tuple(index for place in keys for index in range(ends[place] - SEEDS, ends[place]))


def as_coordinates(name: str, value: Any) -> Any:
    """A user's numbers, to be given to `InputSpace.flatten` later. Lists of numbers become arrays."""

    def is_array(node: Any) -> bool:
        if not isinstance(node, list):
            return node is None
        return all(is_array(item) if isinstance(item, list) else _is_scalar(item) for item in node)

    def convert(leaf: Any) -> Any:
        array = as_floats(name, leaf)
        if not is_traced(array) and not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, but holds a NaN or an infinity.")
        return array

    is_flat = type(value) is tuple and all(map(_is_scalar, value))
    return convert(value) if is_flat else jax.tree.map(convert, value, is_leaf=is_array)


def _is_scalar(node: Any) -> bool:
    return isinstance(node, numbers.Real) or getattr(node, "shape", None) == ()


def _is_shape(node: Any) -> bool:
    sizes = node if isinstance(node, tuple | list) else (node,)
    whole = all(isinstance(size, numbers.Integral) and not isinstance(size, bool) for size in sizes)
    return whole and not hasattr(node, "_fields")


def _shape(leaf: Any) -> tuple[int, ...]:
    if not _is_shape(leaf):
        if is_traced(leaf) and not is_key(leaf):
            raise TypeError(
                "inputs gives a shape, so it must be known before tracing. Mark it static in jax.jit."
            )
        hint = f" Create one: {leaf.__name__}(...)." if isinstance(leaf, type) else ""
        hint += " For a simulator that takes a key, pass jaxvr.Key()." * is_key(leaf)
        raise TypeError(
            "inputs must be a whole number or a shape (for standard normals), a distribution from "
            f"jaxvr.dist, or a pytree of these, but holds {describe(leaf)}.{hint}"
        )
    shape = tuple(map(int, leaf if isinstance(leaf, tuple | list) else (leaf,)))
    if any(size < 1 for size in shape):
        raise ValueError(f"inputs must have positive sizes, got {leaf}.")
    return shape
