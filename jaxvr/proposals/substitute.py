"""Other distributions in place of some inputs."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array
from jaxvr._support.pytree import is_traced, pytree, replace
from jaxvr.dist.base import Distribution
from jaxvr.dist.foreign import as_distribution, is_distribution
from jaxvr.dist.joint import Joint
from jaxvr.dist.parameters import Mask
from jaxvr.inputs import InputSpace, input_log_prob
from jaxvr.proposals.fitted import Fitted, no_doubts


def _is_entry(node: Any) -> bool:
    return node is None or is_distribution(node)


@pytree
class Substitute(Fitted):
    """Draw inputs from other distributions, and weight each draw by the ratio of the densities.

    `dists` has the structure of `inputs`, with `None` for an input that stays as it is. A dict may leave
    such inputs out. `optimize_proposal` tunes the parameters.

    If a substitute's support is smaller than its input's, **the model must be zero outside it**. No draw
    goes there, so nothing can check this, and whatever the model is worth there is left out of the answer.
    """

    dists: Any
    _doubts: Array | None = no_doubts()

    def __post_init__(self) -> None:
        def convert(entry: Any) -> Distribution | None:
            return None if entry is None else as_distribution(entry)

        self.__dict__["dists"] = jax.tree.map(convert, self.dists, is_leaf=_is_entry)

    def _entries(self, space: InputSpace) -> list[Distribution | None]:
        """One substitute or `None` for each input."""
        example = space.normals().example()
        dists = self.dists
        if isinstance(example, dict) and isinstance(dists, dict):
            dists = {name: jax.tree.map(lambda _: None, part) for name, part in example.items()} | dists
        entries, structure = jax.tree.flatten(dists, is_leaf=_is_entry)
        if structure != space.structure:
            raise ValueError(f"dists has structure {structure}, but inputs has {space.structure}.")
        return entries

    def _bind(self, space: InputSpace) -> Self:
        for new, old, shape in zip(self._entries(space), space.dists, space.shapes, strict=True):
            if new is None:
                continue
            if new._coordinates not in ((), shape):
                raise ValueError(
                    f"dists holds a distribution of shape {new.shape} for an input of shape {shape}."
                )
            if old is not None and new._coordinates and new._example() != old._example():
                raise ValueError(
                    f"dists holds draws like {new._example()} for an input like {old._example()}."
                )
            if new._is_discrete != (old is not None and old._is_discrete):
                raise ValueError(
                    "dists must replace a discrete input by a discrete one, and a continuous likewise."
                )
        return self._refusing_constants(space)

    def _refusing_constants(self, space: InputSpace) -> Self:
        """A constant cannot stand in for an input that varies. Traced, it makes the parameters impossible."""
        is_wrong: Mask = False
        for new, old in zip(self._entries(space), space.dists, strict=True):
            if new is not None and new._is_constant() is not False:
                is_wrong |= np.any(new._is_constant() > (old is not None and old._is_constant()))

        def spoil(leaf: Array) -> Array:
            return jnp.where(is_wrong, jnp.nan, leaf) if jnp.result_type(leaf).kind == "f" else leaf

        if is_traced(is_wrong):
            return jax.tree.map(spoil, self)
        if is_wrong:
            raise ValueError("dists holds a constant for an input that varies. Its scale must be positive.")
        return self

    def _is_valid(self) -> Any:
        dists = jax.tree.leaves(self.dists, is_leaf=is_distribution)
        return jnp.all(jnp.array([True, *(dist._is_valid() for dist in dists)]))

    def _draw(self, z: Array, space: InputSpace) -> tuple[Any, Array]:
        def one(point: Array) -> tuple[Any, Array]:
            x = space.structure.unflatten(self._drawn(point, space))
            log_weight = self._log_weight(x, space)
            # Outside the inputs' support the weight is 0, but the model could still put a NaN in a gradient.
            median = lax.stop_gradient(space.from_normal(jnp.zeros_like(point)))
            return jax.tree.map(lambda a, b: jnp.where(log_weight == -jnp.inf, b, a), x, median), log_weight

        return jax.vmap(one, in_axes=-1, out_axes=-1)(z)

    def _drawn(self, point: Array, space: InputSpace) -> list[Any]:
        pairs = zip(self._entries(space), space.dists, strict=True)
        mixed = replace(space, dists=tuple(old if new is None else new for new, old in pairs))
        return list(
            map(_keep_constants, space.dists, space.structure.flatten_up_to(mixed.from_normal(point)))
        )

    def _inputs(self, point: Array, space: InputSpace) -> tuple[Any, Array, Array | bool]:
        """The weight jumps at an end of an input's support. Carried on past it, that jump can be measured."""
        parts = self._drawn(point, space)
        is_inside = jnp.asarray(True)
        for place, (new, old) in enumerate(zip(self._entries(space), space.dists, strict=True)):
            if new is not None and old is not None and not isinstance(old, Joint):
                sides = ((jnp.greater_equal, jnp.maximum), (jnp.less_equal, jnp.minimum))
                for end, (is_within, clipped) in zip(old._support(), sides, strict=True):
                    if is_traced(end) or np.isfinite(end).any():
                        is_inside &= is_within(parts[place], end).all()
                        # Not by `where`: both sides of a jump are read on one branch, even beyond the end.
                        parts[place] = clipped(parts[place], end)
        x = space.structure.unflatten(parts)
        return x, self._log_weight(x, space), is_inside

    def _kept(self, space: InputSpace) -> tuple[Distribution | None, ...]:
        pairs = zip(self._entries(space), space.dists, strict=True)
        return tuple(old if new is None else None for new, old in pairs)

    def _log_weight(self, x: Any, space: InputSpace) -> Array:
        """log p/q at one draw."""
        parts = zip(self._entries(space), space.dists, space.structure.flatten_up_to(x), strict=True)
        return sum((_log_ratio(new, old, v) for new, old, v in parts if new is not None), jnp.zeros(()))


def _keep_constants(old: Distribution | None, x: Array) -> Array:
    if old is None or old._is_constant() is False:
        return x
    return jnp.where(old._is_constant(), old._constant(), x)


def _log_ratio(new: Distribution, old: Distribution | None, x: Array) -> Array:
    """A constant input stays as it is, so it adds nothing."""
    log_proposal = jnp.sum(jnp.where(old is not None and old._is_constant(), 0, new.log_prob(x)))
    return jnp.subtract(input_log_prob(old, x), log_proposal)
