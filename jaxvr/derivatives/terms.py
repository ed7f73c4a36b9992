"""The boundary terms of a model's derivatives, draw by draw, as further columns of a run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, flattened, library_settings
from jaxvr._support.pytree import pytree, replace, static
from jaxvr._support.threefry import for_purpose
from jaxvr.derivatives.models import Args, with_chosen
from jaxvr.engine.problem import Problem, each_point
from jaxvr.jumps import Boundary, Integrand, has_unseen_jump, uniforms_for
from jaxvr.jumps.directions import Directions
from jaxvr.proposals import Proposal
from jaxvr.samplers import Block
from jaxvr.samplers.iid import random_normals
from jaxvr.tracing import Traced, compiled, type_of
from jaxvr.tracing.compiling import FAST_TO_COMPILE

_DRAWS_OF_A_CHECK, _CHUNK_OF_A_CHECK = 2048, 256


class Reading(NamedTuple):
    calls: int  # of the model, that one draw's terms are worth. It is 0 if there are none
    checked: list[str]  # operations that may jump, and whose values decide
    refused: list[str]  # discrete choices that cannot be followed


@pytree
class Terms:
    """The problem's model takes `args` last. If `inputs` is given, it makes the distributions from them."""

    problem: Problem
    inputs: Traced | None
    argnums: tuple[int, ...] = static()
    order: int = static(default=1)  # at 2, the model returns a value and its gradient
    controls: int = static(default=0)  # further columns, which have no boundary term
    calls: int = static(default=1)  # of the model, that one draw's terms are worth
    directions: Directions | None = None

    def reading(self, proposal: Proposal | None) -> Reading:
        """Return what the model's trace shows, with this bound proposal."""
        leaves, structure = jax.tree.flatten((self, proposal))

        @library_settings()
        def read() -> Reading:
            found = []

            def note(terms: Terms, proposal: Proposal | None) -> None:
                boundary = terms.boundary(proposal)
                found.append(Reading(boundary.calls, boundary.roles.checked, boundary.roles.refused))

            jax.eval_shape(note, self, proposal)
            return found[0]

        return self.problem.model.program.memo(("boundary", structure, *map(type_of, leaves)), read)

    def prepared(self, proposal: Proposal | None) -> "Terms | None":
        """Ready for a run with this bound proposal; or None, if the model has no jump that moves."""
        if not (calls := self.reading(proposal).calls):
            return None
        return replace(self, calls=calls, directions=_directions(self, proposal))

    def has_unseen_jump(self, proposal: Proposal | None, draws: int) -> Array:
        """Return whether the model's values show a moving jump that these terms leave out."""
        return has_unseen_jump(_Proposed(self, proposal), self.problem.check(draws))

    def __call__(self, proposal: Proposal | None, z: Array, uniforms: Array) -> Array:
        """Return one draw's terms of each derivative, between zeros for the values and the controls."""
        boundary = self.boundary(proposal)
        outputs = self.problem.model.outputs

        def term(*chosen: Any) -> Any:
            zeros = boundary.term(jax.tree.leaves(chosen), self.directions, z, uniforms, self.problem)[0]
            return outputs.unflatten(zeros + jnp.zeros(outputs.size))

        chosen = self._chosen()
        size = len(flattened(chosen))
        mode = jax.jacrev if outputs.size < size or boundary.roles.has_reverse_rule else jax.jacfwd
        terms = flattened(mode(term, range(len(chosen)))(*chosen))
        values = outputs.size // (1 if self.order == 1 else 1 + size)
        return jnp.pad(terms, (values, self.controls))

    def _chosen(self) -> Args:
        return tuple(self.problem.model.args[-1][index] for index in self.argnums)

    def boundary(self, proposal: Proposal | None) -> Boundary:
        leaves, structure = jax.tree.flatten(self._chosen())
        problem = self.problem

        def integrand_at(leaves: list[Array]) -> Integrand:
            *others, args = problem.model.args
            args = with_chosen(args, self.argnums, jax.tree.unflatten(structure, leaves))
            space = problem.space
            space = space if self.inputs is None else replace(space, dists=self.inputs(*args).dists)
            model = replace(problem.model, args=(*others, args))
            return replace(problem, space=space, model=model).integrand(proposal)

        return Boundary(integrand_at, leaves)


@pytree
class _Proposed:
    terms: Terms
    proposal: Proposal | None

    def boundary(self) -> Boundary:
        return self.terms.boundary(self.proposal)


def _directions_of(terms: Terms, proposal: Proposal | None) -> Directions | None:
    boundary = terms.boundary(proposal)
    return boundary.directions(boundary.parameters, terms.problem.key_data)


def _has_jump(terms: Terms, proposal: Proposal | None) -> Array:
    boundary = terms.boundary(proposal)
    generator = np.random.default_rng(0)
    dim = terms.problem.space.dim + (proposal or Proposal())._extra
    key_data = for_purpose(terms.problem.key_data, "check for jumps")

    def meets(draw: tuple[Array, Array]) -> Array:
        def term(leaves: list[Array]) -> tuple[Array, Array]:
            return boundary.term(leaves, terms.directions, *draw)

        zeros, pull_back, jumps = jax.vjp(term, boundary.parameters, has_aux=True)
        # Irregular, so that the jumps of two outputs do not cancel.
        mixture = generator.uniform(1, 2, zeros.shape).astype(zeros.dtype)
        return jumps & jnp.any(flattened(pull_back(mixture)) != 0)

    def in_chunk(number: Array) -> Array:
        block = Block(key_data, 0, number, _CHUNK_OF_A_CHECK, dim)
        return each_point(meets, (random_normals(block), uniforms_for(block, 1))).any()

    return lax.map(in_chunk, jnp.arange(_DRAWS_OF_A_CHECK // _CHUNK_OF_A_CHECK)).any()


_directions = compiled(_directions_of, options=FAST_TO_COMPILE)
has_jump = compiled(_has_jump, options=FAST_TO_COMPILE)
"""Whether some draws meet a true jump that moves with the parameters. `terms` are prepared."""
