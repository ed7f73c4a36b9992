"""The levels of one model, which reads its number of steps from the first axis of its draw.

A level's coordinates are the coarsest draw's, then those that split each step in two, and so on. That is a
Brownian bridge, and every level begins with the same coordinates.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array
from jaxvr._support.pytree import replace
from jaxvr.engine.hosted import Source
from jaxvr.engine.model import Model
from jaxvr.engine.problem import Problem
from jaxvr.inputs import InputSpace
from jaxvr.samplers.directions import MAX_SOBOL_DIMENSION


class Refinement:
    """Level 0 is the model on the inputs as given. Each later one is its change when the steps are halved."""

    has_limit = True

    def __init__(self, pose: Callable[[Any, InputSpace], Problem], f: Any, space: InputSpace) -> None:
        self._places = tuple(
            place for place, shape in enumerate(space.shapes) if shape and space.dists[place] is None
        )
        if isinstance(f, Source) or space.keys:
            raise TypeError(
                "multilevel refines a JAX model of standard normals. For an External model, or one that "
                "takes a Key(), pass a list of models, from the cheapest to the one wanted."
            )
        if not self._places:
            raise ValueError(
                "inputs must hold a shape, such as 4 or (4, 2): standard normals whose first axis counts "
                "steps. Distributions are not refined."
            )
        self._pose, self._f, self._space = pose, f, space
        self._increments = sum(math.prod(space.shapes[place]) for place in self._places)
        self._at = [pose(f, space)]  # the model itself, at each level
        room = max(MAX_SOBOL_DIMENSION - space.dim, 0)
        self.count = (room // self._increments + 1).bit_length()

    def label(self, level: int) -> int:
        """The steps."""
        return self._space.shapes[self._places[0]][0] << level

    def cost(self, level: int) -> float:
        """The steps of one draw, fine and coarse."""
        return self.label(level) * (1.5 if level else 1)

    def problem(self, level: int) -> Problem:
        while len(self._at) <= level:
            self._at.append(self._posed(len(self._at)))
        if level == 0:
            return self._at[0]
        base, (coarse, fine) = self._space, (problem.model for problem in self._at[level - 1 : level + 1])
        space = replace(
            base,
            dists=(*base.dists, None),
            shapes=(*base.shapes, (self._increments * (2**level - 1),)),
            structure=jax.tree_util.treedef_tuple([base.structure, jax.tree.structure(0)]),
        )
        change = fine.derived(_Change(base.structure, self._places, level), space, fine, coarse)
        change = replace(change, outputs=dataclasses.replace(change.outputs, epsilon=fine.outputs.epsilon))
        return replace(self._at[level], space=space, model=change)

    def _posed(self, level: int) -> Problem:
        finer = lambda place, shape: (shape[0] << level, *shape[1:]) if place in self._places else shape
        shapes = tuple(finer(*entry) for entry in enumerate(self._space.shapes))
        try:
            problem = self._pose(self._f, replace(self._space, shapes=shapes))
        except (TypeError, ValueError) as error:
            error.add_note("multilevel doubles the first axis, so f must read its steps from that: len(z).")
            raise
        own, first = problem.model.outputs, self._at[0].model.outputs
        if (own.structure, own.shapes) != (first.structure, first.shapes):
            raise ValueError(
                f"f must return the same shapes for any number of steps, but returns {first.shapes} for "
                f"{self.label(0)} and {own.shapes} for {self.label(level)}."
            )
        return problem


@dataclasses.dataclass(frozen=True)
class _Change:
    structure: Any
    places: tuple[int, ...]
    level: int

    def __call__(self, x: tuple[Any, Array], fine: Model, coarse: Model) -> Any:
        parts = self.structure.flatten_up_to(x[0])
        # A level's change is mostly in the sum of its last splits, so each factor's sum comes first.
        sums, details = jnp.split(x[1], [sum(parts[place][0].size for place in self.places)])
        for level in range(1, self.level + 1):
            before = list(parts)
            for place in self.places:
                whole, factors = parts[place], parts[place][0].size * (level == self.level)
                own, details = jnp.split(details, [whole.size - factors])
                first, sums = jnp.split(sums, [factors])
                half = jnp.concatenate([first, own]).reshape(whole.shape)
                half = _spread(half) if level == self.level else half
                pairs = jnp.stack([whole + half, whole - half], axis=1) * 0.5**0.5
                parts[place] = pairs.reshape(-1, *whole.shape[1:])
        return fine.outputs.unflatten(
            fine(self.structure.unflatten(parts)) - coarse(self.structure.unflatten(before))
        )


def _spread(z: jax.Array) -> jax.Array:
    """A reflection that spreads the first row evenly over all the rows."""
    mirror = np.eye(1, len(z))[0] + len(z) ** -0.5
    mirror = (mirror * (2 / (mirror @ mirror)) ** 0.5).reshape(-1, *[1] * (z.ndim - 1))
    return z - mirror * (mirror * z).sum(axis=0)
