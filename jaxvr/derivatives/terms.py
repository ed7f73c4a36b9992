"""The boundary terms of a model's derivatives, draw by draw, as further columns of a run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, flattened, library_settings
from jaxvr._support.pytree import pytree, replace, static
from jaxvr._support.threefry import for_purpose
from jaxvr.derivatives.models import Args, with_chosen
from jaxvr.engine.problem import Problem, each_point
from jaxvr.jumps import Boundary, Integrand, uniforms_for
from jaxvr.jumps.lines import Directions
from jaxvr.proposals import Proposal
from jaxvr.samplers import Block
from jaxvr.samplers.iid import random_normals
from jaxvr.tracing import Traced, compiled, type_of
from jaxvr.tracing.compiling import FAST_TO_COMPILE

_DRAWS_OF_A_CHECK, _CHUNK_OF_A_CHECK = 2048, 256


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

    def prepared(self, proposal: Proposal | None) -> "Terms | None":
        """Ready for a run with this bound proposal; or None, if the model has no jump that moves."""
        leaves, structure = jax.tree.flatten((self, proposal))

        @library_settings()
        def count(own: Terms, proposal: Proposal | None) -> int:
            found = []
            jax.eval_shape(lambda own, proposal: found.append(own._boundary(proposal).calls), own, proposal)
            return found[0]

        case = ("boundary", structure, *map(type_of, leaves))
        if not (calls := self.problem.model.program.memo(case, lambda: count(self, proposal))):
            return None
        return replace(self, calls=calls, directions=_directions(self, proposal))

    def __call__(self, proposal: Proposal | None, z: Array, uniforms: Array) -> Array:
        """For one draw: a zero for each value, the terms of each derivative, and a zero for each control."""
        boundary, outputs = self._boundary(proposal), self.problem.model.outputs

        def term(*chosen: Any) -> Any:
            zeros = boundary.term(jax.tree.leaves(chosen), self.directions, z, uniforms, self.problem)[0]
            return outputs.unflatten(zeros + jnp.zeros(outputs.size))

        chosen = self._chosen()
        is_reverse = outputs.size < len(flattened(chosen)) and not boundary.needs_forward_mode
        terms = flattened((jax.jacrev if is_reverse else jax.jacfwd)(term, range(len(chosen)))(*chosen))
        values = outputs.size // (1 if self.order == 1 else 1 + len(flattened(chosen)))
        return jnp.pad(terms, (values, self.controls))

    def _chosen(self) -> Args:
        return tuple(self.problem.model.args[-1][index] for index in self.argnums)

    def _boundary(self, proposal: Proposal | None) -> Boundary:
        (leaves, structure), problem = jax.tree.flatten(self._chosen()), self.problem

        def integrand_at(leaves: list[Array]) -> Integrand:
            *others, args = problem.model.args
            args, space = (
                with_chosen(args, self.argnums, jax.tree.unflatten(structure, leaves)),
                problem.space,
            )
            space = space if self.inputs is None else replace(space, dists=self.inputs(*args).dists)
            model = replace(problem.model, args=(*others, args))
            return replace(problem, space=space, model=model).integrand(proposal)

        return Boundary(integrand_at, leaves)


def _directions_of(terms: Terms, proposal: Proposal | None) -> Directions | None:
    return terms._boundary(proposal).directions(jax.tree.leaves(terms._chosen()), terms.problem.key_data)


def _has_jump(terms: Terms, proposal: Proposal | None) -> Array:
    boundary, leaves = terms._boundary(proposal), jax.tree.leaves(terms._chosen())
    generator, dim = np.random.default_rng(0), terms.problem.space.dim + (proposal or Proposal())._extra
    # Irregular, so that the moves of two parameters do not cancel.
    moves = [generator.uniform(1, 2, jnp.shape(leaf)).astype(jnp.result_type(leaf)) for leaf in leaves]
    key_data = for_purpose(terms.problem.key_data, "check for jumps")

    def meets(draw: tuple[Array, Array]) -> Array:
        term = lambda leaves: boundary.term(leaves, terms.directions, *draw)
        if boundary.needs_forward_mode:
            _, slopes, jumps = jax.jvp(term, (leaves,), (moves,), has_aux=True)
            return jumps & jnp.any(slopes != 0)
        zeros, pull_back, jumps = jax.vjp(term, leaves, has_aux=True)
        mixture = generator.uniform(1, 2, zeros.shape).astype(zeros.dtype)
        return jumps & jnp.any(flattened(pull_back(mixture)) != 0)

    def in_chunk(number: Array) -> Array:
        block = Block(key_data, 0, number, _CHUNK_OF_A_CHECK, dim)
        return each_point(meets, (random_normals(block), uniforms_for(block, 1))).any()

    return lax.map(in_chunk, jnp.arange(_DRAWS_OF_A_CHECK // _CHUNK_OF_A_CHECK)).any()


_directions = compiled(_directions_of, options=FAST_TO_COMPILE)
has_jump = compiled(_has_jump, options=FAST_TO_COMPILE)
"""Whether some draws meet a true jump that moves with the parameters. `terms` are prepared."""
